"""Plans for fused Gromov-Wasserstein, by Frank-Wolfe steps from several starts.

``outlines`` holds what the search needs of one space, ``starts`` makes starts from two outlines,
``steps`` follows them, and ``search`` decides which and how far. All take batches of pairs.
"""

from .batches import refine, solve
from .careful import N_STAGES, Hints, search_carefully
from .costs import Network, Plans, Settings, cost_of
from .linear_steps import potentials
from .outlines import Outlined, outlined

__all__ = [
    "N_STAGES",
    "Hints",
    "Network",
    "Outlined",
    "Plans",
    "Settings",
    "cost_of",
    "outlined",
    "potentials",
    "refine",
    "search_carefully",
    "solve",
]
