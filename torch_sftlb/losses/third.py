"""The module under which pickles of version 0.1 name ``TLB`` and ``FTLB``."""

from .tlb import FTLB, TLB

__all__ = ["FTLB", "TLB"]
