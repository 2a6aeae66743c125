"""Find out, once, whether Numba works."""

from functools import cache

from ...support.checks import warn
from ...support.tracing import constant_when_compiled


@cache
def _loads() -> bool:
    try:
        from .rows import selection  # noqa: F401
    except Exception as error:  # a broken Numba fails in many ways, not only with ImportError
        warn(
            f"Numba could not be loaded ({error!r}), so torch_sftlb uses its portable kernel, "
            "which is much slower on a CPU. Reinstall numba, or pass backend='torch'.",
            RuntimeWarning,
        )
        return False
    return True


@constant_when_compiled
def available() -> bool:
    return _loads()
