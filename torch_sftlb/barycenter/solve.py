"""``barycenter``: read its arguments, and make a result of what ``methods`` finds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from ..losses import Loss
from ..losses.gromov import GromovLoss
from ..readers import arrays, labels, validation
from ..space import Record, Space, SpaceLike, Spaces, reading, record_of
from ..space.reading import read_one
from ..space.record import map_tensors, replace, without_weightless
from ..space.stacking import singles, unlike_channels, with_columns_of
from ..support import checks
from ..support.checks import progress_bar
from ..support.memory import HOST, upload
from ..support.precision import no_autocast, require_float64
from ..support.types import Numbers, PerItem
from ..transport.plans import Plans
from . import advice, memory, methods
from .descent import MakeOptimizer, Step
from .features import default_for_correspondence
from .objective import Task, most_central
from .result import Barycenter
from .starts import Sampler, measure_units, resized
from .supports import Part, Points, Start, matrix_like


def _read_lambdas(lambdas: Numbers | None, count: int) -> list[float]:
    shares = np.ones(count) if lambdas is None else arrays.as_array(lambdas, "lambdas")
    if shares.shape != (count,):
        raise ValueError(
            f"lambdas has shape {shares.shape}, but there are {count} spaces. Give one each."
        )
    shares = shares.astype(float)
    validation.weights_are_equal(torch.from_numpy(shares), "lambdas")
    return (shares / shares.sum()).tolist()


def _read_init(init: SpaceLike | Numbers, as_matrix: bool, keep: Part | None) -> Space:
    shape = tuple(getattr(init, "shape", ()))
    is_square = as_matrix and len(shape) == 2 and shape[0] == shape[1]
    space = Space.from_distances(init) if is_square else Space(read_one(init, "init"))  # type: ignore[arg-type]
    if space.is_batch or not (as_matrix or keep == "structure" or space.metric == "euclidean"):
        raise ValueError(
            "init must be one Euclidean cloud: (n, dim) points, or such a Space. "
            "With support='matrix' it can be any one space."
        )
    if keep == "features" and space.features is None:
        raise ValueError("keep='features', but init has none. Pass a Space with features as init.")
    return space


def _check_options(loss: Loss | None, optimizer: object, callback: object) -> None:
    if loss is not None and not isinstance(loss, Loss):
        raise TypeError(f"loss must be a loss of torch_sftlb, such as TLB(), got {loss!r}.")
    if isinstance(loss, GromovLoss) and loss.settings().overlap[0] < 1:
        raise ValueError(
            f"loss has overlap={loss.overlap}, but all of a barycenter must take part. For inputs "
            f"with outliers, pass overlap=(1, {loss.settings().overlap[1]:g})."
        )
    for name, function in (("optimizer", optimizer), ("callback", callback)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function or None, got {type(function).__name__}.")


def _check_channels(model: Record, init: Space | None, as_matrix: bool, keep: Part | None) -> None:
    """An ``init`` that is only a start may lack the edge features."""
    if model.n_channels > 1 and not as_matrix:
        raise ValueError(
            "spaces have edge features, which points cannot hold. Pass support='matrix', or build "
            "the spaces without them."
        )
    allowed = {model.n_channels} if keep == "structure" else {1, model.n_channels}
    if init is not None and record_of(init).n_channels not in allowed:
        raise unlike_channels("init", record_of(init), "spaces", model)


def _dimension(space: Record) -> int:
    """Of the points, or of the cloud that a matrix was coarsened from; otherwise 2."""
    return space.data.shape[-1] if space.metric else space.dim or 2


def _sampler(
    members: list[Space],
    shares: list[float],
    init: Space | None,
    shape: tuple[int, int | None],
    rng: np.random.RandomState,
    like: Tensor,
    keep: Part | None,
) -> Sampler:
    """``shape`` is the number of points, and their dimension or None for a matrix."""
    (n_points, dim), weights, origin = shape, None, None
    if init is not None and not reading.uniform_size([record_of(init)]):
        weights = init.weights.detach().to(like.device)
    elif init is None and not all(reading.uniform_size([record_of(one)]) for one in members):
        central = members[most_central(members, shares, 1)[0]]
        if not reading.uniform_size([record_of(central)]):
            chosen, masses = resized(central, n_points, rng)
            weights, origin = upload(masses, like.dtype, like.device), (central, chosen)
    models = [init] if init is not None and keep == "structure" else members
    form = matrix_like(models, like, weights) if dim is None else Points(dim, weights)
    return Sampler(n_points, form, measure_units(members, shares, like.dtype), rng, like, origin)


def _start_at(init: Space, model: Space, sampler: Sampler) -> Start:
    if isinstance(sampler.support, Points):
        points = record_of(init).data.detach()
        is_far = not arrays.survives_cast(points, sampler.like.dtype)
        structure = (points - points[0] if is_far else points).to(sampler.like)
    else:
        structure = sampler.matrix_of(record_of(init))
    if model.features is None or init.features is None:
        return Start(structure, sampler.collapsed().features)
    if init.n_features != model.n_features:
        raise ValueError(
            f"init has {init.n_features} features per point but spaces have "
            f"{model.n_features}. Encode them alike, or pass init without features."
        )
    features = with_columns_of(record_of(init), record_of(model), "init", "spaces").features
    return Start(structure, None if features is None else features.to(sampler.like))


def _space(task: Task, best: Start, init: Space | None) -> Space:
    """The part that is kept is a copy of the user's own tensors, in their own types."""
    record = record_of(task.sampler.support.space(*best))
    record = replace(record, columns=record_of(task.spaces[0]).columns)
    if init is None or task.keep is None:
        return Space(record)
    given = map_tensors(lambda t: t.detach().to(record.device, copy=True), record_of(init))
    whole, features = (given, record) if task.keep == "structure" else (record, given)
    return Space(replace(whole, features=features.features, columns=features.columns))


