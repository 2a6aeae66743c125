"""``barycenter``: read its arguments, choose a method, and follow it step by step."""

from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..losses import Loss
from ..losses.gromov import GromovLoss
from ..readers import arrays, labels, validation
from ..space import Record, Space, SpaceLike, Spaces, record_of, sides
from ..space.grouping import singles
from ..space.reading import read_one
from ..space.record import replace, without_weightless
from ..space.stacking import with_columns_of
from ..support import checks
from ..support.memory import COARSEN, HOST, require_memory
from ..support.precision import no_autocast, require_float64
from ..support.progress import progress_bar
from ..support.types import Numbers, PerItem
from .alternation import Alternation
from .descent import Descent, MakeOptimizer
from .objectives import Task
from .result import Barycenter
from .starts import Sampler, Start, densest_part, measure_units
from .supports import Points, matrix_like

N_RANDOM_STARTS = 2  # more escape more local optima, and slow every step
SLICED_START_STEPS = 40  # more refine this start for GW, which only needs its outline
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


def _start_at(init: Space, model: Space, sampler: Sampler) -> Start:
    structure = record_of(init).data if isinstance(sampler.support, Points) else init.distances
    if isinstance(sampler.support, Points) and not arrays.survives_cast(
        structure, sampler.like.dtype
    ):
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
    objective = task.objective(task.fixed(None))
    central = task.central_starts(objective)
    sliced = task.descent(objective, central[:1])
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
) -> Descent | Alternation:
    def with_random(starts: list[Start], default: int) -> list[Start]:
        count = restarts if restarts is not None else default * (init is None)
        return starts + [task.sampler.random() for _ in range(count)]

    own = [] if init is None else [_start_at(init, task.spaces[0], task.sampler)]
    own += task.sampler.perturbed(own[0]) if own and steps else []
    if not isinstance(loss, GromovLoss):
        objective = task.objective(task.fixed(loss))
        starts = with_random(own or task.central_starts(objective), N_RANDOM_STARTS)
        return task.descent(objective, starts, optimizer)
    starts = with_random(own or _gromov_starts(task, steps, loss.settings().overlap[1]), 0)
    if optimizer is not None:
        return task.descent(task.objective(loss), starts, optimizer)
    return Alternation(loss, task.sampler.support, task.spaces, task.shares, starts)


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

    Under a lower bound, gradient descent moves the support, and under a fused loss its features. It
    starts from the most central inputs and from random clouds at once, and returns the best. Under
    :class:`GW` or :class:`FGW`, plans and support are improved in turn, which gives clean shapes.

    Args:
        spaces: a list or batch of clouds, matrices, graphs or meshes, of any sizes and weights.
        n_points: by default, the median size of the inputs with a positive ``lambdas``.
        dim: by default, the inputs' largest dimension, with 2 for a matrix.
        loss: any loss of this package. By default STLB, or SFTLB if the inputs have features, with
            the mean rule and ``rescale=True``; on small problems, the last steps then follow the
            exact loss. ``GW(overlap=(1, t))`` may ignore a share 1 - t of each input.
        support: ``"points"`` gives a Euclidean cloud. ``"matrix"`` gives a structure matrix, which
            is symmetric, and has a zero diagonal, if all inputs do. Take it for graphs.
        lambdas: a weight for each input. They are normalised for you.
        init: your own start, in place of the inputs: points, a Space, or for a matrix support a
            square matrix.
        steps: the most steps to take. The descent stops sooner once it has converged.
        restarts: the number of random starts. By default 2, or 0 with ``init``, GW or FGW.
        optimizer: maps the parameters to a ``torch.optim`` optimizer. The default is Adam, with a
            decaying rate that is relative to the inputs' scale; GW and FGW need none.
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
    (side,) = sides.read_sides({"spaces": spaces}, None if loss is None else loss.fused, device)
    everyone = singles(side.spaces)
    ordered = labels.rows_in_order(lambdas, labels.of_rows(spaces), "lambdas", "the spaces")
    shares = {k: share for k, share in enumerate(_read_lambdas(ordered, len(everyone))) if share}
    members = [Space(without_weightless(everyone[k])[0]) for k in shares]
    like = torch.empty(0, dtype=sides.working_type(everyone), device=members[0].device)
    require_float64(like.device, "barycenter")
    own = None if init is None else _read_init(init, n_points, dim, as_matrix)
    weights = None
    if own is not None:
        if n_points is None or isinstance(loss, GromovLoss):
            own = Space(without_weightless(record_of(own))[0])
        n_points, dim = record_of(own).data.shape
        if not sides.uniform_size([record_of(own)]):
            weights = own.weights.detach().to(like.device)
    n_points = n_points or int(np.median([member.size for member in members]))
    dim = dim or max(_dimension(member) for member in everyone)
    seed = int(torch.randint(2**32, (), device="cpu")) if seed is None else seed
    if as_matrix:
        job, remedy = "A matrix of {} points", "Pass a smaller n_points. " + COARSEN
        require_memory(BYTES_PER_MATRIX_ENTRY * n_points**2, like.device, job, (n_points,), remedy)

    with torch.inference_mode(False), torch.no_grad(), no_autocast(like.device):
        form = matrix_like(members, like.dtype, weights) if as_matrix else Points(dim, weights)
        units = measure_units(members, [*shares.values()], like.dtype)
        sampler = Sampler(n_points, form, units, np.random.RandomState(seed), like)
        task = Task(members, [*shares.values()], sampler, seed)
        method = _method(task, loss, own, restarts, steps, optimizer)
        iterates: Iterator[tuple[Tensor, list[Tensor]]] = method.run()
        if loss is None and optimizer is None and isinstance(method, Descent):
            iterates = chain(iterates, task.finish(method))
        (value, best), history = method.winner(), []
        with progress_bar(progress, steps, "barycenter", "step") as bar:
            for step, (value, best) in enumerate(islice(iterates, steps)):
                history.append(value)
                if callback is not None:
                    callback(step, form.constrained(best[0][0]), value)
                bar.update()
        record = record_of(form.space(*(tensor[0] for tensor in best)))
        space = Space(replace(record, columns=record_of(members[0]).columns))
        known = {}
        if isinstance(method, Descent):
            method.warn_if_worse()
        else:
            known = dict(zip(shares, method.plans(), strict=True))
        plans = _all_plans(loss, space, everyone, known) if isinstance(loss, GromovLoss) else None
    return Barycenter(space, value, torch.stack(history or [value]), plans)
