"""Entropic transport, batched, on the cost's device.

This is Sinkhorn's algorithm (Cuturi, 2013), with epsilon lowered in stages (Schmitzer, 2019). POT's
batched solver starts cold at the final epsilon, and converges too slowly for small ones. The usual
stable form also takes an exponential in each sweep. Here a round takes one, and then works on that
plan by products with vectors: Sinkhorn sweeps while much mass is misplaced, and after that a damped
Newton step as well (Brauer et al., 2017).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.checks import warn
from ..support.precision import times_vector, vector_times
from ..support.tracing import has_values, needs_grad

BYTES_PER_ARC = 68
SHRINK = 0.2  # of epsilon, from stage to stage
STAGE_TOLERANCE = 1e-2  # misplaced mass at which a stage gives way to the next
MAX_ROUNDS = 300  # more reach a smaller epsilon, but warn later
# Sweeps in a round. More of them share one exponential, but work on an older plan.
N_SWEEPS = 12
SPARE_SWEEPS = 4  # of a symmetric problem, whose first error can exceed 1
MAX_SCALING = 1e5  # of a column in one round, so that nothing overflows
PLAIN_ROUNDS = 2  # of a stage, before Newton's method joins in
MAX_CG_STEPS, CG_STEPS_PER_CHECK = 100, 10  # each check waits for the device
FIRST_DAMPING = 0.3  # of Newton's method: more is safer and slower
# The factors on the damping after a step that gains and after one that does not, and the damping's
# limits.
EASING, STIFFENING, DAMPING_RANGE = 3, 4, (1e-3, 1e9)
CG_TOLERANCE = 1e-3  # of the first squared residual
NOISE = 4  # of a logit or a potential, in units of the last place
# Logits are clamped here, since exp and products are very slow on subnormal numbers.
LEAST_LOGIT = {torch.float32: -40, torch.float64: -100}
FLOAT32_MARGIN = 10  # times its noise: the least tolerance that float32 can meet


class Solution(NamedTuple):
    """The regularised cost (B,), the plan (B, n, m), and the dual potentials."""

    value: Tensor
    plan: Tensor
    f: Tensor
    g: Tensor


class _Problem(NamedTuple):
    cost: Tensor
    a: Tensor
    b: Tensor

    def row_potential(self, g: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor]:
        """The soft c-transform of ``g``, and the plan with each row scaled to sum to 1."""
        offsets = (g / epsilon + self.b.log())[:, None]
        logits = torch.addcmul(offsets, self.cost, -1 / epsilon[..., None])
        peak = logits.amax(2, keepdim=True)
        plan = logits.sub_(peak).clamp_(min=LEAST_LOGIT[g.dtype]).exp_()
        total = plan.sum(2, keepdim=True)
        return -epsilon * (peak + total.log())[..., 0], plan.div_(total)


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(1, keepdim=True)


def _scaled_column_sums(plan: Tensor, a: Tensor, scaling: Tensor) -> Tensor:
    """The column sums divided by their ``scaling``, once the rows are scaled back to ``a``."""
    return vector_times(a / times_vector(plan, scaling), plan)


def _sinkhorn_sweeps(plan: Tensor, a: Tensor, b: Tensor, column_sums: Tensor) -> Tensor:
    """The logarithm of the columns' scaling after some Sinkhorn sweeps."""
    for sweep in range(N_SWEEPS):
        scaling = (b / column_sums).clamp_(1 / MAX_SCALING, MAX_SCALING)
        if sweep < N_SWEEPS - 1:
            column_sums = _scaled_column_sums(plan, a, scaling)
    return scaling.log().masked_fill(b == 0, 0)


def _newton_step(
    plan: Tensor, a: Tensor, b: Tensor, column_sums: Tensor, damping: Tensor
) -> Tensor:
    """Solve (Hessian + damping * diag b) step = b - column_sums by a few conjugate gradients."""
    diagonal, tiny = column_sums + damping * b, torch.finfo(b.dtype).tiny
    # Precondition by the Hessian's diagonal, which for an outlier is far below its mass.
    own = (column_sums - vector_times(a, plan.square())).clamp(min=0) + damping * b
    inverse = (b > 0) / own.clamp(min=tiny)
    residual = b - column_sums
    step, direction = torch.zeros_like(b), residual * inverse
    size = _dot(residual, direction)
    goal = CG_TOLERANCE * size
    for count in range(1, MAX_CG_STEPS + 1):
        image = diagonal * direction - vector_times(times_vector(plan, direction) * a, plan)
        curvature = _dot(direction, image)
        length = torch.where((size > goal) & (curvature > 0), size / curvature, 0)
        step, residual = step + length * direction, residual - length * image
        size, previous = _dot(residual, residual * inverse), size
        direction = residual * inverse + size / previous.clamp(min=tiny) * direction
        if count % CG_STEPS_PER_CHECK == 0 and not (size > goal).any():
            break
    return step


