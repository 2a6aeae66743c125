"""Barycenters: against the best input on the 2D shapes, and against the paper's recipe and POT."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ot
import torch
from torch import Tensor

import public_data
import recipes
from common import duration, options, progress, table, timed
from torch_sftlb import STLB, TLB, Space, barycenter
from torch_sftlb.starts import classical_scaling

CLASSES = ["bone", "goblet", "star", "horseshoe"]


def quality_rows(args: Any) -> Iterator[list[str]]:
    spaces, labels = public_data.shapes_2d(args.data).placed(args.device)
    rng, exact = np.random.default_rng(0), TLB(squared=True)
    for label in np.unique(labels):
        members, ratios = np.flatnonzero(labels == label), []
        sets = [
            *members[:20].reshape(-1, 5 - args.quick),
            *(rng.permutation(members)[:5] for _ in range(6)),
        ]
        for chosen in progress(sets[:1] if args.quick else sets, CLASSES[label]):
            xs = [spaces[k] for k in chosen]
            result = barycenter(xs, seed=0, steps=5 if args.quick else 1000)
            ratios.append(float(exact(result.space, xs) / exact.pairwise(xs).mean(1).min()))
        yield [CLASSES[label], f"{len(ratios)}", f"{np.median(ratios):.3f}", f"{max(ratios):.3f}"]


def upsampled(cloud: Tensor, n: int) -> Tensor:
    """Copies of each point, spread over about half the gap to its neighbour."""
    gap = torch.cdist(cloud, cloud).sort().values[:, 1].mean()
    copies = cloud[torch.arange(n, device=cloud.device) % len(cloud)]
    return copies + gap / 2 * torch.randn_like(copies)


def recipe(xs: list[Tensor], steps: int) -> list[Tensor]:
    """Plain descent with step 0.1 from three random starts.

    The gradient is multiplied by n, as for a Wasserstein flow, and the loss is rescaled by r, so
    that this step moves the points at all.
    """
    n, results = len(xs[0]), []
    for _ in range(3):
        points = (xs[0].std() * torch.randn_like(xs[0])).requires_grad_()
        for _ in progress(range(steps), "recipe"):
            pairs = ([recipes.lift(torch.cdist(c, c), r=None) for c in (points, x)] for x in xs)
            value = sum(n * recipes.sliced(u, v, n) ** 2 for u, v in pairs) / len(xs)
            (gradient,) = torch.autograd.grad(value, points)
            points.data -= 0.1 * n * gradient
        results.append(points.detach())
    return results


def matrices_of(xs: list[Tensor]) -> list[Any]:
    return [Space.from_points(x.cpu().double()).distances.numpy() for x in xs]


def pot(xs: list[Tensor]) -> list[Tensor]:
    matrix = ot.gromov.gromov_barycenters(len(xs[0]), matrices_of(xs), max_iter=20, random_state=0)
    return [classical_scaling(torch.from_numpy(matrix), 2).to(xs[0])]


def speed_rows(args: Any) -> Iterator[list[str]]:
    n, steps = (24, 3) if args.quick else (500, 1000)
    shapes = public_data.shapes_2d(args.data).placed(args.device, torch.float32).spaces
    xs = [upsampled(space.points, n) for space in shapes[len(shapes) // 4 :][:5]]  # goblets
    judge = STLB(n, 4 * n, rescale=True, squared=True, seed=1)

    def ours(loss: STLB | None) -> list[Tensor]:
        return [barycenter(xs, loss=loss, steps=steps, seed=0).points]

    methods = {
        "best input": lambda: xs,
        "`barycenter`, r = L = n": lambda: ours(STLB(n, n, rescale=True)),
        "`barycenter`, defaults": lambda: ours(None),
        "POT's GW, 20 iterations, classical scaling": lambda: pot(xs),
        "the paper's recipe": lambda: recipe(xs, steps),
    }
    barycenter(xs, steps=1, loss=STLB(n, n)), barycenter(xs, steps=1)  # load the kernels
    for name, method in methods.items():
        seconds, clouds = timed(method, args.device)
        best = min(clouds, key=lambda cloud: float(judge(cloud, xs)))
        own, *others = matrices_of([best, *xs])
        gw = np.mean([ot.gromov_wasserstein2(own, other) for other in others])
        values = judge(best, xs), TLB(squared=True)(best, xs), gw
        yield [name, duration(seconds), *(f"{value:.3g}" for value in values)]


def main() -> None:
    args = options(__doc__, parts=["quality", "speed"], data=True)
    if "quality" in args.only:
        header = ["class", "sets of five", "median", "worst"]
        table("Mean exact TLB² over the best input's", header, quality_rows(args))
    if "speed" in args.only:
        header = ["method", "time", "mean STLB²", "mean TLB²", "mean GW²"]
        table("Five goblets of n = 500 points", header, speed_rows(args))


if __name__ == "__main__":
    main()
