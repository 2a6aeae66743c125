"""What exact FTLB proves about one pair: bounds on FGW, and that two spaces differ.

FTLB lies below FGW, and any plan's cost above it. So a positive FTLB proves that two spaces are not
isomorphic (Piening and Beinert, 2026). In floating point, "positive" must mean more than rounding
could cause, so ``maybe_isomorphic`` first measures both spaces in units of their own noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .losses import FTLB, TLB
from .losses.profiles import Profiles
from .readers.arrays import is_geometric
from .readers.geometric import features_of
from .space import Batch, Record, Space, SpaceLike, Spaces, as_batch, reading
from .space.record import on_host
from .space.stacking import singles
from .support import checks
from .support.memory import COARSEN, HOST, require_memory
from .transport.gromov import search
from .transport.gromov.dispatch import dense_bytes
from .transport.gromov.frank_wolfe import MAX_COMPILED_SIZE
from .transport.gromov.pairs import with_linear_cost
from .transport.gromov.preparation import Prepared, prepare
from .transport.gromov.problem import Network, Settings, cost_of

SOLVER_RTOL = 1e-6  # the root of the simplex's rounding error, with room to spare
FLOAT32_RTOL = 1e-4  # covers matrices from torch.cdist, whose diagonal is far from 0
LEAST_RTOL = 1e-14  # float64's own rounding
# Where floats lie closer together than this, a whole number is taken as exact and not as rounded.
WHOLE_SPACING = 1e-2
BYTES_PER_PAIR_ENTRY, BYTES_PER_PLAN_ENTRY = 40, 20  # of both matrices at work; of each result


class FGWBounds(NamedTuple):
    """What :func:`fgw_bounds` returns.

    Attributes:
        lower: exact FTLB.
        upper: the fused Gromov-Wasserstein cost of ``plan``, as a distance.
        plan: the best coupling found, (n, m) or (B, n, m).
    """

    lower: Tensor
    upper: Tensor
    plan: Tensor


checks.storable(FGWBounds)


class HostSpace:
    """One space in float64 on the host.

    It is prepared for the GW search only when that is needed.
    """

    def __init__(self, space: Batch, profiles: Profiles) -> None:
        self.profiles = profiles
        self.network = Network(space.structure(), space.features, space.weights())

    @cached_property
    def prepared(self) -> Prepared:
        # Without cells, every start is followed on the points themselves.
        return prepare(self.network, Settings(0.0, max_whole=MAX_COMPILED_SIZE))


class Bounder:
    """Bounds for single pairs, from spaces that are encoded once.

    The caller keeps ``held_bytes`` on the host beside the pair at work.
    """

    def __init__(
        self, xs: Sequence[Record], ys: Sequence[Record], alpha: float, held_bytes: int
    ) -> None:
        self.loss = FTLB(alpha) if xs[0].n_features else TLB()
        self.alpha = alpha if self.loss.fused else 0.0
        # Members are encoded when they are needed, so only the largest pair must fit.
        x, y = (max(singles(side), key=lambda space: space.size) for side in (xs, ys))
        self._encode = self.loss.encoder([Space(x)], [Space(y)], torch.float64)
        at_work: float = BYTES_PER_PAIR_ENTRY * x.n_channels * (x.size**2 + y.size**2)
        itemsize, fused = torch.float64.itemsize, self.loss.fused
        at_work += dense_bytes(x.size, y.size, itemsize, fused, Settings(alpha), x.n_channels)
        job, remedy = "A bound between {} and {} points", "Take GW or FGW, or fewer spaces. "
        require_memory(at_work + held_bytes, HOST, job, (x.size, y.size), remedy + COARSEN)

    def encode(self, member: Record) -> HostSpace:
        space = as_batch(on_host([member])[0], torch.float64)
        return HostSpace(space, self._encode(space))

    def lower(self, x: HostSpace, y: HostSpace) -> float:
        """Exact FTLB."""
        return float(self.loss.compare([(x.profiles, y.profiles)])[0]) ** 0.5

    def upper(self, x: HostSpace, y: HostSpace, lower: float) -> tuple[float, Tensor]:
        if not lower < torch.inf:
            raise ValueError(checks.NOT_FINITE)
        settings = Settings(self.alpha, max_whole=MAX_COMPILED_SIZE)
        pair = with_linear_cost(x.prepared, y.prepared, settings.alpha)
        (plans,) = search.solve([pair], settings, search.BOUND)
        cost = float(cost_of(x.network, y.network, plans, self.alpha))
        # Where the two bounds are equal, rounding must not put the upper one below the lower.
        return max(cost**0.5, lower), plans[0]


@torch.no_grad()
def fgw_bounds(x: Spaces, y: Spaces, alpha: float = 0.5) -> FGWBounds:
    """Two distances between which the true fused Gromov-Wasserstein distance lies.

    ``lower`` is exact :class:`FTLB`. ``upper`` and ``plan`` come from the solver of :class:`FGW`,
    with more starts and more steps. ``alpha`` weighs the features; without features on either
    side, this bounds plain Gromov-Wasserstein. Batches give one entry per pair. Nothing has a
    gradient.

    Example:
        >>> x, y = torch.tensor([[0.0, 1, 4, 10], [0, 3, 7, 9]])[..., None]
        >>> bounds = fgw_bounds(x, y)
        >>> bounds.lower, bounds.upper, bounds.plan.shape
        (tensor(1.2748), tensor(1.5811), torch.Size([4, 4]))
    """
    alpha = checks.number(alpha, "alpha", 0, 1)
    first, second = reading.read_pair(x, y, None)
    count = max(first.count, second.count)
    plan_bytes = BYTES_PER_PLAN_ENTRY * count * first.size * second.size
    bounder = Bounder([first], [second], alpha, plan_bytes)
    xs, ys = (singles([side]) * (count // side.count) for side in (first, second))
    encode, results = lru_cache(2)(bounder.encode), []  # a side that broadcasts is encoded once
    for u, v in zip(map(encode, xs), map(encode, ys), strict=True):
        lower = bounder.lower(u, v)
        upper, plan = bounder.upper(u, v, lower)
        padding = 0, second.size - plan.shape[1], 0, first.size - plan.shape[0]
        values = torch.tensor([lower, upper], dtype=torch.float64, device="cpu")
        results.append((*values, pad(plan, padding)))
    dtype = reading.working_type([first, second])
    fields = [torch.stack(field).to(first.device, dtype) for field in zip(*results, strict=True)]
    is_batch = first.is_batch or second.is_batch
    return FGWBounds(*(field if is_batch else field[0] for field in fields))


def _epsilon(*tensors: Tensor | None) -> float:
    """The coarsest relative rounding of these tensors. Small whole numbers count as exact."""
    rounded = [
        t
        for t in tensors
        if t is not None and t.is_floating_point()
        if not ((t == t.round()) & (t.abs() * torch.finfo(t.dtype).eps < WHOLE_SPACING)).all()
    ]
    return max((torch.finfo(t.dtype).eps for t in rounded), default=0.0)


def _relative_noise(*tensors: Tensor | None) -> float:
    epsilon = _epsilon(*tensors)
    is_narrow = epsilon > torch.finfo(torch.float64).eps
    return max(FLOAT32_RTOL, 2 * epsilon) if is_narrow else SOLVER_RTOL


def _has_features(space: SpaceLike) -> bool:
    if isinstance(space, Space):
        return space.n_features > 0
    return is_geometric(space) and features_of(space) is not None


def _largest(tensors: Sequence[Tensor]) -> float:
    return max(float(tensor.abs().max()) for tensor in tensors)


def _coordinate_noise(member: Record, diameter: float) -> float:
    """The error in distances that rounded coordinates cause. It is large far from the origin."""
    if member.metric in (None, "cosine"):
        return 0.0
    points = as_batch(member, torch.float64).rows.data
    shift = 2 * _epsilon(member.data) * float(points.norm(dim=2).max())
    return shift if member.metric == "euclidean" else shift * (2 * diameter**0.5 + shift)


@torch.no_grad()
def maybe_isomorphic(x: SpaceLike, y: SpaceLike, *, rtol: float | None = None) -> bool:
    """False proves that two spaces differ. True means that exact (F)TLB cannot tell them apart.

    Features count when both spaces have them. ``rtol`` is the share of the largest distance, and of
    the largest feature, that is put down to rounding. By default it follows the inputs' precision.

    Example:
        >>> points = torch.randn(20, 3)
        >>> maybe_isomorphic(points, points.flip(0)), maybe_isomorphic(points, 2 * points)
        (True, False)
    """
    rtol = None if rtol is None else checks.number(rtol, "rtol", 0)
    fused = _has_features(x) and _has_features(y)
    pair = reading.read_pair(x, y, fused)
    if any(member.is_batch for member in pair):
        raise ValueError("x and y must be single spaces. For batches, use TLB().pairwise.")
    loss = FTLB() if fused else TLB()
    loss.encoder([Space(pair[0])], [Space(pair[1])], torch.float64)  # refuses what is too large
    spaces = [as_batch(member, torch.float64) for member in pair]
    matrices, edges = (
        [space.structure()[:, own] for space in spaces] for own in (0, slice(1, None))
    )
    features = [space.features for space in spaces if space.features is not None]

    # Moving a share e of the mass to a wrong place changes the distance by the root of e.
    from_weights = 2 * _epsilon(*(member.unequal_weights for member in pair)) ** 0.5
    diameter, largest_feature = _largest(matrices), _largest(features) if fused else 0.0
    if rtol is None:
        noise = diameter * (_relative_noise(*(member.data for member in pair)) + from_weights)
        noise += sum(_coordinate_noise(member, diameter) for member in pair)
        given_features = [member.features for member in pair]
        feature_noise = largest_feature * (_relative_noise(*given_features) + from_weights)
    else:
        noise, feature_noise = (own * max(rtol, LEAST_RTOL) for own in (diameter, largest_feature))

    has_edges, edge_noise = spaces[0].n_channels > 1, 0.0
    if has_edges:
        share = _relative_noise(*(member.edge_features for member in pair)) + from_weights
        edge_noise = _largest(edges) * (share if rtol is None else max(rtol, LEAST_RTOL))

    # Divided by their own noise, structure and features count equally.
    scaled = [
        Space.from_distances(
            matrix / (noise or 1),
            features[k] / (feature_noise or 1) if fused else None,
            space.mass,
            edge_features=edges[k].movedim(1, 3) / (edge_noise or 1) if has_edges else None,
        )
        for k, (matrix, space) in enumerate(zip(matrices, spaces, strict=True))
    ]
    return bool(loss(*scaled) <= 1)
