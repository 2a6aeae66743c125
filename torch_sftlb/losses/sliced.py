"""STLB and SFTLB: sliced Wasserstein distances between lifts (Piening and Beinert, 2026).

``lift`` gives each point the quantiles of its distances, and ``transport.sliced`` compares the two
clouds. The paper sorts each row and scales the lift. We select only the quantiles, and scale the
directions, which are fewer than the points.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import normalize

from .. import kernels
from ..kernels.rows import Rows
from ..lift import BYTES_PER_LIFTED_ENTRY, Lift, Recipe, cloud, lifted, quantiles_of, scaled
from ..quadrature import Bins, Quadrature, Rule, fixed_rule, parse_options
from ..readers.arrays import items_of
from ..readers.validation import unit_rows
from ..space import Batch, Record, Space, Spaces, as_batch, reading, record_of
from ..space.reading import Argument, is_collection
from ..support import checks
from ..support.memory import COARSEN, require_memory, to_device
from ..support.precision import no_autocast
from ..support.tracing import is_compiling
from ..support.types import Backend, Numbers, Reduction
from ..transport import sliced
from .alpha import Alpha, current, register
from .base import Encoder
from .on_lines import LineLoss
from .pairwise import ProcessGroup

Projections: TypeAlias = Literal["orthogonal", "iid"] | Numbers

BYTES_PER_COLUMN = 12  # beside each quantile: the column at which it was found, and its gradient


class SlicedLoss(LineLoss):
    """What STLB and SFTLB share."""

    _options: ClassVar[tuple[str, ...]] = (
        "n_quantiles",
        "n_projections",
        "quadrature",
        "projections",
        "seed",
        "rescale",
    )
    _takes_buckets = True
    _takes_edge_features = True
    alpha: Alpha
    projections: Tensor | str

    def __init__(
        self,
        n_quantiles: int | None = 10,
        n_projections: int = 100,
        *,
        quadrature: Quadrature = "midpoint",
        projections: Projections = "orthogonal",
        seed: int | None = None,
        rescale: bool = False,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(squared, reduction)
        self.quadrature, self.n_quantiles = parse_options(quadrature, n_quantiles)
        self.n_projections = checks.integer(n_projections, "n_projections")
        self.seed = checks.seed(seed)
        self.rescale = checks.flag(rescale, "rescale")
        self.backend = checks.choice(backend, "backend", kernels.BACKENDS)
        if isinstance(projections, str):
            self.projections = checks.choice(projections, "projections", ("orthogonal", "iid"))
            return
        directions = unit_rows(projections)
        self.n_projections = len(directions)
        if isinstance(directions, torch.nn.Parameter):
            self.projections = directions
        else:
            self.register_buffer("projections", directions)

    @property
    def is_random(self) -> bool:
        """Whether each call draws fresh directions."""
        return self.seed is None and isinstance(self.projections, str)

    def _rule(self, xs: Sequence[Record], ys: Sequence[Record]) -> Rule:
        rule = fixed_rule(self.quadrature, self.n_quantiles)
        if rule is not None:
            return rule
        n, m = reading.uniform_size(xs), reading.uniform_size(ys)
        if n is None or m is None:
            raise ValueError(
                "n_quantiles=None needs fixed, uniform weights and one size on each side, since "
                "the scale of a sliced loss depends on the number of quantiles. Pass "
                "quadrature='mean' with a fixed n_quantiles."
            )
        return Bins(n, m)

    def _directions(self, r: int, d: int, like: Tensor, group: ProcessGroup) -> Tensor:
        if isinstance(self.projections, str):
            options = self.projections == "orthogonal", self.seed, self.backend
            directions = sliced.directions(like, self.n_projections, r + d, *options)
        elif self.projections.shape[1] == r + d:
            # An optimizer moves learned directions off unit length, which would scale the loss.
            directions = to_device(normalize(self.projections.to(like.dtype), dim=1), like.device)
        else:
            raise ValueError(
                f"projections has {self.projections.shape[1]} columns, but the lift has {r} "
                f"quantiles and {d} features. Pass directions of shape (L, {r + d})."
            )
        if group is not None and self.is_random:
            directions = directions.contiguous()
            dist.broadcast(directions, dist.get_global_rank(group, 0), group=group)
        return directions * (r + d) ** 0.5 if self.rescale else directions

    def _check_memory(
        self, spaces: Sequence[Record], r: int, d: int, like: Tensor, paired: bool
    ) -> None:
        """Refuse lifts and projections that do not fit.

        For ``paired`` batches, their comparison counts too.
        """
        counts, sizes, weights = [], [], []
        for space in spaces:
            counts.append(space.count)
            sizes.append(space.data.shape[-2])
            weights.append(None if space.uniform else space.weights)
        n_points, n_lines = sum(map(operator.mul, counts, sizes)), self.n_projections
        projected = 2 * like.itemsize * n_lines * (n_points + r)  # as they come, and sorted
        n_bytes = max(BYTES_PER_LIFTED_ENTRY * max(sizes) * r, projected)
        if paired:
            clouds = r + d, counts, sizes, weights
            per_line = sliced.bytes_per_projection(like, *clouds, self.backend)
            per_point = (BYTES_PER_COLUMN + like.itemsize) * r + n_lines * per_line
            n_bytes = max(n_bytes, max(counts) * sum(sizes) * per_point)
        job = "Projecting {} points on {} directions, with {} quantiles each,"
        remedy = "Lower n_projections or n_quantiles, or compare fewer spaces at a time. " + COARSEN
        require_memory(n_bytes, like.device, job, (n_points, n_lines, r), remedy)

    def _rule_and_axes(
        self,
        one_or_both: Sequence[Sequence[Record]],
        dtype: torch.dtype,
        group: ProcessGroup = None,
        paired: bool = False,
    ) -> tuple[Rule, Tensor]:
        """The sides' rule, and the directions (L, r + d) with the lift's scales folded in."""
        spaces = [*one_or_both[0], *(one_or_both[1] if len(one_or_both) > 1 else ())]
        rule = self._rule(one_or_both[0], one_or_both[-1])
        n_channels, like = spaces[0].n_channels, spaces[0].data.new_empty(0, dtype=dtype)
        r, d = n_channels * rule.size(), spaces[0].n_features
        if not is_compiling():
            self._check_memory(spaces, r, d, like, paired)
        alpha = current(self.alpha, dtype, like.device) if self.fused else 0.0
        return rule, scaled(self._directions(r, d, like, group), rule, alpha, n_channels)

    def encoder(
        self,
        xs: Sequence[Space | Lift],
        ys: Sequence[Space | Lift],
        dtype: torch.dtype,
        group: ProcessGroup = None,
    ) -> Encoder:
        one_side = not is_compiling() and ys is xs  # torch 2.9 cannot trace the "is"
        both = [[record_of(space) for space in side] for side in ([xs] if one_side else [xs, ys])]
        rule, axes = self._rule_and_axes(both, dtype, group)
        backend = self.backend
        return lambda space: sliced.sorted_lines(cloud(space, rule, backend), axes, backend)

    def _member_distances(self, x: Record, y: Record, dtype: torch.dtype) -> Tensor:
        """Compare without storing the projections, since each is used only once.

        Padding has no weight, so a ragged batch is compared in one call.
        """
        rule, axes = self._rule_and_axes([[x], [y]], dtype, paired=True)
        u = cloud(as_batch(x, dtype), rule, self.backend)
        v = cloud(as_batch(y, dtype), rule, self.backend)
        return sliced.cost(u, v, axes, self.backend, not self.squared)

    def _recipe(self) -> Recipe:
        return Recipe(self.quadrature, self.n_quantiles, self.alpha if self.fused else None)

    def _unpack_lifts(self, side: Spaces, name: str) -> Spaces | Record | list[Record]:
        """Replace lifts by their quantiles. Where a collection has some, all are lifted."""
        if isinstance(side, Lift):
            return quantiles_of(side, self._recipe(), name)
        if isinstance(side, Tensor) or not is_collection(side):
            return side
        items = items_of(side, name)
        held = [item for item in items if isinstance(item, Lift)]
        if not held:
            return items

        def unpacked(item: Spaces, own_name: str) -> Record:
            if not isinstance(item, Lift):
                (read,) = reading.read_sides({own_name: item}, self.fused, held[0].device)
                item = self.lift(Space(read.stacked()))
            return quantiles_of(item, self._recipe(), own_name)

        return [unpacked(item, f"{name}[{k}]") for k, item in enumerate(items)]

    def _read_pair(self, x: Spaces, y: Spaces) -> tuple[Record, Record]:
        return reading.read_pair(self._unpack_lifts(x, "x"), self._unpack_lifts(y, "y"), self.fused)

    def _read_sides(self, given: dict[str, Spaces]) -> list[Argument]:
        unpacked = {name: self._unpack_lifts(side, name) for name, side in given.items()}
        return reading.read_sides(unpacked, self.fused)

    def _public(self, side: Sequence[Record]) -> list[Any]:
        return [Lift(one, self._recipe()) if one.lifted else Space(one) for one in side]

    def lift(self, x: Spaces) -> Lift:
        """A space, a batch or a list as a :class:`Lift`, to hold while it does not change."""
        space = self._read_sides({"x": x})[0].stacked()
        rule, dtype = self._rule([space], [space]), reading.working_type([space])
        with no_autocast(space.device):
            recipe = self._recipe()
            if isinstance(recipe.alpha, Tensor):
                recipe = recipe._replace(alpha=current(recipe.alpha, dtype, space.device))
            return Lift(lifted(space, dtype, rule, self.backend), recipe)

    def entries_per_point(self, n: int) -> int:
        return max(self.n_projections, self.n_quantiles or n)

    def embed(self, xs: Spaces, length: int | None = None) -> Tensor:
        """One vector per space, (N, L * length), for a nearest-neighbour index or a kernel machine.

        Each projection's quantile function is averaged over ``length`` equal bins. If all spaces
        have ``length`` equally weighted points, the Euclidean distance of two vectors is the
        unsquared loss, and ``length`` may be left out. Otherwise it is a lower bound of that loss.
        The loss needs a ``seed`` or given ``projections``.
        """
        if self.is_random:
            raise ValueError(
                "embed needs fixed directions, or two calls would not be comparable. "
                "Build the loss with seed=0, or with a tensor of projections."
            )
        side = self._read_sides({"xs": xs})[0].spaces
        length = reading.uniform_size(side) if length is None else checks.integer(length, "length")
        if length is None:
            raise ValueError(
                "length is needed when the spaces differ in size or have non-uniform weights. "
                "Pass length=32, for example, and the same for all vectors that you compare."
            )
        dtype, device = reading.working_type(side), side[0].device
        edges = Bins(length, length).edges(device)
        with no_autocast(device):
            rule, axes = self._rule_and_axes([side], dtype)

            def encode(space: Batch) -> Tensor:
                lines = Rows(sliced.project(cloud(space, rule, self.backend).points, axes))
                vectors = kernels.bin_means(lines, space.weights(), edges, self.backend).flatten(1)
                return vectors / vectors.shape[1] ** 0.5

            chunks = self.encode_all(self._public(side), encode, dtype)
        positions = torch.cat([chunk.positions for chunk in chunks])
        return torch.cat([chunk.encoding for chunk in chunks])[positions.argsort()]


class STLB(SlicedLoss):
    r"""The sliced third lower bound of Gromov-Wasserstein. Features are ignored.

    Each point is lifted to :math:`u \in R^r`, the weighted quantiles of its distances to all
    points, and :math:`STLB^2 = \mathrm{mean}_\theta\, W_2^2(\theta \cdot u, \theta \cdot v)`.

    Args:
        n_quantiles: the number r. None is exact, for uniform weights and one size on each side.
        n_projections: the number L. Orthogonal ones round an L above r up to whole bases.
        quadrature: ``"midpoint"``; ``"mean"``, which never overestimates and can learn weights;
            or a pair ``(knots, weights)``.
        projections: ``"orthogonal"``, ``"iid"``, or a tensor (L, r) of unit rows. Those of a
            ``Parameter`` are learned, and scaled to unit length at each call.
        seed: an integer below 2³² fixes the directions. None draws fresh ones at each call.
        rescale: multiply by ``sqrt(r)``, which gives the scale of :class:`TLB`. With midpoints,
            the value can then exceed the true distance.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernel, and ``"triton"`` the GPU kernel.

    Shape:
        - x, y: points (n, k) and (m, l), or batches (B, n, k) and (B, m, l); a :class:`Space`, a
          :class:`Lift` or a graph; or a list of these. One space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> x = torch.randn(100, 3, requires_grad=True)
        >>> STLB()(x, torch.randn(80, 2)).backward()
        >>> x.grad.shape
        torch.Size([100, 3])
    """

    alpha = 0.0


class SFTLB(SlicedLoss):
    r"""The sliced fused third lower bound of Gromov-Wasserstein, for spaces with features.

    Each point is lifted to :math:`u = (\sqrt{(1 - \alpha) w}\, Q, \sqrt{\alpha}\, z)`: r quantiles
    Q of its distances to all points, with the rule's weights w, and its d features z. Then
    :math:`SFTLB^2 = \mathrm{mean}_\theta\, W_2^2(\theta \cdot u, \theta \cdot v)`.

    Args:
        alpha: the weight of the features, from 0 to 1. POT's ``alpha`` is one minus this. A 0-d
            tensor is read at each call and clamped, and a ``Parameter`` is learned.
        n_quantiles: the number r. None is exact, for uniform weights and one size on each side.
        n_projections: the number L. Orthogonal ones round an L above r + d up to whole bases.
        quadrature: ``"midpoint"``; ``"mean"``, which never overestimates and can learn weights;
            or a pair ``(knots, weights)``.
        projections: ``"orthogonal"``, ``"iid"``, or a tensor (L, r + d) of unit rows. Those of
            a ``Parameter`` are learned, and scaled to unit length at each call.
        seed: an integer below 2³² fixes the directions. None draws fresh ones at each call.
        rescale: multiply by ``sqrt(r + d)``, which gives the scale of :class:`FTLB`. With
            midpoints, the value can then exceed the true distance.
        squared: return the square of the distance.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        backend: ``"torch"`` forces the portable kernel, and ``"triton"`` the GPU kernel.

    Shape:
        - x, y: a :class:`Space` of n or m points with d features each, a batch of B such spaces,
          a :class:`Lift`, or a list. A single space broadcasts against a batch.
        - Output: a scalar, or (B,) for a batch with ``reduction="none"``.

    Example:
        >>> x = Space.from_points(torch.randn(4, 100, 3), features=torch.randn(4, 100))
        >>> y = Space.from_points(torch.randn(80, 2), features=torch.randn(80))
        >>> SFTLB(alpha=0.3, reduction="none")(x, y).shape
        torch.Size([4])
    """

    fused = True
    _options = ("alpha", *SlicedLoss._options)

    def __init__(
        self,
        alpha: Alpha = 0.5,
        n_quantiles: int | None = 10,
        n_projections: int = 100,
        *,
        quadrature: Quadrature = "midpoint",
        projections: Projections = "orthogonal",
        seed: int | None = None,
        rescale: bool = False,
        squared: bool = False,
        reduction: Reduction = "mean",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(
            n_quantiles,
            n_projections,
            quadrature=quadrature,
            projections=projections,
            seed=seed,
            rescale=rescale,
            squared=squared,
            reduction=reduction,
            backend=backend,
        )
        register(self, alpha)


checks.storable(STLB)
checks.storable(SFTLB)
