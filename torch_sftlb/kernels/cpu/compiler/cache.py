"""Keep compiled code in the user's cache folder, under a hash of all that it was built from.

Numba's own cache writes into the package, where its files outlive an uninstall, and it notices
changes only in a function's own file.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import ClassVar

from numba.core import caching, config
from numba.misc.appdirs import AppDirs


@cache
def _fingerprint() -> str:
    folder = Path(__file__).parents[1]
    constants = folder.parent / "portable" / "selection.py"
    sources = [*sorted(folder.rglob("*.py")), constants]
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in sources)).hexdigest()[:20]


class _Locator(caching._CacheLocator):
    def __init__(self, function: Callable[..., object], file: str) -> None:
        self._py_file, self._line = file, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        if config.CACHE_DIR:
            return str(Path(config.CACHE_DIR, "torch_sftlb", _fingerprint()))
        return str(Path(AppDirs("torch_sftlb", appauthor=False).user_cache_dir, _fingerprint()))

    def get_source_stamp(self) -> str:
        return _fingerprint()

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Callable[..., object], file: str) -> "_Locator":
        locator = cls(function, file)
        locator.ensure_cache_path()
        return locator


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes: ClassVar = [_Locator]


class UserCache(caching.FunctionCache):
    """Building one raises ``OSError`` if its folder cannot be written."""

    _impl_class = _Storage
