"""Plans for fused Gromov-Wasserstein: a local search from several starts.

The dense search holds n x m plans. ``costs`` has the objective, ``preparation`` what is computed
once for each space, ``starts`` the initial plans, and ``frank_wolfe`` the steps from them.
``search`` is the loss's entry point, and ``matching`` has the longer searches for one pair.

``factored`` is the entry point for large spaces, in linear memory. It is built from ``factors``,
``multiscale`` and ``closest_points``, and may leave a pair to the dense search.

A plan is a coupling, and an arc is one of its entries. A network is a measure network: a matrix
with weights, and here also features.
"""

from .costs import Arcs, Network, Plans, Settings, arcs_of, cost_of
from .frank_wolfe import MAX_COMPILED_SIZE, potentials
from .hints import Hints
from .matching import N_STAGES, plan_for_bound, plan_for_match
from .preparation import Prepared, prepare
from .search import refine, solve

__all__ = [
    "MAX_COMPILED_SIZE",
    "N_STAGES",
    "Arcs",
    "Hints",
    "Network",
    "Plans",
    "Prepared",
    "Settings",
    "arcs_of",
    "cost_of",
    "plan_for_bound",
    "plan_for_match",
    "potentials",
    "prepare",
    "refine",
    "solve",
]
