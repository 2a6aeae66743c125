"""Plans for fused Gromov-Wasserstein, by Frank-Wolfe steps from several starts.

``outlines`` precomputes what the search needs of one space: its profiles, and a sketch of at most
64 points or cells with its principal axes. ``starts`` makes initial couplings from two outlines,
``steps`` takes Frank-Wolfe steps from them, and ``search`` decides which starts get how many steps.
``batches`` is the entry point, and ``careful`` has the longer searches for one pair.

A plan is a coupling, and an arc is one of its entries.
"""

from .costs import Network, Plans, Settings, cost_of
from .frank_wolfe import potentials
from .matching import N_STAGES, Hints, search_carefully, search_thoroughly
from .preparation import Outlined, outlined
from .search import MAX_COMPILED_SIZE, refine, solve

__all__ = [
    "MAX_COMPILED_SIZE",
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
    "search_thoroughly",
    "solve",
]
