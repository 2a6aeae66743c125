"""Gromov-Wasserstein and its fast lower bounds, as PyTorch losses."""

from .barycenter import barycenter
from .bounds import fgw_bounds, maybe_isomorphic
from .lift import Lift
from .losses import FGW, FLB, FTLB, GW, SFTLB, SLB, STLB, TLB, AnchorEnergy, GraphCrossEntropy
from .match import Match
from .search import nearest
from .space import Space

__version__ = "0.5.0"

__all__ = [
    "FGW",
    "FLB",
    "FTLB",
    "GW",
    "SFTLB",
    "SLB",
    "STLB",
    "TLB",
    "AnchorEnergy",
    "GraphCrossEntropy",
    "Lift",
    "Match",
    "Space",
    "barycenter",
    "fgw_bounds",
    "maybe_isomorphic",
    "nearest",
]
