"""What a barycenter's memory peaks at. ``tests/support/test_memory.py`` measures the estimates."""

from ..losses import Loss
from ..losses.base import CHUNK_ENTRIES
from ..losses.gromov import GromovLoss
from ..losses.sliced import SlicedLoss
from ..space import record_of
from ..support.memory import COARSEN, has_memory, require_memory
from .couplings import are_sparse, dense_bytes
from .objective import Task
from .supports import Matrix

# All of these are in multiples of a number's size.
MATRIX_ENTRY = 38  # five starts, each with its gradient and Adam's moments
HELD_ENTRY, ENTRY_AT_WORK, OWN_ENTRY = 1.5, 3.5, 5  # of the inputs' encodings, and of a start's
ARC, MAX_BUNDLED = 15, 10**7  # of pairs that are compared at once, and the most for all of them
SPARSE_POINT, SPARSE_INPUT_POINT = 1200, 100  # under GW, between large spaces


def _descent_numbers(task: Task, loss: Loss, n_starts: int) -> float:
    n, sizes = task.sampler.n_points, [space.size for space in task.spaces]
    entries = sum(m * loss.entries_per_point(m) for m in sizes)
    numbers = HELD_ENTRY * entries + ENTRY_AT_WORK * min(entries, 2 * CHUNK_ENTRIES)
    numbers += OWN_ENTRY * n_starts * n * loss.entries_per_point(n)
    if isinstance(loss, SlicedLoss):
        return numbers
    return numbers + min(ARC * n_starts * n * sum(sizes), MAX_BUNDLED)


def require_memory_for(task: Task, loss: Loss | None, n_starts: int, has_optimizer: bool) -> None:
    n, like, loss = task.sampler.n_points, task.sampler.like, task.fixed(loss)
    sizes, n_channels = [s.size for s in task.spaces], record_of(task.spaces[0]).n_channels
    numbers: float = MATRIX_ENTRY * n * n * isinstance(task.sampler.support, Matrix)
    if has_optimizer or not isinstance(loss, GromovLoss):
        numbers = n_channels * (numbers + _descent_numbers(task, loss, n_starts))
    elif are_sparse(task, loss):
        numbers = numbers / 4 + SPARSE_POINT * n + SPARSE_INPUT_POINT * sum(sizes)  # one start
    else:
        numbers = dense_bytes(loss, task, n_starts) / like.itemsize
    job = "A barycenter of {} points, for {} space(s) of up to {},"
    remedy = "Pass a smaller n_points, or fewer spaces. " + COARSEN
    require_memory(numbers * like.itemsize, like.device, job, (n, len(sizes), max(sizes)), remedy)


def returns_dense_plans(task: Task, loss: GromovLoss, n_starts: int) -> bool:
    """They are dense wherever the method for small spaces would have had the memory."""
    fits = has_memory(dense_bytes(loss, task, n_starts), task.sampler.like.device)
    return fits or not are_sparse(task, loss)
