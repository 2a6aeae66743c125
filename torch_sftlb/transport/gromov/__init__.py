"""Plans for fused Gromov-Wasserstein, by conditional gradients from several starts.

The search for one pair is a generator, which yields the linear problems that it needs solved.
``steps.run`` advances the searches of a whole batch together.
"""

from .costs import Network, Plan, cost_of, potentials
from .search import refine, solve

__all__ = ["Network", "Plan", "cost_of", "potentials", "refine", "solve"]
