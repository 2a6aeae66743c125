"""Mirror descent, whose plans stay soft for long, and so withstand noise that traps Frank-Wolfe.

It is the proximal point method of Xu et al. (2019), with a step that is relative to the gradient.
Its last plan is only a start, since it is dense and misses its marginals a little.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...support.memory import map_tensors
from ...support.precision import matmul, vector_times
from .problem import Objective

N_STEPS, N_SINKHORN_ROUNDS = 40, 5  # more withstand more noise, and take longer
STEPS_PER_STAGE = 10  # of a progress bar
# The lengths of the first and the last step, in deviations of the gradient. Long early steps fail
# on hubs.
STEP_LENGTHS = 0.3, 0.7
# Smaller numbers than these do not matter, but would slow down float32 products.
LEAST_LOGIT, LEAST_MASS = -40, 1e-25
# A point of a known pair starts by sending this share of its weight to all other points.
UNSEEDED = 1e-9


def product_plan(objective: Objective, pairs: Tensor | None = None) -> Tensor:
    """The product (n, m) of one pair's weights, where known ``pairs`` keep to their partners."""
    (a,), (b,) = objective.a, objective.b
    if pairs is None:
        return torch.outer(a, b)
    i, j = pairs.to(a.device).T
    plan = torch.outer(*(w.index_put((k,), UNSEEDED * w[k]) for w, k in ((a, i), (b, j))))
    return (plan / plan.sum()).index_put((i, j), torch.minimum(a[i], b[j]))


def sharpened(objective: Objective, start: Tensor, advance: Callable[[], object]) -> Tensor:
    """From a plan (n, m) without zeros to a much sharper one (1, n, m), in float32."""
    scale = objective.left.abs().amax().clamp(min=1e-150)
    linear = None if objective.linear is None else objective.linear / scale / scale
    left, right = objective.left / scale, objective.right / scale  # so that float32 holds them
    objective = map_tensors(Tensor.float, objective._replace(left=left, right=right, linear=linear))
    a, b, plan = objective.a[..., None], objective.b[:, None], start[None].float()
    logits = plan.log()
    for count, step in enumerate(np.linspace(*STEP_LENGTHS, N_STEPS).tolist(), 1):
        gradient = objective.gradient(plan)
        # Offsets of rows and columns change no plan, and must not set the step's length.
        gradient -= matmul(gradient, b.mT)
        gradient -= matmul(a.mT, gradient)
        logits.addcdiv_(gradient, gradient.std().nan_to_num().clamp(min=1e-30), value=-step)
        logits -= logits.amax(2, keepdim=True)
        plan, columns = logits.clamp(min=LEAST_LOGIT).exp_(), torch.ones_like(b)
        # A few rounds are enough, since the columns' scaling carries over to the next step.
        for _ in range(N_SINKHORN_ROUNDS):
            rows = a / vector_times(columns[0], plan.mT)[..., None]
            columns = b / vector_times(rows[..., 0], plan)
        logits += columns.log()
        plan.mul_(rows).mul_(columns).clamp_(min=LEAST_MASS)
        if count % STEPS_PER_STAGE == 0:
            advance()
    return plan
