"""GW (Mémoli, 2011) and FGW (Vayer et al., 2019): the cost of the best plan that a search finds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from .. import kernels
from ..match import Match, MatchedSpace, sparse_plan
from ..space import Batch, Record, Space, SpaceLike, Spaces, as_batch, reading, record_of
from ..space.groups import in_steps, like_groups
from ..space.reading import origin_of
from ..space.record import replace, without_weightless
from ..space.stacking import stack
from ..support import checks
from ..support.checks import progress_bar, stepper
from ..support.memory import COARSEN, map_tensors, require_memory, to_device
from ..support.precision import no_autocast
from ..support.threads import on_one_thread
from ..support.tracing import eager, has_values, is_eager
from ..support.types import Backend, Numbers, Reduction
from ..transport.gromov import dispatch, factored
from ..transport.gromov.dispatch import Encoded
from ..transport.gromov.factors import lazy_network
from ..transport.gromov.preparation import max_whole, prepare
from ..transport.gromov.problem import Network, Settings
from ..transport.gromov.search import N_STAGES
from .alpha import Alpha, as_number, register
from .base import Encoder
from .dense import DenseLoss, FusedDenseLoss, Workload, require_finite_cost
from .match_hints import read_hints
from .pairwise import Chunk, ProcessGroup

Overlap: TypeAlias = float | tuple[float, float]

# Up to here, one thread is as fast as two on idle cores, and 3 times faster on busy ones.
MAX_SERIAL_SIZE = 320
# The bytes of a point during a large search, and the numbers that a point holds while it waits for
# one.
BYTES_PER_FACTORED_POINT, N_HELD = 1500, 16
DENSE_PLAN_COPIES = 3  # that exist at once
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
    if x.cost is not None or x.edge_features is not None:
        return False
    u, v = x.data, y.data
    return (u.shape, u.dtype, u.requires_grad) == (v.shape, v.dtype, v.requires_grad)


class GromovLoss(DenseLoss):
    """What GW and FGW share. ``transport.gromov`` has the search."""

    _options: ClassVar[tuple[str, ...]] = ("epsilon",)
    _has_plans = _takes_edge_features = True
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

    def _may_factor(self, size: int) -> bool:
        return dispatch.may_factor(size, self._settings())

    def entries_per_point(self, n: int) -> int:
        return N_HELD if self._may_factor(n) else n

    def _device_bytes(self, job: Workload) -> float:
        count, n, m, itemsize, *_ = job
        if self._may_factor(max(n, m)) and job.is_plain:
            return BYTES_PER_FACTORED_POINT * (n + m)
        return dispatch.dense_bytes(n, m, itemsize, self.fused, self._settings(), count)

    def _host_bytes(self, job: Workload, is_on_host: bool) -> float:
        is_factored = self._may_factor(max(job.n, job.m)) and job.is_plain
        return 0 if is_factored else super()._host_bytes(job, is_on_host)

    def settings(self) -> Settings:
        """The options as the search takes them. Reading a tensor ``alpha`` waits for its device."""
        return self._settings(as_number(self.alpha))

    def _settings_for(self, side: Encoded) -> Settings:
        if side.alpha is None or not has_values(side.alpha):
            return self._settings(0.5 if isinstance(self.alpha, Tensor) else self.alpha)
        return self._settings(float(side.alpha.detach()[0]))

    def _settings(self, alpha: float = 0.0) -> Settings:
        shares = self.overlap if isinstance(self.overlap, tuple) else (self.overlap, self.overlap)
        s, t = (max(float(share), LEAST_SHARE) for share in shares)
        return Settings(alpha, self.epsilon, (s, t), self.backend)

    def is_symmetric(self) -> bool:
        return len(set(self._settings().overlap)) == 1

    def extra_repr(self) -> str:
        own = f", overlap={self.overlap}" if self._settings().is_partial() else ""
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

    def _most_padded(self, x: Record | None = None, y: Record | None = None) -> int:
        """Small spaces can share a batch, since the search skips their padding."""
        return max_whole(self._settings()) if self._settings().is_whole_and_exact() else 0

    def _for_matrix(
        self, side: Sequence[Space], encode: Encoder, dtype: torch.dtype
    ) -> list[Chunk]:
        groups = in_steps(like_groups([*map(record_of, side)]), self._most_padded())
        return self._encoded_groups(groups, encode, dtype)

    def network(self, space: Batch) -> Network:
        return Network(space.structure(self.backend), space.features, space.exact_weights())

    def encoder(
        self,
        xs: Sequence[Space],
        ys: Sequence[Space],
        dtype: torch.dtype,
        group: ProcessGroup = None,
    ) -> Encoder:
        size = max(space.size for space in (*xs, *ys))
        if size > factored.MAX_SIZE and self._may_factor(size):
            raise ValueError(
                f"{type(self).__name__} takes up to {factored.MAX_SIZE:,} points, but a space has "
                f"{size:,}. Take a sample. {COARSEN}"
            )
        self._check_memory_for(xs, ys, dtype)
        return eager(self._encoded)

    def _encoded(self, space: Batch) -> Encoded:
        alpha, is_plain = self._alpha_for(space), space.n_channels == 1 and space.cost is None
        if is_plain and self._may_factor(space.rows.n_columns()) and has_values(space.rows.data):
            lazy = lazy_network(space.rows, space.features, space.exact_weights())
            return lazy._replace(alpha=alpha)
        return prepare(self.network(space), self._settings())._replace(alpha=alpha, cost=space.cost)

    def _solved(self, pairs: Sequence[tuple[Encoded, Encoded]], as_plans: bool) -> list[Tensor]:
        return dispatch.solve(pairs, self._settings_for(pairs[0][0]), as_plans)

    def compare(self, pairs: Sequence[tuple[Encoded, Encoded]]) -> list[Tensor]:
        return eager(self._solved)(pairs, False)

    def plans_of(self, pairs: Sequence[tuple[Encoded, Encoded]]) -> list[Tensor]:
        return eager(self._solved)(pairs, True)

    @torch.no_grad()
    def plan(self, x: Spaces, y: Spaces, *, cost: Numbers | None = None) -> Tensor:
        """The plan behind the loss's value: (n, m), or (B, n, m) padded with zeros.

        Its marginals are the weights, unless ``overlap`` is set. For the correspondence itself,
        :meth:`match` is more reliable. It carries no gradient. ``cost`` is for ``FGW``, as in its
        call.
        """
        first, second = read = self._read_with_cost(x, y, cost)
        n, m, itemsize = first.size, second.size, reading.working_type(read).itemsize
        n_bytes = DENSE_PLAN_COPIES * max(first.count, second.count) * n * m * itemsize
        remedy = "A plan is dense. For a sparse one, call match. " + COARSEN
        require_memory(n_bytes, first.device, "A plan between {} and {} points", (n, m), remedy)
        return self._plan(first, second, self.plans_of)

    @torch.no_grad()
    def match(
        self,
        x: SpaceLike,
        y: SpaceLike,
        *,
        cost: Numbers | None = None,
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
            cost: for ``FGW``, a matrix (n, m) in place of the features' squared distances.
            start: a plan (n, m) or a :class:`Match`, as one more start.
            pairs: (k, 2) points of x and of y that are known to correspond, by position or label.
                They give more starts, and choose among plans of similar cost, such as mirror
                images. For a coarsened side they name original points.
            mirror: False allows only plans that keep the handedness of two clouds of one dimension.
            progress: show a bar. None shows one on long work, in a terminal or notebook.
        """
        read = self._read_with_cost(x, y, cost)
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
        if first.cost is not None:
            first = replace(first, cost=require_finite_cost(first.cost[:, columns].to(dtype)))
        place, hints = first.device, read_hints(start, pairs, mirror, (u, v), first, second)
        with no_autocast(place), progress_bar(progress, N_STAGES, "match", "stage") as bar:
            for working in dict.fromkeys([dtype, torch.float64]):  # if the squares overflow
                (pair,), _ = self._encoded_pairs(first, second, working)
                settings = eager(self._settings_for)(pair[0])
                found, total = eager(dispatch.match)(*pair, settings, hints, stepper(bar))
                if total.isfinite():
                    break
            bar.update(bar.total - bar.n)
        if not total.isfinite():
            raise ValueError(checks.NOT_FINITE)
        distance = self._distance(self._with_roots(total, first))[0]
        distance = distance.to(dtype) if distance.to(dtype).isfinite() else distance
        arcs = torch.stack([rows[found.rows], columns[found.columns]])
        plan = sparse_plan(to_device(arcs, device), to_device(found.mass.to(dtype), device), u, v)
        return Match(to_device(distance, device), plan, u, v)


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

    alpha = 0.0


class FGW(GromovLoss, FusedDenseLoss):
    r"""Fused Gromov-Wasserstein, from above: the cost of the best plan found.

    :math:`FGW^2 = \min_\gamma (1 - \alpha) \sum_{ijkl} \gamma_{ij} \gamma_{kl} (g_{ik} - h_{jl})^2
    + \alpha \sum_{ij} \gamma_{ij} \|z_i - z'_j\|^2`, for the structure matrices g and h and the
    features z and z'. The gradient holds the plan fixed. The same input gives the same value.

    Args:
        alpha: the weight of the features, from 0 to 1. POT's ``alpha`` is one minus this. A 0-d
            tensor is read at each call and clamped, and a ``Parameter`` is learned.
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

    _options = ("alpha", *GromovLoss._options)

    def __init__(
        self,
        alpha: Alpha = 0.5,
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
        register(self, alpha)


checks.storable(GW)
checks.storable(FGW)
