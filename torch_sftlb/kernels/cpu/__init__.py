"""The back end for CPUs, in Numba. Each file below holds a loop and, at its end, its launcher.

``rows/`` has order statistics, ``lines/`` transport on the line, ``transport/`` the network simplex
and the search for GW plans, and ``paths`` shortest paths. They import Numba, which is slow and may
be broken, so callers import them on first use, once ``available`` has said yes.
"""

from .loading import available
from .operators import argsort, cell_means, gather, line_costs, quantiles, select

__all__ = ["argsort", "available", "cell_means", "gather", "line_costs", "quantiles", "select"]
