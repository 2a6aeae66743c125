"""GW and FGW: the cost of the best coupling that a local search finds."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from .. import kernels
from ..match import Match, MatchedSpace, read_hints, sparse_plan
from ..space import Batch, Record, Space, SpaceLike, Spaces, as_batch, reading
from ..space.reading import origin_of
from ..space.record import stack, without_weightless
from ..support import checks
from ..support.checks import progress_bar, stepper
from ..support.memory import (
    COARSEN,
    HOST,
    expanded,
    has_memory,
    map_tensors,
    require_memory,
    tensors_of,
    to_device,
)
from ..support.precision import no_autocast
from ..support.threads import on_one_thread
from ..support.tracing import eager, has_values, is_eager, needs_grad
from ..support.types import Backend, Numbers, Reduction
from ..transport import entropic, exact, gromov
from ..transport.gromov import Arcs, Hints, Network, Prepared, arcs_of, factored
from ..transport.gromov.factors import LazyNetwork, as_lazy, lazy_network
from .base import Encoder
from .dense import DOWNLOADED_BYTES, DenseLoss, Workload, with_weight_gradients
from .pairwise import ProcessGroup

Overlap: TypeAlias = float | tuple[float, float]
Encoded: TypeAlias = Prepared | LazyNetwork

# Up to here, one thread is as fast as two on idle cores, and 3 times faster on busy ones.
MAX_SERIAL_SIZE = 320
BYTES_PER_FACTORED_POINT, N_HELD = 1500, 16  # in a search; entries of a point that waits for one
DENSE_PLAN_COPIES = 3  # that exist at once
MAX_EXACT_DUALS = 2048  # points; above this, the gradient in the weights comes from cells
LEAST_SHARE = 1e-6  # of overlap; dividing by a smaller one would round the weights away


def _read_overlap(overlap: Overlap) -> Overlap:
    is_pair = isinstance(overlap, (tuple, list)) or getattr(overlap, "ndim", 0) == 1
    shares = [checks.number(share, "overlap") for share in (overlap if is_pair else [overlap])]  # type: ignore[union-attr]
    if len(shares) != 1 + is_pair or not all(0 < share <= 1 for share in shares):
        raise ValueError(
            f"overlap must be a share in (0, 1], or a pair of them for x and y, got {overlap!r}. "
            "For 80 % of both sides pass 0.8; for x as a part of y, (1, 0.3)."
        )
    return (shares[0], shares[1]) if is_pair else shares[0]


def _are_alike(x: Record, y: Record) -> bool:
    """Single, unweighted spaces that stack without padding, casts or needless gradients."""
    if x.is_batch or x.metric != y.metric or x.weights is not None or y.weights is not None:
        return False
    u, v = x.data, y.data
    return (u.shape, u.dtype, u.requires_grad) == (v.shape, v.dtype, v.requires_grad)


def _members(x: Encoded, y: Encoded) -> list[tuple[Encoded, Encoded]]:
    """The single pairs of two batches, of which one may broadcast."""
    counts = [len(tensors_of(side)[0]) for side in (x, y)]

    def member(side: Encoded, k: int) -> Encoded:
        return map_tensors(lambda tensor: tensor[k : k + 1], side)

    return [(member(x, k % counts[0]), member(y, k % counts[1])) for k in range(max(counts))]


class GromovLoss(DenseLoss):
    """What GW and FGW share. The encoding is a batch of networks, prepared for the search.

    A large space is only its data, and each of its pairs chooses between the two searches.
    """

    _options: ClassVar[tuple[str, ...]] = ("epsilon",)
    _has_plans = True
    overlap: Overlap = 1.0  # also for a loss that was stored without one

    def __init__(
        self,
        *,
        overlap: Overlap = 1.0,
        epsilon: float | None = None,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(squared, reduction)
        self.overlap = _read_overlap(overlap)
        self.epsilon = checks.positive_or_none(epsilon, "epsilon", "exact steps")
        self.backend = checks.choice(backend, "backend", kernels.BACKENDS)

    def may_factor(self, size: int) -> bool:
        is_whole_and_exact = self.epsilon is None and not self.settings().is_partial()
        return size >= factored.MIN_SIZE and is_whole_and_exact and exact.uses_numba(self.backend)

    def _entries_per_point(self, n: int) -> int:
        return N_HELD if self.may_factor(n) else n

    def _device_bytes(self, job: Workload) -> float:
        if self.may_factor(max(job.n, job.m)):
            return BYTES_PER_FACTORED_POINT * (job.n + job.m)
        return self._dense_bytes(job)

    def _host_bytes(self, job: Workload, is_on_host: bool) -> float:
        return 0 if self.may_factor(max(job.n, job.m)) else super()._host_bytes(job, is_on_host)

    def _dense_bytes(self, job: Workload) -> float:
        """A few matrices for each start. In a batch, each start has its own copy of the terms."""
        count, n, m, itemsize, *_ = job
        matrices = (9 + 4 * self.fused) * (1.6 if self.settings().is_partial() else 1)
        solver = 0 if self.epsilon is None else entropic.BYTES_PER_ARC // 2 * n * m
        matrices *= 0.8 if count == 1 else 1
        return count * (matrices * itemsize * (n * n + m * m + n * m) + solver)

    def settings(self) -> gromov.Settings:
        shares = self.overlap if isinstance(self.overlap, tuple) else (self.overlap, self.overlap)
        s, t = (max(float(share), LEAST_SHARE) for share in shares)
        return gromov.Settings(self.alpha, self.epsilon, (s, t), self.backend)

    def is_symmetric(self) -> bool:
        return len(set(self.settings().overlap)) == 1

    def extra_repr(self) -> str:
        own = f", overlap={self.overlap}" if self.settings().is_partial() else ""
        return super().extra_repr() + own

    def _member_distances(self, x: Record, y: Record, dtype: torch.dtype) -> Tensor:
        # One small pair is hundreds of short operations, each of which waits for all its threads.
        if x.count == y.count == 1 and max(x.size, y.size) <= MAX_SERIAL_SIZE and is_eager():
            with on_one_thread():
                return super()._member_distances(x, y, dtype)
        return super()._member_distances(x, y, dtype)

    def _encode_pair(
        self, encode: Encoder, x: Record, y: Record, dtype: torch.dtype
    ) -> tuple[Encoded, Encoded]:
        """Preparing two small spaces as one batch halves the torch calls, and saves 9 to 27 %."""
        if x.size > MAX_SERIAL_SIZE or not _are_alike(x, y):
            return super()._encode_pair(encode, x, y, dtype)
        both = encode(as_batch(stack([x, y]), dtype))
        return map_tensors(lambda t: t[:1], both), map_tensors(lambda t: t[1:], both)

    def network(self, space: Batch) -> Network:
        return Network(space.matrix(self.backend), space.features, space.exact_weights())

    def encoder(
        self,
        xs: Sequence[Space],
        ys: Sequence[Space],
        dtype: torch.dtype,
        group: ProcessGroup = None,
    ) -> Encoder:
        size = max(space.size for space in (*xs, *ys))
        if size > factored.MAX_SIZE and self.may_factor(size):
            raise ValueError(
                f"{type(self).__name__} takes up to {factored.MAX_SIZE:,} points, but a space has "
                f"{size:,}. Take a sample. {COARSEN}"
            )
        self._check_memory_for(xs, ys, dtype)
        return eager(self._encoded)

    def _encoded(self, space: Batch) -> Encoded:
        if self.may_factor(space.rows.n_columns()) and has_values(space.rows.data):
            return lazy_network(space.rows, space.features, space.exact_weights())
        return gromov.prepare(self.network(space), self.settings())

    def _prepared(self, side: Encoded) -> Prepared:
        if isinstance(side, Prepared):
            return side
        return gromov.prepare(side.formed(self.backend), self.settings())

    def _by_factors(
        self,
        x: Encoded,
        y: Encoded,
        known: Hints | None = None,
        advance: Callable[[], object] | None = None,
    ) -> factored.Solution | None:
        """For single spaces. None if they suit the dense search."""
        if isinstance(x, Prepared) and isinstance(y, Prepared):
            return None
        u, v = as_lazy(x), as_lazy(y)
        like, n, m = u.rows("torch").data, u.n_points(), v.n_points()
        needed = self._dense_bytes(Workload(1, n, m, like.itemsize, False, False))
        fits = has_memory(needed, like.device) and has_memory(DOWNLOADED_BYTES * n * m, HOST)
        shown = None if advance is None else False  # a match has a bar of its own
        with progress_bar(shown, gromov.N_STAGES, "GW", "stage") as bar:
            return factored.solve(u, v, self.alpha, fits, known, advance or stepper(bar))

    def compare(self, pairs: Sequence[tuple[Encoded, Encoded]]) -> list[Tensor]:
        return eager(self._solved)(pairs, False)

    def plans_of(self, pairs: Sequence[tuple[Encoded, Encoded]]) -> list[Tensor]:
        return eager(self._solved)(pairs, True)

    def _solved(self, pairs: Sequence[tuple[Encoded, Encoded]], as_plans: bool) -> list[Tensor]:
        """Costs or dense plans. Small pairs are searched together, and large ones one by one."""
        small = [(x, y) for x, y in pairs if isinstance(x, Prepared) and isinstance(y, Prepared)]
        found = zip(small, gromov.solve(small, self.settings()) if small else [], strict=True)
        results = (
            p.dense if as_plans else self._cost(x.network, y.network, p) for (x, y), p in found
        )
        return [
            next(results)
            if isinstance(x, Prepared) and isinstance(y, Prepared)
            else torch.cat([self._solved_alone(*pair, as_plans) for pair in _members(x, y)])
            for x, y in pairs
        ]

    def _solved_alone(self, x: Encoded, y: Encoded, as_plan: bool) -> Tensor:
        found = self._by_factors(x, y)
        if found is None:
            return self._solved([(self._prepared(x), self._prepared(y))], as_plan)[0]
        u, v = as_lazy(x), as_lazy(y)
        n, m, dtype = u.n_points(), v.n_points(), found.cost.dtype
        if as_plan:
            return found.arcs.dense(n, m, dtype)[None] + 0 * found.cost  # which passes on a NaN
        if not needs_grad(u.weights, v.weights) or not found.cost.isfinite():
            return found.cost
        if max(n, m) <= MAX_EXACT_DUALS:
            networks = u.formed(self.backend), v.formed(self.backend)
            plan = found.arcs.dense(n, m, dtype)[None]
            duals = gromov.potentials(*networks, plan, self.settings())
        else:
            duals = found.potentials()
        return with_weight_gradients(found.cost, (u.weights, v.weights), duals)

    @torch.no_grad()
    def plan(self, x: Spaces, y: Spaces) -> Tensor:
        """The plan behind the loss's value: (n, m), or (B, n, m) padded with zeros.

        Its marginals are the weights, unless ``overlap`` is set. For the correspondence itself,
        :meth:`match` is more reliable. It carries no gradient.
        """
        first, second = read = self._read_pair(x, y)
        n, m, itemsize = first.size, second.size, reading.working_type(read).itemsize
        n_bytes = DENSE_PLAN_COPIES * max(first.count, second.count) * n * m * itemsize
        remedy = "A plan is dense. For a sparse one, call match. " + COARSEN
        require_memory(n_bytes, first.device, "A plan between {} and {} points", (n, m), remedy)
        return self._plan(first, second, self.plans_of)

    def _cost(self, x: Network, y: Network, plans: gromov.Plans) -> Tensor:
        x, y = (expanded(side, len(plans.dense)) for side in (x, y))
        cost = gromov.cost_of(x, y, plans, self.alpha)
        if (x.weights is None and y.weights is None) or not needs_grad(x.weights, y.weights):
            return cost
        duals = gromov.potentials(x, y, plans.dense, self.settings())
        return with_weight_gradients(cost, (x.weights, y.weights), duals)

    def _matched(
        self, x: Record, y: Record, dtype: torch.dtype, known: Hints, advance: Callable[[], object]
    ) -> tuple[Arcs, Tensor]:
        ((own, other),), _ = self._encoded_pairs(x, y, dtype)
        if (large := self._by_factors(own, other, known, advance)) is not None:
            return large.arcs, large.cost
        sides = self._prepared(own), self._prepared(other)
        found, cost = gromov.plan_for_match(*sides, self.settings(), known, advance)
        return arcs_of(found.dense[0]), cost

    @torch.no_grad()
    def match(
        self,
        x: SpaceLike,
        y: SpaceLike,
        *,
        start: Match | Numbers | None = None,
        pairs: Numbers | Iterable[Any] | None = None,
        mirror: bool = True,
        progress: bool | None = None,
    ) -> Match:
        """The correspondence between two spaces, by a long search that may take seconds.

        Large spaces take linear memory. Above 20,000 points, ``distance`` may be an estimate.

        Args:
            x: one space, tensor or array of points, or graph.
            y: likewise.
            start: a plan (n, m) or a :class:`Match`, as one more start.
            pairs: (k, 2) points of x and of y that are known to correspond, by position or label.
                They give more starts, and choose among plans of similar cost, such as mirror
                images. For a coarsened side they name original points.
            mirror: False allows only plans that keep the handedness of two clouds of one dimension.
            progress: show a bar. None shows one on long work, in a terminal or notebook.
        """
        read = self._read_pair(x, y)
        if read[0].is_batch or read[1].is_batch:
            raise ValueError("x and y must be single spaces. Match batches one pair at a time.")
        dtype, device = reading.working_type(read), read[0].device
        cells = [given.cells if isinstance(given, Space) else None for given in (x, y)]
        u, v = (
            MatchedSpace(Space(space).weights.to(dtype), own, origin_of(given))
            for space, own, given in zip(read, cells, (x, y), strict=True)
        )
        placed = self._placed([[side] for side in read], True)
        (first, rows), (second, columns) = (without_weightless(side) for (side,) in placed)
        place, hints = first.device, read_hints(start, pairs, mirror, (u, v), first, second)
        with no_autocast(place), progress_bar(progress, gromov.N_STAGES, "match", "stage") as bar:
            for working in dict.fromkeys([dtype, torch.float64]):  # if the squares overflow
                found, cost = eager(self._matched)(first, second, working, hints, stepper(bar))
                if cost.isfinite():
                    break
            bar.update(bar.total - bar.n)
        if not cost.isfinite():
            raise ValueError(checks.NOT_FINITE)
        distance = self._distance(cost)[0]
        distance = distance.to(dtype) if distance.to(dtype).isfinite() else distance
        arcs = torch.stack([rows[found.rows], columns[found.columns]])
        distance, arcs, mass = (
            to_device(t, device) for t in (distance, arcs, found.mass.to(dtype))
        )
        return Match(distance, sparse_plan(arcs, mass, u, v), u, v)


class GW(GromovLoss):
    r"""Gromov-Wasserstein, from above: the cost of the best plan found. Features are ignored.

    :math:`GW^2 = \min_\gamma \sum_{ijkl} \gamma_{ij} \gamma_{kl} (g_{ik} - h_{jl})^2`, for the two
    structure matrices g and h. The gradient holds the plan fixed. Unlike the lower bounds, this is
    0 only for equal shapes, so take it to reconstruct, and :meth:`match` to align.
    The same input gives the same value. Large spaces take linear memory, up to 2,000,000 points,
    unless ``overlap`` or ``epsilon`` is set.

    Args:
        overlap: the least shares (s, t) of x and of y that take part, or one number for both. The
            plan's total is 1, its rows at most ``a / s`` and its columns at most ``b / t``.
        epsilon: None solves each step exactly, with the simplex on the host. A number, in the
            units of the squared distance, makes the steps entropic, and on a card all but small
            jobs then stay there. The value is still the plain cost of a plan with exact marginals.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernels, and POT's simplex.

    Shape:
        - x, y: points (n, k) and (m, l), or batches (B, n, k) and (B, m, l); a :class:`Space` or a
          graph; or a list of these. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> x = torch.tensor([[0.0], [1.0], [3.0]])
        >>> GW()(x, -x.flip(0)), GW().plan(x, -x.flip(0)).argmax(1)
        (tensor(0.), tensor([2, 1, 0]))
    """


class FGW(GromovLoss):
    r"""Fused Gromov-Wasserstein, from above: the cost of the best plan found.

    :math:`FGW^2 = \min_\gamma (1 - \alpha) \sum_{ijkl} \gamma_{ij} \gamma_{kl} (g_{ik} - h_{jl})^2
    + \alpha \sum_{ij} \gamma_{ij} \|z_i - z'_j\|^2`, for the structure matrices g and h and the
    features z and z'. The gradient holds the plan fixed. The same input gives the same value.

    Args:
        alpha: the weight of the features, from 0 to 1. POT's ``alpha`` is one minus this.
        overlap: the least shares (s, t) of x and of y that take part, or one number for both. The
            plan's total is 1, its rows at most ``a / s`` and its columns at most ``b / t``.
        epsilon: None solves each step exactly, with the simplex on the host. A number, in the
            units of the squared distance, makes the steps entropic, and on a card all but small
            jobs then stay there. The value is still the plain cost of a plan with exact marginals.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernels, and POT's simplex.

    Shape:
        - x, y: a :class:`Space` of n or m points with d features each, a batch of B such spaces,
          or a list. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> points = torch.tensor([[0.0], [1.0]])
        >>> FGW(squared=True)(Space.from_points(points, [0, 1]), Space.from_points(points, [2, 1]))
        tensor(0.5000)
    """

    fused = True
    _options = ("alpha", *GromovLoss._options)

    def __init__(
        self,
        alpha: float = 0.5,
        *,
        overlap: Overlap = 1.0,
        epsilon: float | None = None,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(
            overlap=overlap, epsilon=epsilon, squared=squared, reduction=reduction, backend=backend
        )
        self.alpha = checks.number(alpha, "alpha", 0, 1)


checks.storable(GW)
checks.storable(FGW)
