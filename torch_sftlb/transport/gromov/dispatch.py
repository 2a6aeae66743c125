"""Which of the two searches a pair gets, and the value of the plan that it finds.

A small space is encoded as prepared for the dense search, and a large one as its bare data. Small
pairs are searched together. A pair with a large side goes to ``factored``, which may hand it back.

The gradient holds the plan fixed, as the envelope theorem allows at an optimum. That in the weights
is the dual potentials of the cost, linearised at the plan.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from ...support.checks import progress_bar, stepper, warn
from ...support.memory import (
    HOST,
    expanded,
    has_memory,
    map_tensors,
    tensors_of,
    to_device,
)
from ...support.tracing import needs_grad
from .. import entropic, exact
from ..exact import with_weight_gradients
from ..plans import Arcs, arcs_of, as_dense
from . import factored, search
from .choice import NO_HINTS, Hints
from .factors import LazyNetwork, as_lazy
from .frank_wolfe import TO_CONVERGENCE, descend, potentials
from .pairs import Pairs, with_linear_cost
from .preparation import Prepared, prepare
from .problem import Network, Problem, Settings, cost_of, linear_cost, shifted_cost
from .tables import FactoredSide

Encoded: TypeAlias = Prepared | LazyNetwork

MAX_EXACT_DUALS = 2048  # points; above this, the gradient in the weights comes from cells
# The dense search's peak, in copies of both matrices and of a plan. Features add some.
N_COPIES, N_FEATURE_COPIES = 9, 4
PARTIAL_FACTOR = 1.6  # for its further starts
SINGLE_FACTOR = 0.8  # the starts of one pair share its terms, while in a batch each has a copy
MAX_SILENT_BYTES = 2**28  # a dense search that takes more than this is announced


def may_factor(size: int, settings: Settings) -> bool:
    is_compiled = settings.is_whole_and_exact() and exact.uses_numba(settings.backend)
    return size >= factored.MIN_SIZE and is_compiled


def dense_bytes(
    n: int, m: int, itemsize: int, fused: bool, settings: Settings, count: int
) -> float:
    """What the dense search takes for ``count`` pairs."""
    copies = (N_COPIES + N_FEATURE_COPIES * fused) * (
        PARTIAL_FACTOR if settings.is_partial() else 1
    )
    copies *= SINGLE_FACTOR if count == 1 else 1
    solver = 0 if settings.epsilon is None else entropic.BYTES_PER_ARC // 2 * n * m
    return count * (copies * itemsize * (n * n + m * m + n * m) + solver)


def _prepared(side: Encoded, settings: Settings) -> Prepared:
    if isinstance(side, Prepared):
        return side
    return prepare(side.formed(settings.backend), settings)._replace(alpha=side.alpha)


def _announce_dense_search(n: int, m: int, n_bytes: float, reason: str) -> None:
    if n_bytes > MAX_SILENT_BYTES:
        warn(
            f"GW takes its dense search between {n:,} and {m:,} points, since {reason}. That needs "
            f"about {n_bytes / 1e9:.1f} GB, and cubic time. For less, take a sample or "
            "space.coarsened(1000). If the dense search is meant, filter this warning."
        )


def _dense_pairs(x: Prepared, y: Prepared, settings: Settings) -> Pairs:
    n, m, like = x.n_points(), y.n_points(), x.network.structure
    if (like.shape[1] > 1 or x.cost is not None) and may_factor(max(n, m), settings):
        needed = dense_bytes(n, m, like.itemsize, settings.alpha > 0, settings, like.shape[1])
        _announce_dense_search(n, m, needed, "edge features and a given cost have no factors")
    return with_linear_cost(x, y, settings.alpha)


def _dense_need(x: LazyNetwork, y: LazyNetwork, settings: Settings) -> tuple[float, bool]:
    """The bytes that the dense search would take for one pair, and whether it has them."""
    like, n, m = x.data(), x.n_points(), y.n_points()
    needed = dense_bytes(n, m, like.itemsize, x.features is not None, settings, 1)
    on_host = exact.DOWNLOADED_BYTES * n * m
    return needed, has_memory(needed, like.device) and has_memory(on_host, HOST)


def _by_factors(
    x: Encoded, y: Encoded, settings: Settings, hints: Hints | None, advance: Callable[[], object]
) -> factored.Solution | None:
    """The factored search between two single spaces, or None if the dense one suits them."""
    if isinstance(x, Prepared) and (isinstance(y, Prepared) or x.cost is not None):
        return None
    u, v = as_lazy(x), as_lazy(y)
    needed, fits = _dense_need(u, v, settings)
    found = factored.solve(u, v, settings.alpha, fits, hints, advance)
    if isinstance(found, str):
        _announce_dense_search(u.n_points(), v.n_points(), needed, found)
    return None if isinstance(found, str) else found


def _problem(x: Network, y: Network, settings: Settings) -> Problem:
    return Problem(x, y, linear_cost(x, y, settings.alpha), settings)


def _value(first: Prepared, second: Prepared, plans: Tensor, settings: Settings) -> Tensor:
    x, y = (expanded(side.network, len(plans)) for side in (first, second))
    given = first.cost
    cost = cost_of(x, y, plans, settings.alpha if first.alpha is None else first.alpha, given)
    if (x.weights is None and y.weights is None) or not needs_grad(x.weights, y.weights):
        return cost
    with torch.no_grad():
        problem = _problem(x, y, settings)
        if given is not None:  # weightless points count here, so the shift must cover them
            bare = x._replace(weights=None), y._replace(weights=None)
            problem = Problem(x, y, shifted_cost(*bare, given, settings.alpha), settings)
        duals = potentials(problem, _placed(plans, x))
    return with_weight_gradients(cost, (x.weights, y.weights), duals)


def _placed(plans: Tensor, x: Network) -> Tensor:
    return to_device(plans.to(x.structure.dtype).contiguous(), x.structure.device)


def _solved_alone(x: Encoded, y: Encoded, settings: Settings, as_plan: bool) -> Tensor:
    with progress_bar(None, search.N_STAGES, "GW", "stage") as bar:
        found = _by_factors(x, y, settings, None, stepper(bar))
    if found is None:
        return solve([(_prepared(x, settings), _prepared(y, settings))], settings, as_plan)[0]
    u, v = as_lazy(x), as_lazy(y)
    n, m = u.n_points(), v.n_points()
    arcs = found.arcs._replace(mass=found.arcs.mass.to(found.cost.dtype))
    if as_plan:
        return as_dense(arcs, n, m)[None] + 0 * found.cost  # which passes on a NaN
    if not needs_grad(u.weights, v.weights) or not found.cost.isfinite():
        return found.cost
    with torch.no_grad():
        if max(n, m) <= MAX_EXACT_DUALS:
            problem = _problem(u.formed(settings.backend), v.formed(settings.backend), settings)
            duals = potentials(problem, as_dense(arcs, n, m)[None])
        else:
            duals = found.potentials()
    return with_weight_gradients(found.cost, (u.weights, v.weights), duals)


def _members(x: Encoded, y: Encoded) -> list[tuple[Encoded, Encoded]]:
    """The single pairs of two batches, of which one may broadcast."""
    counts = [len(tensors_of(side)[0]) for side in (x, y)]

    def member(side: Encoded, k: int) -> Encoded:
        return map_tensors(lambda tensor: tensor[k : k + 1], side)

    return [(member(x, k % counts[0]), member(y, k % counts[1])) for k in range(max(counts))]


def solve(
    pairs: Sequence[tuple[Encoded, Encoded]], settings: Settings, as_plans: bool
) -> list[Tensor]:
    """For each pair of batches, the squared distances (B,) or the dense plans (B, n, m)."""
    small = [(x, y) for x, y in pairs if isinstance(x, Prepared) and isinstance(y, Prepared)]
    batches = [_dense_pairs(x, y, settings) for x, y in small]
    results = (
        _placed(plans, x.network) if as_plans else _value(x, y, plans, settings)
        for (x, y), plans in zip(
            small, search.solve(batches, settings) if small else [], strict=True
        )
    )
    return [
        next(results)
        if isinstance(x, Prepared) and isinstance(y, Prepared)
        else torch.cat([_solved_alone(*pair, settings, as_plans) for pair in _members(x, y)])
        for x, y in pairs
    ]


def match(
    x: Encoded, y: Encoded, settings: Settings, hints: Hints, advance: Callable[[], object]
) -> tuple[Arcs, Tensor]:
    """For single spaces without weightless points: the plan of a long search, and its cost."""
    if (large := _by_factors(x, y, settings, hints, advance)) is not None:
        return large.arcs, large.cost
    u, v = _prepared(x, settings), _prepared(y, settings)
    plan, cost = search.match(_dense_pairs(u, v, settings), settings, hints, advance)
    if u.cost is not None:
        cost = cost_of(u.network, v.network, plan[None], settings.alpha, u.cost)
    return arcs_of(_placed(plan, u.network)), cost


@torch.no_grad()
def refine(x: Network, y: Network, plans: Tensor, settings: Settings) -> Tensor:
    """Take dense plans (B, n, m) one Frank-Wolfe step further."""
    one_step = TO_CONVERGENCE._replace(n_steps=1)
    return descend(_problem(x, y, settings), [plans[:, None]], one_step).plans[:, 0]


@torch.no_grad()
def sparse_plan(x: Encoded, y: Encoded, settings: Settings) -> tuple[Arcs, Tensor]:
    """For single spaces: the loss's plan and its cost, which is an estimate if they are huge."""
    if (large := _by_factors(x, y, settings, NO_HINTS, int)) is not None:
        return large.arcs, large.cost
    u, v = _prepared(x, settings), _prepared(y, settings)
    (plans,) = solve([(u, v)], settings, True)
    return arcs_of(plans[0]), cost_of(u.network, v.network, plans, settings.alpha)


@torch.no_grad()
def refine_sparse(
    x: FactoredSide, y: FactoredSide, arcs: Arcs, settings: Settings
) -> tuple[Arcs, Tensor]:
    """As ``sparse_plan``, from an earlier plan: by sweeps, or without good factors by one step."""
    u, v = x.side, y.side
    tables = factored.tables_for(x, y, settings.alpha, _dense_need(u, v, settings)[1])
    if isinstance(tables, str):
        first, second = u.formed(settings.backend), v.formed(settings.backend)
        plans = as_dense(arcs, u.n_points(), v.n_points())[None].to(first.structure.dtype)
        plans = refine(first, second, plans, settings)
        return arcs_of(plans[0]), cost_of(first, second, plans, settings.alpha)
    arcs = tables.refined(arcs)
    return arcs, factored.cost_or_estimate(u, v, arcs, settings.alpha)
