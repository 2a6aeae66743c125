"""The losses: each is a lift, a transport and a reduction."""

from .base import Loss
from .energy import AnchorEnergy
from .graphs import GraphCrossEntropy
from .gromov import FGW, GW
from .sliced import SFTLB, STLB
from .summaries import FLB, SLB
from .tlb import FTLB, TLB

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
    "Loss",
]
