"""The two forms of a plan: a dense tensor (..., n, m), or the list of its arcs.

A plan is a coupling of two sets of weights, and an arc is an entry of it that is not zero. The
functions here take either form, so a solver need not know which one it holds.
"""

from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..support.precision import matmul


class Arcs(NamedTuple):
    """Each part is (A,) for one plan, or (B, A) for a batch, whose spare arcs have no mass."""

    rows: Tensor
    columns: Tensor
    mass: Tensor

    def transposed(self) -> "Arcs":
        return Arcs(self.columns, self.rows, self.mass)


Plans: TypeAlias = Tensor | Arcs


def as_dense(plans: Plans, n: int, m: int) -> Tensor:
    if isinstance(plans, Tensor):
        return plans
    flat = plans.mass.new_zeros(*plans.mass.shape[:-1], n * m)
    return flat.scatter_add_(-1, plans.rows * m + plans.columns, plans.mass).unflatten(-1, (n, m))


def arcs_of(plan: Tensor) -> Arcs:
    """Of one plan (n, m), with the mass in float64."""
    rows, columns = plan.nonzero().T
    return Arcs(rows, columns, plan[rows, columns].double())


def first_arcs(plans: Tensor, count: int) -> Arcs:
    """Of plans (B, n, m), each of which has at most ``count`` arcs."""
    flat, m = plans.flatten(1), plans.shape[2]
    ranks = torch.arange(count, device=flat.device, dtype=torch.int32).repeat(len(flat), 1)
    places = torch.searchsorted(flat.bool().cumsum(1, dtype=torch.int32), ranks, right=True)
    is_spare = places == flat.shape[1]
    # Spare arcs repeat the first one, so that no weightless point is read.
    places = torch.where(is_spare, places[:, :1], places)
    return Arcs(places // m, places % m, flat.gather(1, places).masked_fill(is_spare, 0))


def marginals(plans: Plans, n: int, m: int) -> tuple[Tensor, Tensor]:
    if isinstance(plans, Tensor):
        return plans.sum(2), plans.sum(1)
    rows, columns, mass = plans
    p, q = mass.new_zeros(len(mass), n), mass.new_zeros(len(mass), m)
    return p.scatter_add_(1, rows, mass), q.scatter_add_(1, columns, mass)


def dot(plans: Plans, costs: Tensor) -> Tensor:
    """The total cost (B,) of each plan, for one matrix of costs (1, n, m) or B."""
    if isinstance(plans, Tensor):
        return (plans * costs).sum((1, 2))
    places = plans.columns.add(plans.rows, alpha=costs.shape[2])
    return (costs.flatten(1).expand(len(places), -1).gather(1, places) * plans.mass).sum(1)


def times(plans: Plans, matrices: Tensor, n: int) -> Tensor:
    """``plans @ matrices``, for one matrix (1, m, k) or B. Arcs must be sorted by row."""
    if isinstance(plans, Tensor):
        return matmul(plans, matrices)
    (rows, columns, mass), count = plans, len(plans.mass)
    members = torch.arange(count, device=rows.device)[:, None]
    starts = torch.searchsorted(
        rows.add(members, alpha=n).flatten(), torch.arange(count * n, device=rows.device)
    )
    index = columns.add(members, alpha=matrices.shape[1]) if len(matrices) > 1 else columns
    table, weights = matrices.flatten(0, 1), mass.flatten()
    sums = embedding_bag(index.flatten(), table, starts, mode="sum", per_sample_weights=weights)
    return sums.view(count, n, -1)


def by_rows(arcs: Arcs) -> Arcs:
    """A batch's arcs, sorted by row."""
    order = arcs.rows.argsort(dim=1, stable=True)
    return Arcs(*(part.gather(1, order) for part in arcs))
