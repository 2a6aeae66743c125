"""What steps and jobs cost a card, counted on the stand-in. As a script, it prints them in JSON."""

import json
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import pretend
from card.standing_in import HAS_TRITON, with_triton
from recipes import plain_torch
from torch_sftlb import GW, SFTLB, STLB, TLB, Space

SIZE = 9  # a step's counts do not depend on it, and the interpreter is slow


class Case(NamedTuple):
    """``prepare`` gives the call that is counted. The others are the most that it may take."""

    prepare: Callable
    launches: int | None = None
    syncs: int | None = None
    float64: float | None = None
    peak: float | None = None


def cloud(*shape):
    return torch.randn(shape).to("pretend")


def weights(*shape):
    return (torch.rand(shape) + 0.5).to("pretend")


def step(loss, side=lambda points: points, dim=3, count=2, n=SIZE, both=False):
    """Forward and backward, with the spaces built on the way. x is trained, or ``both`` are."""
    x, y = cloud(count, n, dim).requires_grad_(), cloud(count, n, 3).requires_grad_(both)
    return lambda: torch.autograd.grad(loss(side(x), side(y)), (x, y)[: 1 + both])


def sliced_step(side=lambda points: points, *, kind=STLB, options=None, **sizes):
    return step(kind(backend="triton", **options or {}), side, **sizes)


def spaces(**options):
    return partial(Space.from_points, **options)


def fused_step(**sizes):
    features = cloud(sizes.get("count", 2), SIZE, 2)
    return sliced_step(spaces(features=features), kind=SFTLB, **sizes)


STEPS = {
    "plain torch": Case(lambda **k: step(plain_torch, n=128, **k)),
    "`STLB()` on clouds": Case(sliced_step, 45, 1),
    "`SFTLB()`": Case(fused_step, 55, 2),
    "64 dimensions against 3": Case(partial(sliced_step, dim=64), 70, 1),
    '`quadrature="mean"`': Case(partial(sliced_step, options={"quadrature": "mean"}), 70, 1),
    "weights": Case(lambda **k: sliced_step(spaces(weights=weights(SIZE)), **k), 130, 2),
    "`validate=False`, NumPy weights": Case(
        lambda **k: sliced_step(spaces(weights=np.arange(1, SIZE + 1), validate=False), **k), 130, 0
    ),
    "`validate=False`, CPU projections": Case(
        partial(sliced_step, spaces(validate=False), options={"projections": torch.eye(10)}), 45, 0
    ),
}


def clouds(count, low, high):
    return [cloud(n, 3) for n in torch.randint(low, high + 1, (count,)).tolist()]


def weighted(n, is_trained=False):
    return Space.from_points(cloud(n, 3).requires_grad_(is_trained), weights=weights(n))


def trained(loss, x, y):
    return lambda: loss(x, y).backward()


JOBS = {
    "`STLB()` on two lists of 32 clouds": Case(
        lambda: partial(STLB(), clouds(32, 20, 60), clouds(32, 20, 60)), syncs=1
    ),
    "`STLB.pairwise`, 200 clouds of 50 to 300 points": Case(
        lambda: partial(STLB().pairwise, clouds(200, 50, 300)), 1500, 4
    ),
    "`STLB.pairwise`, 20 weighted clouds of 100": Case(
        lambda: partial(STLB().pairwise, [weighted(100) for _ in range(20)]),
        float64=10e6,
        peak=100e6,
    ),
    "`TLB.pairwise`, 30 clouds of 8 to 30": Case(
        lambda: partial(TLB().pairwise, clouds(30, 8, 30)), 800, 2
    ),
    "`GW.pairwise`, the same": Case(lambda: partial(GW().pairwise, clouds(30, 8, 30)), 800, 2),
    "`GW(epsilon=0.1)` on 20 points, with backward": Case(
        lambda: trained(GW(epsilon=0.1), cloud(20, 3).requires_grad_(), cloud(20, 3)), 800, 4
    ),
    "weighted `TLB` on 256 points, with backward": Case(
        lambda: trained(TLB(), weighted(256, True), weighted(256)), float64=30e6, peak=60e6
    ),
}


def counted(call):
    call()  # makes the constants, and passes the self-check
    with pretend.counting() as counts:
        call()
    return counts


def main():
    def measured(case, **sizes):
        torch.manual_seed(0)
        return counted(case.prepare(**sizes))

    steps, jobs, count = {}, {}, 1 if "--quick" in sys.argv else None
    with with_triton() if HAS_TRITON else nullcontext():
        for name, case in list(STEPS.items())[: count if HAS_TRITON else 0]:
            one, both = (measured(case, both=both) for both in (False, True))
            steps[name] = one.launches, both.launches, one.syncs
    for name, case in list(JOBS.items())[:count]:
        counts = measured(case)
        jobs[name] = counts.launches, counts.syncs, counts.float64, counts.peak
    print(json.dumps([steps, jobs]))


if __name__ == "__main__":
    main()