def _converge(
    problem: _Problem, g: Tensor, epsilon: Tensor, target: float, tolerance: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From g at ``epsilon``: f, g, the plan with rows that sum to 1, and the misplaced mass."""
    _, a, b = problem
    damping, age = torch.full_like(epsilon, FIRST_DAMPING), torch.zeros_like(epsilon)
    final, noise = torch.full_like(epsilon, target), NOISE * torch.finfo(g.dtype).eps
    f, plan = problem.row_potential(g, epsilon)
    for _ in range(MAX_ROUNDS):
        column_sums = vector_times(a, plan)
        error = (column_sums - b).abs().sum(1, keepdim=True)
        done = ~((error > tolerance) | (epsilon > final))  # NaN counts as done
        slow = (age >= PLAIN_ROUNDS) & ~done
        if not has_values(done):
            break
        all_done, any_slow = torch.stack([done.all(), slow.any()]).tolist()
        if all_done:
            break
        if any_slow:
            trial = g + epsilon * _newton_step(plan, a, b, column_sums, damping * error)
            response, other = problem.row_potential(trial, epsilon)
            gain = _dot(a, response - f) + _dot(b, trial - g)
            # A step is kept only if the dual rises. Otherwise the next is damped more.
            better = slow & (gain >= -noise * (epsilon + _dot(a, f.abs())))
            g, plan = torch.where(better, trial, g), torch.where(better[..., None], other, plan)
            damping = torch.where(better, damping / EASING, damping * (1 + STIFFENING * slow))
            damping = damping.clamp(*DAMPING_RANGE)
            column_sums = vector_times(a, plan)
        shift = _sinkhorn_sweeps(plan, a, b, column_sums).masked_fill(done, 0)
        left = shift.exp() * _scaled_column_sums(plan, a, shift.exp()) - b
        # Each member moves on to a smaller epsilon by itself, once its stage is nearly solved.
        advance = (left.abs().sum(1, True) < max(STAGE_TOLERANCE, tolerance)) & (epsilon > final)
        g, age = g + epsilon * shift, (age + 1).masked_fill(advance, 0)
        damping = damping.masked_fill(advance, FIRST_DAMPING)
        epsilon = torch.where(advance, torch.maximum(epsilon * SHRINK, final), epsilon)
        f, plan = problem.row_potential(g, epsilon)
    return f, g, plan, error.masked_fill(done, 0)


def _symmetric_potential(problem: _Problem, epsilon: float, tolerance: float) -> Tensor:
    """The potential of a cloud against itself.

    Each averaged sweep at least halves the error, so no stages are needed.
    """
    kernel = (problem.cost * (-1 / epsilon)).clamp_(min=LEAST_LOGIT[problem.a.dtype]).exp_()
    scaling = torch.ones_like(problem.a)
    for _ in range(SPARE_SWEEPS - int(math.log2(tolerance))):
        scaling = (scaling / vector_times(problem.a * scaling, kernel)).sqrt()
    return epsilon * scaling.log()


def _float32_meets(tolerance: float, typical: Tensor, epsilon: float) -> bool:
    """Whether float32 can meet the tolerance.

    A plan is only as exact as its logits, which grow as epsilon shrinks.
    """
    noise = NOISE * torch.finfo(torch.float32).eps
    if tolerance < FLOAT32_MARGIN * noise or not has_values(typical):
        return tolerance >= FLOAT32_MARGIN * noise
    return noise * float(typical.max()) / epsilon <= tolerance


def solve(
    cost: Tensor,
    a: Tensor,
    b: Tensor,
    epsilon: float,
    tolerance: float,
    *,
    allow_float32: bool = False,
    symmetric: bool = False,
) -> Solution:
    """``min <plan, cost> + epsilon KL(plan | a x b)``, for (B, n, m) costs.

    It stops once at most ``tolerance`` of the mass is misplaced, and takes float32 only if that can
    be met. The gradient is the dual's: the plan for the cost, and the potentials for the weights.
    """
    with torch.no_grad():
        typical = _dot(a, times_vector(cost, b.to(cost.dtype)))
        allow_float32 = allow_float32 and _float32_meets(tolerance, typical, epsilon)
        problem = _Problem(*(t.float() if allow_float32 else t.double() for t in (cost, a, b)))
        g, stage = torch.zeros_like(problem.b), (SHRINK * typical).to(problem.b).clamp(min=epsilon)
        if symmetric:
            g, stage = _symmetric_potential(problem, epsilon, tolerance), stage.fill_(epsilon)
        f, g, plan, error = _converge(problem, g, stage, epsilon, tolerance)
        if has_values(error) and (worst := float(error.max())) > 0:
            warn(
                f"Entropic transport has not converged at epsilon={epsilon:g}: {worst:.1e} of the "
                "mass is misplaced. Raise epsilon, or pass epsilon=None for the exact value.",
                RuntimeWarning,
            )
        plan = plan.mul_(problem.a[..., None])
        if not has_values(b) or not b.all():
            # A weightless column's potential is the soft c-transform of the rows'.
            back = _Problem(problem.cost.mT, problem.b, problem.a)
            g = torch.where(b > 0, g, back.row_potential(f, torch.full_like(stage, epsilon))[0])
            plan = plan.mul_((b > 0)[:, None])
    value = (_dot(a, f) + _dot(b, g))[:, 0]
    if needs_grad(cost):
        value = value + (plan * (cost - cost.detach())).sum((1, 2))
    return Solution(value, plan, f, g)


def rounded(plan: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """A nearby plan with exactly these marginals (Altschuler, Weed and Rigollet, 2017)."""
    a, b = a.to(plan.dtype)[..., None], b.to(plan.dtype)[:, None]
    tiny = torch.finfo(plan.dtype).tiny
    plan = plan * (a / plan.sum(2, keepdim=True).clamp(min=tiny)).clamp(max=1)
    plan = plan * (b / plan.sum(1, keepdim=True).clamp(min=tiny)).clamp(max=1)
    rows, columns = (a - plan.sum(2, True)).clamp(min=0), (b - plan.sum(1, True)).clamp(min=0)
    return plan + rows / rows.sum(1, keepdim=True).clamp(min=tiny) * columns
