"""Keep compiled code in the user's cache folder, under a hash of all that it was built from.

Numba's own cache writes into the package, where its files outlive an uninstall, and it notices
changes only in a function's own file.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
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
        return cls(function, file)  # Numba's own would refuse a folder that is read-only


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes: ClassVar = [_Locator]


class UserCache(caching.FunctionCache):
    """A cache only saves time, so any fault in it counts as a miss."""

    _impl_class = _Storage

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._remove_files()
            return None

    def save_overload(self, sig: object, data: object) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            self._remove_files()

    def _remove_files(self) -> None:
        """The index and its entries go together, or a new index could name an old entry."""
        with suppress(OSError):
            for file in Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[ic]"):
                file.unlink()
