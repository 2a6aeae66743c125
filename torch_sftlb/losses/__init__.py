"""The losses: each is a lift, a transport and a reduction."""

from .base import Loss
from .energy import AnchorEnergy
from .sliced import SFTLB, STLB
from .summaries import FLB, SLB
from .tlb import FTLB, TLB

__all__ = ["FLB", "FTLB", "SFTLB", "SLB", "STLB", "TLB", "AnchorEnergy", "Loss"]
