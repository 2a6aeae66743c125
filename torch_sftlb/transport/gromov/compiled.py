"""Hand small float64 pairs on the host to the compiled search. Importing this loads Numba."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...kernels.cpu.transport import gromov
from ..line import NEGLIGIBLE_MASS
from .costs import Network, Settings
from .outlines import N_QUANTILES, Sketch
from .steps import TO_CONVERGENCE, Found, StoppingRule


def _arrays(side: Network, *more: Tensor) -> tuple[Tensor | None, ...]:
    return side.matrix, side.full_weights(), side.features, *more


def _run(
    jobs: list[gromov.Job],
    settings: Settings,
    starts: int,
    n_flips: int,
    screening: StoppingRule,
    finish: StoppingRule,
) -> list[Found]:
    options = gromov.Options(
        alpha=float(settings.alpha),
        overlap=settings.overlap,
        negligible=NEGLIGIBLE_MASS,
        n_quantiles=N_QUANTILES + 1,
        starts=starts,
        n_flips=n_flips,
        screening=(screening.n_steps, screening.tolerance),
        finish=(finish.n_steps, finish.tolerance),
    )
    results = zip(jobs, gromov.search(jobs, options), strict=True)
    return [Found(torch.from_numpy(job.plans), torch.from_numpy(costs)) for job, costs in results]


def follow(
    x: Network,
    y: Network,
    asymmetric: bool,
    plans: Tensor,
    settings: Settings,
    rule: StoppingRule,
    are_plans: bool,
) -> Found:
    """As ``search.follow``."""
    job = gromov.Job(_arrays(x), _arrays(y), asymmetric, plans.numpy().copy())
    return _run(
        [job], settings, gromov.GIVEN_PLANS if are_plans else gromov.GIVEN_COSTS, 0, rule, rule
    )[0]


def from_basic_starts(
    batches: Sequence[tuple[Sketch, Sketch, bool]],
    settings: Settings,
    n_flips: int,
    screening: StoppingRule,
) -> list[Found]:
    """As ``search.from_basic_starts``, for all batches in one call."""
    jobs = []
    for x, y, asymmetric in batches:
        plans = np.empty((len(x.axes), 1, x.axes.shape[2], y.axes.shape[2]))
        jobs.append(gromov.Job(_arrays(*x), _arrays(*y), asymmetric, plans))
    return _run(jobs, settings, gromov.BASIC_STARTS, n_flips, screening, TO_CONVERGENCE)
