"""Plans for with_features Gromov-Wasserstein, by Frank-Wolfe steps from several starts.

``outlines`` precomputes what the search needs of one space: its profiles, and a sketch of at most
64 points or cells with its principal axes. ``starts`` makes initial couplings from two outlines,
``steps`` takes Frank-Wolfe steps from them, and ``search`` decides which starts get how many steps.
``batches`` is the entry point, and ``careful`` the longer search of ``match``.

A plan is a coupling, and an arc is one of its entries.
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
