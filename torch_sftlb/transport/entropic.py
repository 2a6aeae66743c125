"""Entropic transport, batched, in the log domain, on the cost's device.

POT's batched solver starts cold at the final epsilon and converges too slowly for small ones. This
one lowers epsilon in stages, and follows each Sinkhorn sweep with a Newton step on the semi-dual.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.tracing import has_values, needs_grad

BYTES_PER_ARC = 64
SHRINK = 0.2  # of epsilon, from stage to stage
STAGE_TOLERANCE = 1e-2  # misplaced mass at which a stage gives way to the next
MAX_ROUNDS = 300
MAX_CG_STEPS = 100
FIRST_DAMPING = 0.3


class Solution(NamedTuple):
    """The regularised cost (B,), the plan (B, n, m), and the dual potentials."""

    value: Tensor
    plan: Tensor
    f: Tensor
    g: Tensor


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(1, keepdim=True)


def _respond(g: Tensor, cost: Tensor, b: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor]:
    """The best row potential against ``g``, and the plan with each row scaled to sum to 1."""
    logits = torch.addcdiv((g / epsilon + b.log())[:, None], cost, epsilon[..., None], value=-1)
    peak = logits.amax(2, keepdim=True)
    # exp is very slow where it underflows, as are products of what it leaves there.
    plan = logits.sub_(peak).clamp_(min=-100).exp_()
    total = plan.sum(2, keepdim=True)
    return -epsilon * (peak + total.log())[..., 0], plan.div_(total)


def _newton_step(plan: Tensor, a: Tensor, b: Tensor, arriving: Tensor, damping: Tensor) -> Tensor:
    """Solve (Hessian + damping * diag b) step = b - arriving, roughly, by conjugate gradients."""
    diagonal = arriving + damping * b
    inverse = (b > 0) / diagonal.clamp(min=1e-300)
    residual = b - arriving
    step, direction = torch.zeros_like(b), residual * inverse
    size = _dot(residual, direction)
    goal = 1e-3 * size
    for count in range(1, MAX_CG_STEPS + 1):
        image = diagonal * direction - ((direction[:, None] @ plan.mT * a[:, None]) @ plan)[:, 0]
        curvature = _dot(direction, image)
        length = torch.where((size > goal) & (curvature > 0), size / curvature, 0)
        step, residual = step + length * direction, residual - length * image
        size, previous = _dot(residual, residual * inverse), size
        direction = residual * inverse + size / previous.clamp(min=1e-300) * direction
        if count % 5 == 0 and not (size > goal).any():
            break
    return step


def _potentials(
    cost: Tensor, a: Tensor, b: Tensor, target: float, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The optimal f and g, and the plan with rows scaled to sum to 1."""
    epsilon = _dot(a, (cost @ b[..., None])[..., 0]).mul(SHRINK).clamp(min=target)
    g, damping = torch.zeros_like(b), torch.full_like(epsilon, FIRST_DAMPING)
    f, _ = _respond(g, cost, b, epsilon)
    done = torch.zeros_like(epsilon, dtype=torch.bool)
    for _ in range(MAX_ROUNDS):
        g = torch.where(done, g, _respond(f, cost.mT, a, epsilon)[0])
        f, plan = _respond(g, cost, b, epsilon)
        arriving = (a[:, None] @ plan)[:, 0]
        error = (arriving - b).abs().sum(1, keepdim=True)
        done = ~((error > tolerance) | (epsilon > target))  # NaN is as done as it will get
        if not has_values(done) or done.all():
            return f, g, plan

        advance = (error < STAGE_TOLERANCE) & (epsilon > target)
        if not (advance | done).all():
            trial = g + epsilon * _newton_step(plan, a, b, arriving, damping * error)
            response, _ = _respond(trial, cost, b, epsilon)
            gain = _dot(a, response - f) + _dot(b, trial - g)
            better = (gain >= -1e-15 * (epsilon + _dot(a, f.abs()))) & ~(done | advance)
            f, g = torch.where(better, response, f), torch.where(better, trial, g)
            damping = torch.where(better, damping / 3, damping * 5).clamp(1e-3, 1e9)
        damping = damping.masked_fill(advance, FIRST_DAMPING)
        epsilon = torch.where(advance, (epsilon * SHRINK).clamp(min=target), epsilon)

    warnings.warn(
        f"Entropic transport has not converged at epsilon={target:g}: {float(error.max()):.1e} of "
        "the mass is misplaced. Raise epsilon, or pass epsilon=None for the exact value.",
        RuntimeWarning,
        stacklevel=2,
    )
    f, plan = _respond(g, cost, b, epsilon)
    return f, g, plan


def solve(cost: Tensor, a: Tensor, b: Tensor, epsilon: float, tolerance: float) -> Solution:
    """``min <plan, cost> + epsilon KL(plan | a x b)`` and its plan, for float64 (B, n, m) costs.

    The gradient is the converged dual's: the plan for the cost, the potentials for the weights.
    """
    with torch.no_grad():
        f, g, plan = _potentials(cost.double(), a, b, epsilon, tolerance)
        plan = plan * a[..., None] * (b > 0)[:, None]
    value = (_dot(a, f) + _dot(b, g))[:, 0]
    if needs_grad(cost):
        value = value + (plan * (cost - cost.detach())).sum((1, 2))
    return Solution(value, plan.to(cost.dtype), f, g)


def rounded(plan: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """A nearby plan with exactly these marginals (Altschuler, Weed and Rigollet, 2017)."""
    a, b, tiny = (
        a.to(plan.dtype)[..., None],
        b.to(plan.dtype)[:, None],
        torch.finfo(plan.dtype).tiny,
    )
    plan = plan * (a / plan.sum(2, keepdim=True).clamp(min=tiny)).clamp(max=1)
    plan = plan * (b / plan.sum(1, keepdim=True).clamp(min=tiny)).clamp(max=1)
    rows, columns = (a - plan.sum(2, True)).clamp(min=0), (b - plan.sum(1, True)).clamp(min=0)
    return plan + rows / rows.sum(1, keepdim=True).clamp(min=tiny) * columns
