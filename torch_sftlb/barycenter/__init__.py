"""Barycenters: the space that is closest, on average, to some others."""

from .result import Barycenter
from .solve import barycenter

__all__ = ["Barycenter", "barycenter"]
