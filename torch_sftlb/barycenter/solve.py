"""Free-support barycenters: the Euclidean cloud that is closest, on average, to some spaces."""

import copy
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..losses import FTLB, SFTLB, STLB, TLB, Loss
from ..losses.blocks import Chunk
from ..losses.sliced import SlicedLoss
from ..readers import arrays, labels, validation
from ..space import Space, SpaceLike, Spaces, as_batch, given, sides
from ..support import checks
from ..support.precision import no_autocast
from ..support.progress import progress_bar
from ..support.types import Numbers
from .descent import Descent
from .result import Barycenter
from .starts import Sampler, Start, measure_units

MAX_DEFAULT_QUANTILES = 128
MIN_DIRECTIONS = 512  # the descent keeps its directions, and would overfit a few
N_CANDIDATES = 16  # inputs that are tried as starts
N_INPUT_STARTS = 3
N_RANDOM_STARTS = 2

# The sliced optimum can be no better than an input in exact TLB. So the default run finishes with
# small steps on the exact loss, where a step's cost matrices have few enough entries.
MAX_FINISH_WORK, MIN_PAIR_WORK = 2**17, 2500
FINISH_SCALE = 0.3


def _weighted_inputs(
    spaces: list[Space], lambdas: Numbers | None
) -> tuple[list[Space], list[float]]:
    """The inputs that count, and their shares."""
    shares = np.ones(len(spaces)) if lambdas is None else arrays.as_array(lambdas, "lambdas")
    if shares.shape != (len(spaces),):
        raise ValueError(
            f"lambdas has shape {shares.shape}, but there are {len(spaces)} spaces. Give one each."
        )
    shares = shares.astype(float)
    validation.weights_are_equal(torch.from_numpy(shares), "lambdas")
    kept = np.flatnonzero(shares)
    return [sides.without_padding(spaces[k])[0] for k in kept], (
        shares[kept] / shares.sum()
    ).tolist()


def _read_init(init: SpaceLike, n_points: int | None, dim: int | None) -> Space:
    member = sides.read_one(init, "init")
    if member.is_batch or member.metric != "euclidean":
        raise ValueError("init must be one Euclidean cloud: (n, dim) points, or such a Space.")
    shape = tuple(given(member)[0].shape)
    if (n_points or shape[0], dim or shape[1]) != shape:
        raise ValueError(
            f"init has shape {shape}, but n_points={n_points} and dim={dim}. "
            "Leave those out: init decides them."
        )
    return member if n_points else sides.without_padding(member)[0]


def _start_at(init: Space, model: Space, sampler: Sampler) -> Start:
    points = given(init)[0]
    if not arrays.survives_cast(points, sampler.like.dtype):
        points = points - points[0]
    mean_features = sampler.collapsed().features
    if mean_features is None or init.features is None:
        return Start(points.to(sampler.like), mean_features)
    if init.features.shape != mean_features.shape:
        raise ValueError(
            f"init has {init.n_features} features per point but spaces have "
            f"{mean_features.shape[1]}. Encode them alike, or pass init without features."
        )
    features = sides.with_columns_of(init, model, "init", "spaces").features
    return Start(points.to(sampler.like), None if features is None else features.to(sampler.like))


def _loss_for(loss: Loss | None, spaces: list[Space], n_points: int, seed: int) -> Loss:
    """A loss that is the same function at every step."""
    if loss is None:
        sizes = {n_points, *(member.size for member in spaces)}
        aligned = len(sizes) == 1 and sides.uniform_size(spaces) is not None
        r = min(max(sizes) * (1 if aligned else 3), MAX_DEFAULT_QUANTILES)  # cells blur the jumps
        d = spaces[0].n_features
        kind = SFTLB if d else STLB
        loss = kind(n_quantiles=r, n_projections=r + d, quadrature="mean", rescale=True)
    if isinstance(loss, SlicedLoss) and loss.is_random:
        loss = copy.copy(loss)
        loss.seed, loss.n_projections = seed, max(loss.n_projections, MIN_DIRECTIONS)
    return loss


def _candidates(spaces: list[Space], shares: list[float]) -> list[Space]:
    """Of many inputs, those whose vectors lie nearest to the mean vector."""
    if len(spaces) <= N_CANDIDATES:
        return spaces
    vectors = STLB(quadrature="mean", seed=0).embed(spaces, 16)
    distances = (vectors - vectors.new_tensor(shares) @ vectors).square().sum(1)
    return [spaces[k] for k in distances.argsort()[:N_CANDIDATES].tolist()]


def _central_starts(
    spaces: list[Space], shares: list[float], sampler: Sampler, objective: Callable[..., Tensor]
) -> list[Start]:
    candidates = _candidates(spaces, shares)
    starts = [sampler.from_input(member, may_stay_flat=len(spaces) == 1) for member in candidates]
    return [starts[k] for k in objective(*_stacked(starts)).argsort()[:N_INPUT_STARTS].tolist()]


def _is_small(spaces: list[Space], n_points: int) -> bool:
    return sum(max(n_points * member.size, MIN_PAIR_WORK) for member in spaces) <= MAX_FINISH_WORK


def _stacked(starts: list[Start]) -> list[Tensor]:
    fields = zip(*starts, strict=True)
    return [torch.stack(list(field)) for field in fields if field[0] is not None]


