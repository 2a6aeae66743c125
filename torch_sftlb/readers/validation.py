"""Check the shapes and values of a space's tensors.

Reading a value makes the host wait for a card. So all tensors of a call are screened together, in
one reading. Only if that finds something does each get its own checks, which name the fault.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..support.checks import warn
from ..support.memory import GPU_TILE, to_host
from ..support.precision import floating_type, wide_type
from ..support.tracing import has_values, is_compiling
from ..support.types import Numbers
from .arrays import EXACT_IN_FLOAT32, as_tensor

MAX_CHANNELS = 6  # coordinates, perhaps with normals or colours
# Above this size, torch.cdist uses a matrix product, whose diagonal is further from 0. The
# tolerances are shares of the mean entry.
MAX_DIRECT_CDIST, DIRECT_NOISE, PRODUCT_NOISE = 25, 2e-3, 0.1
MIN_CLOUD = 8  # a tensor with fewer columns is not suspected of being transposed
UNIT_TOLERANCE = 1e-4  # of a given direction's length
MIN_SYMMETRIC = 4  # fewer points may well have symmetric coordinates, as unit vectors do
MAX_ASYMMETRY = 0.02  # of a symmetric matrix's spread, which covers the rounding of half types
N_SAMPLED_ROWS = 8  # of each matrix, which tell whether it is nearly all one value
OVERFLOW = (
    " If mixed precision overflowed, in a step that GradScaler would skip, build the space with "
    "validate=False, as in Space.from_points(points, validate=False)."
)


def structure_shape(data: Tensor, name: str, square: bool) -> None:
    shape = tuple(data.shape)
    if square and (data.ndim not in (2, 3) or shape[-1] != shape[-2]):
        raise ValueError(
            f"{name} must be square, (n, n) or (B, n, n), got shape {shape}. For coordinates, use "
            "Space.from_points; for a condensed vector, scipy.spatial.distance.squareform."
        )
    if data.ndim not in (2, 3):
        remedy = "For points on a line, add an axis: points[:, None]."
        if data.ndim > 3:
            remedy = (
                f"If each of the {shape[0]} entries is one point, as in a batch of images, flatten "
                f"them: {name}.reshape({shape[0]}, -1). If they are batches, join their axes."
            )
        raise ValueError(f"{name} must have shape (n, k) or (B, n, k), got {shape}. {remedy}")
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. A space needs at least one point.")


def per_point(values: Tensor, name: str, points: tuple[int, ...], vectors: bool) -> Tensor:
    """Bring weights to the shape ``points``, or features to ``(*points, d)``."""
    shape = tuple(values.shape)
    if shape == points or shape == points[-1:]:
        values = values if shape == points else values.expand(points)
        return values[..., None] if vectors else values
    if vectors and shape[:-1] == points and shape[-1] > 0:
        return values
    wanted = f"{points} or ({', '.join(map(str, points))}, d)" if vectors else f"{points}"
    raise ValueError(
        f"{name} has shape {shape}, which does not match the {points[-1]} points. "
        f"Give one entry per point, in shape {wanted}."
    )


def per_pair(values: Tensor, matrices: tuple[int, ...]) -> Tensor:
    """Bring edge features to the shape ``(*matrices, k)``."""
    shape = tuple(values.shape)
    if shape == matrices or (shape[:-1] == matrices and shape[-1] > 0):
        return values[..., None] if shape == matrices else values
    raise ValueError(
        f"edge_features has shape {shape}, but must be ({', '.join(map(str, matrices))}, k), with "
        "the channels last. For a list with one entry for each edge, use Space.from_graph."
    )


def finite(values: Tensor, name: str) -> None:
    # A sum reads the values fastest. Only if it is not finite need we ask whether it overflowed.
    values = values.detach() if values.requires_grad else values
    if not values.is_floating_point() or math.isfinite(values.sum().item()):
        return
    if not all(map(math.isfinite, torch.aminmax(values))):
        cause = " A disconnected graph has infinite distances: Space.from_graph makes them finite."
        remedy = "Remove or replace those entries." + (cause if name == "distances" else "")
        raise ValueError(f"{name} contains NaN or infinity. {remedy}{OVERFLOW}")


def _extremes(weights: Tensor) -> tuple[Tensor, Tensor]:
    dtype = weights.dtype if weights.is_floating_point() else wide_type(weights.device)
    return torch.aminmax(weights.detach().to(dtype), dim=-1)


def weights_are_equal(
    weights: Tensor, name: str = "weights", extremes: Sequence[Tensor] = ()
) -> bool:
    """Check weights (..., n), and tell if each row is constant. ``screen`` has ``extremes``."""
    low, high = (t.double().numpy() for t in extremes or to_host(_extremes(weights)))
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise ValueError(
            f"{name} contains NaN or infinity. Remove or replace those entries.{OVERFLOW}"
        )
    if (low < 0).any():
        raise ValueError(f"{name} has negative entries. Clamp them at 0, or use a softmax.")
    if (high == 0).any():
        raise ValueError(f"{name} are all zero. Give at least one entry a positive weight.")
    return bool((low == high).all())


def unit_rows(projections: Numbers) -> Tensor:
    directions = as_tensor(projections, "projections")
    if directions.ndim != 2 or 0 in directions.shape:
        raise ValueError(
            "projections must be 'orthogonal', 'iid' or a tensor (L, r + d), "
            f"got shape {tuple(directions.shape)}."
        )
    if directions.requires_grad:  # learned ones leave unit length anyway, and each call rescales
        return directions
    lengths = torch.linalg.vector_norm(directions.detach().to(wide_type(directions.device)), dim=1)
    tolerance = max(UNIT_TOLERANCE, torch.finfo(floating_type(directions)).eps)
    if has_values(lengths) and not ((lengths - 1).abs() <= tolerance).all():
        raise ValueError(
            "projections must have rows of unit length. "
            "Pass torch.nn.functional.normalize(projections, dim=1)."
        )
    return directions.clone()


def _is_like_a_matrix(points: Tensor) -> Tensor:
    """For each member of square points (..., n, n): whether it is like distances, or symmetric."""
    matrix = points.detach().to(torch.promote_types(points.dtype, torch.float32))
    n, axes = points.shape[-1], (-2, -1)
    share = PRODUCT_NOISE if n > MAX_DIRECT_CDIST else DIRECT_NOISE
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).abs().mean(-1)
    asymmetry = (matrix - matrix.mT).abs().mean(axes)
    is_like_distances = torch.maximum(diagonal, asymmetry) < share * matrix.abs().mean(axes)
    is_symmetric = asymmetry < MAX_ASYMMETRY * (n >= MIN_SYMMETRIC) * matrix.std(axes)
    return torch.stack([is_like_distances, is_symmetric])


def not_a_matrix(points: Tensor, name: str) -> None:
    if not points.shape[-2] == points.shape[-1] > 1:
        return
    like_distances, symmetric = _is_like_a_matrix(points).cpu()
    remedy = (
        f"a bare tensor means points. Pass Space.from_distances({name}), or "
        f"Space.from_points({name}) if these really are coordinates."
    )
    if like_distances.all():
        raise ValueError(
            f"{name} is square and symmetric with a zero diagonal, like a distance matrix, but "
            + remedy
        )
    if (like_distances | symmetric).float().mean() >= 0.5:  # a constant member is neither
        warn(f"{name} is square and symmetric, like an adjacency or a kernel matrix, but {remedy}")


def sampled_rows(
    matrices: Tensor | None, edges: Tensor | None, weights: Tensor | None
) -> list[Tensor]:
    """What ``rare_shares`` reads: of the matrices, and of all edge features together.

    Integers are cast, or they would travel to the host apart.
    """
    rows = []
    if matrices is not None:
        rows.append(matrices.detach()[..., :: _row_step(matrices.shape[-1]), :].float())
    if edges is not None:
        rows.append(edges.detach()[..., :: _row_step(edges.shape[-2]), :, :].float().abs().sum(-1))
    if not rows:
        return []
    return [torch.stack(rows), *(() if weights is None else [weights.detach().float()])]


def _row_step(n: int) -> int:
    return -(-n // N_SAMPLED_ROWS)


def rare_shares(rows: Tensor, weights: Tensor | None = None) -> tuple[float, ...] | None:
    """For matrices that are mostly one value, the share of entries that differ from that value.

    The entries above it and those below it are counted apart, without the diagonal, and the larger
    share is taken. A matrix of only one value gets 1.
    """
    n = rows.shape[-1]
    entries = rows.numpy().reshape(-1, *rows.shape[-2:])
    if not (2 * (entries[:, 0, 1:] == entries[:, 0, :-1]).sum(1) > n).any():
        return None
    mass = np.ones((1, n), np.float32) if weights is None else weights.numpy().reshape(-1, n)
    mass = mass if weights is None else np.tile(mass, (len(rows), 1))
    sampled = np.arange(0, n, _row_step(n))
    with np.errstate(all="ignore"):  # faulty weights are refused afterwards
        pairs = mass[:, sampled, None] * mass[:, None] * (sampled[:, None] != np.arange(n))
        usual = np.partition(entries[:, 0], n // 2)[:, n // 2, None, None]
        above, below = ((pairs * side).sum((1, 2)) for side in (entries > usual, entries < usual))
        shares = np.maximum(above, below) / (mass[:, sampled].sum(1) * mass.sum(1))
    return tuple(np.where(shares > 0, shares, 1.0).reshape(len(rows), -1).min(0).tolist())


def _joined(tensors: list[Tensor]) -> list[Tensor]:
    """Join small tensors. On a card, one copy takes less time than a launch for each tensor."""
    if len(tensors) < 2 or tensors[0].is_cpu or sum(map(Tensor.numel, tensors)) > GPU_TILE:
        return tensors
    return [torch.cat([tensor.flatten() for tensor in tensors])]


def screen(
    tensors: Sequence[Tensor],
    weights: Tensor | None = None,
    are_bare: bool = False,
    also: Sequence[Tensor] = (),
) -> tuple[bool, list[Tensor], list[Tensor]]:
    """Whether these tensors of one device pass a quick check, and the weights' extremes.

    They fail for NaN, infinity, or integers that float32 would round, and then need checks of their
    own. Points that ``are_bare`` also fail if they look like a matrix. The tensors of ``also`` come
    to the host in the same transfer.
    """
    floats, integers, squares = [], [], defaultdict(list)
    for tensor in tensors:
        if tensor.is_floating_point():
            floats.append(tensor.detach())
        elif tensor.itemsize >= 4 and not tensor.is_cpu:  # the host has looked at its own
            integers.append(tensor if tensor.dtype.is_signed else tensor.float())
        if are_bare and tensor.shape[-2] == tensor.shape[-1] > 1:
            squares[tensor.shape].append(tensor.detach())
    signs = []  # finite where all is well
    for tensor in _joined(floats):
        signs.append(tensor.sum() if tensor.itemsize >= 4 else tensor.sum(dtype=torch.float32))
    if integers or squares:
        faults = [t.float().abs().amax() >= EXACT_IN_FLOAT32 for t in _joined(integers)]
        faults += [_is_like_a_matrix(torch.stack(like)).any() for like in squares.values()]
        signs.append(torch.where(torch.stack(faults).any(), torch.nan, 0))
    parts = [*signs, *(() if weights is None else _extremes(weights)), *also]
    parts = to_host(parts) if parts and not parts[0].is_cpu else parts
    is_ordinary, end = math.isfinite(sum(map(float, parts[: len(signs)]))), len(parts) - len(also)
    return is_ordinary, parts[len(signs) : end], parts[end:]


def warn_if_channels_first(points: Tensor, name: str, other_size: int | None = None) -> None:
    """Warn of a cloud with few rows and many columns, or with as many columns as the other side has
    points.
    """
    n, k = points.shape[-2:]
    if k < MIN_CLOUD or is_compiling() or k <= 2 * n:
        return
    if n <= MAX_CHANNELS if other_size is None else n > MAX_CHANNELS and k == other_size:
        warn(
            f"{name} has shape {tuple(points.shape)}, and is read as {n} points in {k} dimensions. "
            f"If its channels come first, as from a Conv1d, pass the transpose {name}.mT. If that "
            f"reading is right, pass Space.from_points({name})."
        )


def warn_if_unflattened(shape: Sequence[int], name: str, other_size: int) -> None:
    """Warn of a batch that has as many clouds as the other side has points, in more than 3
    dimensions.
    """
    count, n, k = shape
    if count == other_size >= MIN_CLOUD and k > 3 and not is_compiling():
        warn(
            f"{name} has shape {tuple(shape)}, and is read as {count} clouds of {n} points, each "
            f"against all of the other side. If each is one point, as an image is, flatten them: "
            f"{name}.reshape({count}, -1). If they are clouds, pass Space.from_points({name})."
        )


def warn_if_tracked(value: object, name: str) -> None:
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        warn(
            f"No gradient flows through shortest paths to {name}. Pass {name}.detach(), or use "
            "Space.from_points or Space.from_distances to train them."
        )
