"""``barycenter``: read its arguments, choose a method, and run it step by step."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..losses import Loss
from ..losses.gromov import GromovLoss
from ..losses.sliced import SlicedLoss
from ..readers import arrays, labels, validation
from ..space import Record, Space, SpaceLike, Spaces, reading, record_of
from ..space.reading import read_one
from ..space.record import replace, without_weightless
from ..space.stacking import singles, with_columns_of
from ..support import checks
from ..support.checks import progress_bar
from ..support.memory import COARSEN, HOST, require_memory
from ..support.precision import no_autocast, require_float64
from ..support.types import Numbers, PerItem
from .alternation import Alternation, require_memory_for
from .descent import Descent, MakeOptimizer, Objective, Task
from .result import Barycenter
from .smooth import SmoothDescent
from .starts import (
    Points,
    Sampler,
    Start,
    densest_part,
    matrix_like,
    measure_units,
    misfit,
    stacked,
)

# Free descent takes so many starts. More escape more local optima, and slow every step.
N_INPUT_STARTS, N_RANDOM_STARTS = 3, 2
SLICED_START_STEPS = 40  # more refine this start for GW, which only needs its rough form
N_TESTED, BAD_FIT, BETTER_FIT = 3, 0.04, 0.8  # inputs; their error; that in one more dimension
BYTES_PER_MATRIX_ENTRY = 200  # five starts, each with its gradient and Adam's moments


def _read_lambdas(lambdas: Numbers | None, count: int) -> list[float]:
    shares = np.ones(count) if lambdas is None else arrays.as_array(lambdas, "lambdas")
    if shares.shape != (count,):
        raise ValueError(
            f"lambdas has shape {shares.shape}, but there are {count} spaces. Give one each."
        )
    shares = shares.astype(float)
    validation.weights_are_equal(torch.from_numpy(shares), "lambdas")
    return (shares / shares.sum()).tolist()


def _read_init(
    init: SpaceLike | Numbers, n_points: int | None, dim: int | None, as_matrix: bool
) -> Space:
    shape = tuple(getattr(init, "shape", ()))
    is_square = as_matrix and len(shape) == 2 and shape[0] == shape[1]
    space = Space.from_distances(init) if is_square else Space(read_one(init, "init"))  # type: ignore[arg-type]
    if space.is_batch or not (as_matrix or space.metric == "euclidean"):
        raise ValueError(
            "init must be one Euclidean cloud: (n, dim) points, or such a Space. "
            "With support='matrix' it can be any one space."
        )
    shape = tuple(record_of(space).data.shape)
    if (n_points or shape[0], dim or shape[1]) != shape:
        raise ValueError(
            f"init has shape {shape}, but n_points={n_points} and dim={dim}. "
            "Leave those out: init decides them."
        )
    return space


def _dimension(space: Record) -> int:
    """Of the points, or of the cloud that a matrix was coarsened from; otherwise 2."""
    return space.data.shape[-1] if space.metric else space.dim or 2


def _warn_if_flattened(members: list[Space], dim: int) -> None:
    """A cycle's hops fit no dimension. Only where one more would help is this one at fault."""
    matrices = [one for one in members if one.metric is None and record_of(one).dim is None]
    for member in matrices[:: max(1, len(matrices) // N_TESTED)]:
        error = misfit(member, dim)
        if error > BAD_FIT and misfit(member, dim + 1) < BETTER_FIT * error:
            checks.warn(
                f"dim was not given, so the barycenter has {dim} dimensions, where the inputs' "
                f"distances are {error:.0%} off. For meshes pass dim=3 or more, and for graphs "
                f"support='matrix'. If so flat a mean was meant, pass dim={dim}."
            )
            return


def _start_at(init: Space, model: Space, sampler: Sampler) -> Start:
    is_cloud = isinstance(sampler.support, Points)
    structure = record_of(init).data if is_cloud else init.distances
    if is_cloud and not arrays.survives_cast(structure, sampler.like.dtype):
        structure = structure - structure[0]
    structure = sampler.support.constrained(structure.to(sampler.like))
    if model.features is None or init.features is None:
        return Start(structure, sampler.collapsed().features)
    if init.n_features != model.n_features:
        raise ValueError(
            f"init has {init.n_features} features per point but spaces have "
            f"{model.n_features}. Encode them alike, or pass init without features."
        )
    features = with_columns_of(record_of(init), record_of(model), "init", "spaces").features
    return Start(structure, None if features is None else features.to(sampler.like))


def _gromov_starts(task: Task, steps: int, share: float) -> list[Start]:
    """The central inputs, and a rough barycenter, both under the cheap default loss."""
    if share < 1:  # outliers in a start would stay, since all of the barycenter takes part
        task = task._replace(spaces=[densest_part(space, share) for space in task.spaces])
    objective = Objective(task, None)
    central = task.central_starts(objective, N_INPUT_STARTS)
    sliced = task.descent(objective, stacked(central[:1]))
    for _ in islice(sliced.run(), min(steps, SLICED_START_STEPS)):
        pass
    return [*central, Start(*(tensor[0] for tensor in sliced.winner()[1]))]


def _method(
    task: Task,
    loss: Loss | None,
    init: Space | None,
    restarts: int | None,
    steps: int,
    optimizer: MakeOptimizer | None,
) -> SmoothDescent | Descent | Alternation:
    def with_random(starts: list[Start], default: int) -> list[Start]:
        count = restarts if restarts is not None else default * (init is None)
        return starts + [task.sampler.random() for _ in range(count)]

    own = [] if init is None else [_start_at(init, task.spaces[0], task.sampler)]
    own += task.sampler.perturbed(own[0]) if own and steps else []
    if not isinstance(loss, GromovLoss):
        objective = Objective(task, loss)
        is_cloud = isinstance(task.sampler.support, Points)
        if is_cloud and isinstance(objective.loss, SlicedLoss) and optimizer is None:
            return SmoothDescent(task, objective, own, with_random([], 0))
        starts = own or task.central_starts(objective, N_INPUT_STARTS)
        return task.descent(objective, stacked(with_random(starts, N_RANDOM_STARTS)), optimizer)
    if optimizer is None:
        n_starts = len(own) or min(len(task.spaces), N_INPUT_STARTS) + 1
        require_memory_for(loss, task, n_starts + (restarts or 0))
    starts = with_random(own or _gromov_starts(task, steps, loss.settings().overlap[1]), 0)
    if optimizer is not None:
        return task.descent(Objective(task, loss), stacked(starts), optimizer)
    return Alternation(loss, task, starts)


def _all_plans(
    loss: GromovLoss, space: Space, inputs: list[Record], known: dict[int, Tensor]
) -> list[Tensor]:
    """Inputs without a share get a plan too, and points without weight an empty column."""

    def plan(k: int, member: Record) -> Tensor:
        if k not in known:
            return loss.plan(space, Space(member))
        kept = without_weightless(member)[1]
        return known[k].new_zeros(space.size, member.size).index_copy(1, kept, known[k])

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
    support are improved in turn. A fused loss moves the features too.

    Args:
        spaces: a list or batch of clouds, matrices, graphs or meshes, of any sizes and weights.
        n_points: by default, the median size of the inputs with a positive ``lambdas``.
        dim: by default, the inputs' largest dimension, with 2 for a matrix. For meshes, pass 3.
        loss: any loss of this package. By default STLB, or SFTLB if the inputs have features, with
            the mean rule and ``rescale=True``. ``GW(overlap=(1, t))`` may ignore a share 1 - t of
            each input.
        support: ``"points"`` gives a Euclidean cloud. ``"matrix"`` gives a structure matrix, which
            is symmetric, and has a zero diagonal, if all inputs do. Take it for graphs.
        lambdas: a weight for each input. They are normalised for you.
        init: your own start, in place of the inputs: points, a Space, or for a matrix support a
            square matrix.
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
    n_points = None if n_points is None else checks.integer(n_points, "n_points")
    dim = None if dim is None else checks.integer(dim, "dim")
    steps, seed = checks.integer(steps, "steps", 0), checks.seed(seed)
    restarts = None if restarts is None else checks.integer(restarts, "restarts", 0)
    as_matrix = checks.choice(support, "support", ("points", "matrix")) == "matrix"
    if as_matrix and dim is not None:
        raise ValueError(
            f"dim={dim}, but a matrix has no dimension. Leave dim out, or pass support='points'."
        )

    device = init.device if isinstance(init, (Tensor, Space)) else HOST  # for arrays and graphs
    (side,) = reading.read_sides({"spaces": spaces}, None if loss is None else loss.fused, device)
    everyone = singles(side.spaces)
    if everyone[0].n_channels > 1 or (isinstance(init, Space) and init.edge_features is not None):
        raise ValueError("barycenter cannot average edge features. Build the spaces without them.")
    ordered = labels.rows_in_order(lambdas, labels.of_rows(spaces), "lambdas", "the spaces")
    shares = {k: share for k, share in enumerate(_read_lambdas(ordered, len(everyone))) if share}
    members = [Space(without_weightless(everyone[k])[0]) for k in shares]
    like = torch.empty(0, dtype=reading.working_type(everyone), device=members[0].device)
    require_float64(like.device, "barycenter")
    own = None if init is None else _read_init(init, n_points, dim, as_matrix)
    weights = None
    if own is not None:
        if n_points is None or isinstance(loss, GromovLoss):
            own = Space(without_weightless(record_of(own))[0])
        n_points, dim = record_of(own).data.shape
        if not reading.uniform_size([record_of(own)]):
            weights = own.weights.detach().to(like.device)
    n_points = n_points or int(np.median([member.size for member in members]))
    is_dim_guessed = dim is None and not as_matrix
    dim = dim or max(_dimension(member) for member in everyone)
    seed = int(torch.randint(2**32, (), device="cpu")) if seed is None else seed
    if as_matrix or isinstance(loss, GromovLoss):  # whose plans are dense
        job, remedy = "A matrix of {} points", "Pass a smaller n_points. " + COARSEN
        require_memory(BYTES_PER_MATRIX_ENTRY * n_points**2, like.device, job, (n_points,), remedy)

    with torch.inference_mode(False), torch.no_grad(), no_autocast(like.device):
        form = matrix_like(members, like.dtype, weights) if as_matrix else Points(dim, weights)
        units = measure_units(members, [*shares.values()], like.dtype)
        sampler = Sampler(n_points, form, units, np.random.RandomState(seed), like)
        task = Task(members, [*shares.values()], sampler, seed)
        method = _method(task, loss, own, restarts, steps, optimizer)
        if is_dim_guessed:
            _warn_if_flattened(members, dim)
        (value, best), history = method.winner(), []
        with progress_bar(progress, steps, "barycenter", "step") as bar:
            for step, (value, best) in enumerate(islice(method.run(), steps)):
                history.append(value)
                if callback is not None:
                    callback(step, form.constrained(best[0][0]), value)
                bar.update()
        record = record_of(form.space(*(tensor[0] for tensor in best)))
        space = Space(replace(record, columns=record_of(members[0]).columns))
        known = {}
        if isinstance(method, Descent):
            method.warn_if_worse()
        elif isinstance(method, SmoothDescent) and method.index is not None:
            history[-1:] = [value := method.objective(*best)[0]]  # of all points, not of a sample
        elif isinstance(method, Alternation):
            known = dict(zip(shares, method.plans(), strict=True))
        plans = _all_plans(loss, space, everyone, known) if isinstance(loss, GromovLoss) else None
    return Barycenter(space, value, torch.stack(history or [value]), plans)
