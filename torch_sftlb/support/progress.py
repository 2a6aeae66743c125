"""Progress bars, shown only where someone is watching."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from . import checks

if TYPE_CHECKING:
    from tqdm import tqdm

QUIET_SECONDS = 2  # quicker work shows no bar


def is_interactive() -> bool:
    """Whether someone is watching, in a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(progress: bool | None, total: int, description: str, unit: str) -> "tqdm":
    """``progress=None`` shows the bar only on long work, in a terminal or a notebook."""
    from tqdm import tqdm

    shown = progress if progress is None else checks.flag(progress, "progress")
    if shown is None:
        shown = is_interactive()
    delay = QUIET_SECONDS if progress is None else 0
    return tqdm(total=total, desc=description, unit=unit, delay=delay, disable=not shown)


def stepper(bar: "tqdm") -> Callable[[], object]:
    """Advances a bar whose total is only a guess, up to its last step but one."""
    return lambda: bar.update(int(bar.n < bar.total - 1))