def _all_plans(
    loss: GromovLoss, space: Space, inputs: list[Record], known: dict[int, Plans], are_dense: bool
) -> list[Tensor]:
    """Inputs without a share get a plan too, and points without weight an empty column."""

    def plan(k: int, member: Record) -> Tensor:
        if k not in known and are_dense:
            return loss.plan(space, Space(member))
        if k not in known:
            return loss.match(space, Space(member)).plan
        shape = space.size, member.size
        own, kept = known[k], without_weightless(member)[1]
        if isinstance(own, Tensor):
            return own.new_zeros(shape).index_copy(1, kept, own)
        places, mass = torch.stack([own.rows, kept[own.columns]]), own.mass.to(space.dtype)
        if are_dense:
            return mass.new_zeros(shape).index_put_(tuple(places), mass, accumulate=True)
        return torch.sparse_coo_tensor(places, mass, shape, check_invariants=True).coalesce()

    return [plan(k, member) for k, member in enumerate(inputs)]


def barycenter(
    spaces: Spaces,
    n_points: int | None = None,
    dim: int | None = None,
    *,
    loss: Loss | None = None,
    support: Literal["points", "matrix"] = "points",
    lambdas: PerItem | None = None,
    init: SpaceLike | Numbers | None = None,
    keep: Part | None = None,
    steps: int = 1000,
    restarts: int | None = None,
    optimizer: MakeOptimizer | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    callback: Callable[[int, Tensor, Tensor], object] | None = None,
) -> Barycenter:
    """The space that minimises the weighted mean of squared losses to ``spaces``.

    Under a sliced loss, as by default, the most central input is bent smoothly towards the others,
    so the mean keeps its shape and thin parts. Under another lower bound, or as a matrix, each
    entry descends freely, from several starts. Under :class:`GW` or :class:`FGW`, plans and
    support are improved in turn, and large clouds take linear memory. Under a fused loss, each
    feature is a mean of the inputs' features. A warning says if an input is better than the result.

    Args:
        spaces: a list or batch of clouds, matrices, graphs or meshes, of any sizes and weights.
        n_points: by default, the median size of the inputs with a positive ``lambdas``.
        dim: by default, the inputs' largest dimension, with 2 for a matrix. For meshes, pass 3.
        loss: any loss of this package. By default STLB, or SFTLB if the inputs have features, with
            the mean rule and ``rescale=True``. With edge features or ``keep="structure"``, the
            default is GW or FGW. ``GW(overlap=(1, t))`` may ignore a share 1 - t of each input.
        support: ``"points"`` gives a Euclidean cloud. ``"matrix"`` gives a structure matrix, which
            is symmetric, and has a zero diagonal, if all inputs do. Take it for graphs. It also
            averages their edge features.
        lambdas: a weight for each input. They are normalised for you.
        init: your own start, in place of the inputs: points, a Space, or for a matrix support a
            square matrix. The result has its weights, and without ``init`` those of the most
            central input.
        keep: ``"structure"`` or ``"features"``. That part of ``init`` comes back exactly as given.
            The structure includes the edge features.
        steps: the most steps to take. The descent stops sooner once it has converged.
        restarts: the number of random starts. By default none, or 2 in free descent without
            ``init``.
        optimizer: maps the parameters to a ``torch.optim`` optimizer, which then descends freely
            on the plain gradient. The defaults are relative to the inputs' scale.
        seed: fixes the starts and directions. None draws them from torch's generator.
        progress: show a bar. None shows one on long work, in a terminal or notebook.
        callback: ``callback(step, points, value)`` sees the best start's points, or its matrix,
            after each step.

    Example:
        >>> square = torch.tensor([[0.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, 0.0]])
        >>> mean = barycenter([square, 3 * square], seed=0)
        >>> bool(TLB()(mean.space, 2 * square) < 0.01)
        True
    """
    _check_options(loss, optimizer, callback)
    n_points = None if n_points is None else checks.integer(n_points, "n_points")
    dim = None if dim is None else checks.integer(dim, "dim")
    steps, seed = checks.integer(steps, "steps", 0), checks.seed(seed)
    restarts = None if restarts is None else checks.integer(restarts, "restarts", 0)
    as_matrix = checks.choice(support, "support", ("points", "matrix")) == "matrix"
    if as_matrix and dim is not None:
        raise ValueError(
            f"dim={dim}, but a matrix has no dimension. Leave dim out, or pass support='points'."
        )
    if keep is not None and checks.choice(keep, "keep", get_args(Part)) and init is None:
        raise ValueError(f"keep={keep!r} needs init, whose {keep} it keeps. Pass a Space as init.")

    device = init.device if isinstance(init, (Tensor, Space)) else HOST  # for arrays and graphs
    (side,) = reading.read_sides({"spaces": spaces}, None if loss is None else loss.fused, device)
    everyone = singles(side.spaces)
    ordered = labels.rows_in_order(lambdas, labels.of_rows(spaces), "lambdas", "the spaces")
    shares = {k: share for k, share in enumerate(_read_lambdas(ordered, len(everyone))) if share}
    members = [Space(without_weightless(everyone[k])[0]) for k in shares]
    like = torch.empty(0, dtype=reading.working_type(everyone), device=members[0].device)
    require_float64(like.device, "barycenter")
    own = None if init is None else _read_init(init, as_matrix, keep)
    if own is not None:
        shape = tuple(record_of(own).data.shape)
        if (n_points or shape[0], dim or shape[1]) != shape:
            raise ValueError(
                f"init has shape {shape}, but n_points={n_points} and dim={dim}. "
                "Leave those out: init decides them."
            )
        if keep is None and (n_points is None or isinstance(loss, GromovLoss)):
            own = Space(without_weightless(record_of(own))[0])
        n_points, dim = record_of(own).data.shape
        as_matrix = own.metric != "euclidean" if keep == "structure" else as_matrix
    _check_channels(everyone[0], own, as_matrix, keep)
    if loss is not None:
        loss.check_edge_features(everyone[0])
    n_points = n_points or int(np.median([member.size for member in members]))
    if dim is None and not as_matrix:
        advice.warn_if_flattened(members, dim := max(map(_dimension, everyone)))
    seed = int(torch.randint(2**32, (), device="cpu")) if seed is None else seed

    with (
        torch.inference_mode(False),
        torch.no_grad(),
        no_autocast(like.device),
        progress_bar(progress, steps, "barycenter", "step") as bar,
    ):
        form, rng = (n_points, None if as_matrix else dim), np.random.RandomState(seed)
        sampler = _sampler(members, [*shares.values()], own, form, rng, like, keep)
        task = Task(members, [*shares.values()], sampler, seed, keep, tick=lambda: bar.update(0))
        if loss is None and (keep == "structure" or everyone[0].n_channels > 1):
            loss = default_for_correspondence(task)
        n_starts = methods.n_starts(task, loss, own is not None, restarts)
        memory.require_memory_for(task, loss, n_starts, optimizer is not None)
        start = None if own is None else _start_at(own, members[0], sampler)
        if own is not None and start is not None and keep == "structure" and not own.n_features:
            start = methods.with_borrowed_features(task, loss, start)
        options = methods.Options(start, restarts, steps, optimizer)

        def report(step: int, reached: Step) -> None:
            if callback is not None:
                callback(step, sampler.support.shown(reached[1][0][0]), reached[0])
            bar.update()

        best, history, known, complaint = methods.minimised(task, loss, options, report)
        space, plans = _space(task, best, own), None
        if isinstance(loss, GromovLoss):
            are_dense = memory.returns_dense_plans(task, loss, n_starts)
            by_input = dict(zip(shares, known or [], strict=False))
            plans = _all_plans(loss, space, everyone, by_input, are_dense)
    if complaint is not None:
        complaint.warn([*shares])
    return Barycenter(space, history[-1], torch.stack(history), plans)