def _objective(
    loss: Loss, spaces: list[Space], shares: list[float], example: Start, weights: Tensor | None
) -> Callable[..., Tensor]:
    """A batch of clouds to their mean squared losses. The inputs are encoded here, once."""

    def batch(points: Tensor, features: Tensor | None = None) -> Space:
        return Space.from_points(points, features, weights, validate=False)

    dtype = example.points.dtype
    encode = loss.encoder([batch(*_stacked([example]))], spaces, dtype)
    chunks, lambdas = loss.encode_all(spaces, encode, dtype), example.points.new_tensor(shares)

    def objective(*clouds: Tensor) -> Tensor:
        count, n, _ = clouds[0].shape
        encoding = encode(as_batch(batch(*clouds), dtype))
        own = Chunk(torch.arange(count, device=lambdas.device), n, encoding)
        return (loss.compare_all([own], chunks, dtype) * lambdas).sum(1)

    return objective


def barycenter(
    spaces: Spaces,
    n_points: int | None = None,
    dim: int | None = None,
    *,
    loss: Loss | None = None,
    lambdas: Numbers | None = None,
    init: SpaceLike | None = None,
    steps: int = 1000,
    restarts: int | None = None,
    optimizer: Callable[[list[Tensor]], torch.optim.Optimizer] | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    callback: Callable[[int, Tensor, Tensor], object] | None = None,
) -> Barycenter:
    """The Euclidean cloud that minimises the weighted mean of squared losses to ``spaces``.

    Gradient descent moves the points, and under a fused loss their features. It starts from the
    most central inputs and from random clouds, all in one batch, and returns the best.

    Args:
        spaces: a list or batch of clouds, matrices, graphs or meshes, of any sizes and weights.
        n_points: by default, the median size of the inputs with a positive ``lambdas``.
        dim: by default, the inputs' largest dimension, with 2 for a matrix.
        loss: any loss of this package. By default STLB, or SFTLB if the inputs have features, with
            the mean rule and ``rescale=True``; on small problems, the last steps then follow the
            exact loss.
        lambdas: a weight for each input. They are normalised for you.
        init: your own start, as points or a Space, in place of the inputs.
        steps: the most steps to take. The descent stops sooner once it has converged.
        restarts: the number of random starts. By default 2, or 0 with ``init``.
        optimizer: maps the parameters to a ``torch.optim`` optimizer. The default is Adam, with a
            decaying rate that is relative to the inputs' scale.
        seed: fixes the starts and directions. None draws them from torch's generator.
        progress: show a bar. None shows one on long work, in a terminal or notebook.
        callback: ``callback(step, points, value)`` sees the best start after each step.

    Example:
        >>> square = torch.tensor([[0.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, 0.0]])
        >>> mean = barycenter([square, 3 * square], seed=0)
        >>> bool(TLB()(mean.space, 2 * square) < 0.01)
        True
    """
    if loss is not None and not isinstance(loss, Loss):
        raise TypeError(f"loss must be a loss of torch_sftlb, such as TLB(), got {loss!r}.")
    for name, function in (("optimizer", optimizer), ("callback", callback)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function or None, got {type(function).__name__}.")
    n_points = None if n_points is None else checks.integer(n_points, "n_points")
    dim = None if dim is None else checks.integer(dim, "dim")
    steps, seed = checks.integer(steps, "steps", 0), checks.seed(seed)
    if restarts is None:
        restarts = N_RANDOM_STARTS if init is None else 0
    restarts = checks.integer(restarts, "restarts", 0)

    (side,) = sides.read_sides({"spaces": spaces}, None if loss is None else loss.fused)
    everyone = sides.singles(side)
    lambdas = labels.rows_in_order(lambdas, labels.of_rows(spaces), "lambdas", "the spaces")
    members, shares = _weighted_inputs(everyone, lambdas)
    like = torch.empty(0, dtype=sides.working_type(everyone), device=members[0].device)
    own = None if init is None else _read_init(init, n_points, dim)
    weights = None
    if own is not None:
        n_points, dim = given(own)[0].shape
        weights = None if sides.uniform_size([own]) else own.weights.detach().to(like.device)
    n_points = n_points or int(np.median([member.size for member in members]))
    dim = dim or max(sides.dimension(member) or 2 for member in everyone)
    seed = int(torch.randint(2**32, (), device="cpu")) if seed is None else seed

    with torch.inference_mode(False), torch.no_grad(), no_autocast(like.device):
        units = measure_units(members, shares, like.dtype)
        sampler = Sampler(n_points, dim, units, np.random.RandomState(seed), like)
        chosen = _loss_for(loss, members, n_points, seed)
        objective = _objective(chosen, members, shares, sampler.collapsed(), weights)
        if own is None:
            starts = _central_starts(members, shares, sampler, objective)
        else:
            starts = [_start_at(own, members[0], sampler)]
        clouds = _stacked(starts + [sampler.random() for _ in range(restarts)])
        scales = [units.length, units.feature_spread][: len(clouds)]
        typical = float(objective(*_stacked([sampler.collapsed()])))
        descent = Descent(objective, clouds, scales, typical, optimizer)
        value, best = descent.winner()

        def course() -> Iterator[tuple[Tensor, list[Tensor]]]:
            yield from descent.run()
            if loss is None and optimizer is None and _is_small(members, n_points):
                unsliced = FTLB() if members[0].n_features else TLB()
                exact = _objective(unsliced, members, shares, sampler.collapsed(), weights)
                finer = [FINISH_SCALE * scale for scale in scales]
                for _, cloud in Descent(exact, descent.winner()[1], finer, typical, None).run():
                    yield objective(*cloud)[0], cloud

        history = []
        with progress_bar(progress, steps, "barycenter", "step") as bar:
            for step, (value, best) in zip(range(steps), course(), strict=False):
                history.append(value)
                if callback is not None:
                    callback(step, best[0][0], value)
                bar.update()
        descent.warn_if_worse()
    points, *features = (tensor[0] for tensor in best)
    space = Space.from_points(points, features[0] if features else None, weights, validate=False)
    return Barycenter(sides.named_like(space, members[0]), value, torch.stack(history or [value]))
