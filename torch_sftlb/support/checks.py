"""What the user is told: refusals of an argument, warnings, progress bars and format versions."""

import math
import sys
import warnings
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from tqdm import tqdm

Option = TypeVar("Option", bound=str)

_OUR_MODULES = (__name__.partition(".")[0] + ".", "torch.")
NOT_FINITE = (
    "A space contains NaN or infinity, which validate=True would find, or values whose squares "
    "overflow. Clean or rescale it."
)
FORMAT_VERSION = 5  # of pickled spaces, losses and matches
QUIET_SECONDS = 2  # quicker work shows no bar


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep below it we are."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OUR_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def choice(value: Option, name: str, options: Collection[str]) -> Option:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def flag(value: object, name: str) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def integer(value: object, name: str, low: int = 1, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not low <= int(value) <= high:
        bounds = f"at least {low}" if high == math.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {bounds}, got {value}.")
    return int(value)


def number(value: object, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a plain number, got {value!r}.")
    if not (math.isfinite(value) and low <= float(value) <= high):
        raise ValueError(f"{name} must be a finite number in [{low:g}, {high:g}], got {value}.")
    return float(value)


def positive_or_none(value: object, name: str, meaning_of_none: str) -> float | None:
    if value is None:
        return None
    if number(value, name, 0) == 0:
        raise ValueError(f"{name} must be positive. For {meaning_of_none}, pass {name}=None.")
    return number(value, name)


def seed(value: object) -> int | None:
    return None if value is None else integer(value, "seed", 0, 2**32 - 1)


def common_device(named: list[tuple[str, torch.device]]) -> torch.device:
    first, device = named[0]
    for name, other in named:
        if other != device:
            raise ValueError(
                f"{first} is on {device} but {name} is on {other}. "
                "Move them to one device with .to(device)."
            )
    return device


def require_known_format(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {what} was saved in format {version}, by a newer torch_sftlb. Upgrade."
        )


def storable(kind: type, former_module: str | None = None) -> None:
    """Let ``torch.load`` open a class with ``weights_only=True``, also under a former path."""
    torch.serialization.add_safe_globals([kind])
    if former_module is not None:
        torch.serialization.add_safe_globals([(kind, f"{former_module}.{kind.__name__}")])


def is_interactive() -> bool:
    """Whether someone is watching, in a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(progress: bool | None, total: int, description: str, unit: str) -> "tqdm":
    """``progress=None`` shows the bar only on long work, in a terminal or a notebook."""
    from tqdm import tqdm

    shown = is_interactive() if progress is None else flag(progress, "progress")
    delay = QUIET_SECONDS if progress is None else 0
    return tqdm(total=total, desc=description, unit=unit, delay=delay, disable=not shown)


def stepper(bar: "tqdm") -> Callable[[], object]:
    """Advances a bar whose total is only a guess, up to its last step but one."""
    return lambda: bar.update(int(bar.n < bar.total - 1))
