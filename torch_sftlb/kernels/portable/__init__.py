"""The back end in plain torch, for any device, which defines what the others must give.

It never reads a value back to the host.
"""

from .means import cell_means
from .selection import SLACK, argsort, gather, quantiles, select, slack

__all__ = ["SLACK", "argsort", "cell_means", "gather", "quantiles", "select", "slack"]
