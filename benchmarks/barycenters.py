"""Barycenters: against the best input on the 2D shapes, and against the paper's recipe and POT."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import ot
import torch
from torch import Tensor

import public_data
import recipes
from common import duration, options, progress, table, timed
from torch_sftlb import STLB, TLB, Space, barycenter
from torch_sftlb.barycenter.starts import classical_scaling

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


def recipe_objective(points: Tensor, xs: list[Tensor]) -> Tensor:
    n = len(points)
    pairs = ([recipes.lift(torch.cdist(c, c), r=None) for c in (points, x)] for x in xs)
    return sum(n * recipes.sliced(u, v, n) ** 2 for u, v in pairs) / len(xs)


def descend(objective: Any, xs: list[Tensor], steps: int) -> list[Tensor]:
    """Plain descent with step 0.1 from three random starts.

    The objective is rescaled by r and its gradient multiplied by n, as for a Wasserstein flow.
    Without that, this step would hardly move the points.
    """
    results = []
    for _ in range(3):
        points = (xs[0].std() * torch.randn_like(xs[0])).requires_grad_()
        for _ in progress(range(steps), "recipe"):
            (gradient,) = torch.autograd.grad(objective(points, xs), points)
            points.data -= 0.1 * len(points) * gradient
        results.append(points.detach())
    return results


def recipe(xs: list[Tensor], steps: int, args: Any) -> tuple[float, list[Tensor]]:
    """The whole recipe takes most of an hour on a CPU, and all its steps cost the same.

    So by default a sample of steps gives its time, and the same descent on our own implementation
    of the same random objective gives its result.
    """
    timed_steps = steps if args.whole_recipe or args.quick else 10
    seconds, clouds = timed(lambda: descend(recipe_objective, xs, timed_steps), args.device)
    if timed_steps < steps:
        n = len(xs[0])
        clouds = descend(STLB(n, n, projections="iid", rescale=True, squared=True), xs, steps)
    return seconds * steps / timed_steps, clouds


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
    }
    barycenter(xs, steps=1, loss=STLB(n, n)), barycenter(xs, steps=1)  # load the kernels
    runs = {name: partial(timed, method, args.device) for name, method in methods.items()}
    runs["the paper's recipe"] = partial(recipe, xs, steps, args)
    for name, run in runs.items():
        seconds, clouds = run()
        best = min(clouds, key=lambda cloud: float(judge(cloud, xs)))
        own, *others = matrices_of([best, *xs])
        gw = np.mean([ot.gromov_wasserstein2(own, other) for other in others])
        values = judge(best, xs), TLB(squared=True)(best, xs), gw
        yield [name, duration(seconds), *(f"{value:.3g}" for value in values)]


def main() -> None:
    flags = {"--whole-recipe": "run every step of the recipe with torch.sort and POT"}
    args = options(__doc__, parts=["quality", "speed"], data=True, flags=flags)
    if "quality" in args.only:
        header = ["class", "sets of five", "median", "worst"]
        table("Mean exact TLB² over the best input's", header, quality_rows(args))
    if "speed" in args.only:
        header = ["method", "time", "mean STLB²", "mean TLB²", "mean GW²"]
        table("Five goblets of n = 500 points", header, speed_rows(args))


if __name__ == "__main__":
    main()
