"""One pair against the paper's recipe, and a whole training step against other losses.

Unless a case says otherwise: float32, 3D Gaussian points, 1 feature, r = 10 and L = 50.
"""

from collections.abc import Callable, Iterator
from typing import Any

import ot
import torch
from geomloss import SamplesLoss
from torch import Tensor

import recipes
from common import duration, options, race, table
from torch_sftlb import FTLB, GW, SFTLB, STLB, TLB, Space

Call = Callable[[], Any]
HEADER = ["case", "n", "recipe", "ours", "times faster"]


def clouds(shape: tuple[int, ...], args: Any) -> list[tuple[Tensor, Tensor]]:
    return [tuple(torch.randn(*shape, k, device=args.device) for k in (3, 1)) for _ in range(2)]


def matrices(n: int, args: Any) -> list[tuple[Tensor, Tensor]]:
    return [(torch.cdist(x, x), z) for x, z in clouds((n,), args)]


def on_matrices(n: int, args: Any, r: int | None = 10, rule: str = "midpoint") -> list[Call]:
    sides, loss = matrices(n, args), SFTLB(0.5, r, 50, quadrature=rule)
    return [
        lambda: recipes.sliced(*(recipes.lift(g, z, r, rule) for g, z in sides), 50),
        lambda: loss(*(Space.from_distances(g, z) for g, z in sides)),
    ]


def on_points(
    n: int, args: Any, r: int | None = 10, rule: str = "midpoint", batch: int = 1
) -> list[Call]:
    """Forward and backward, with gradients to the points of both sides."""
    sides, loss = clouds((batch, n), args), SFTLB(0.5, r, 50, quadrature=rule)

    def recipe() -> None:
        for k in range(batch):
            pair = [(x[k].clone().requires_grad_(), z[k]) for x, z in sides]
            lifts = (recipes.lift(torch.cdist(x, x), z, r, rule) for x, z in pair)
            recipes.sliced(*lifts, 50).backward()

    def ours() -> None:
        loss(*(Space.from_points(x.clone().requires_grad_(), z) for x, z in sides)).backward()

    return [recipe, ours]


def exact(n: int, args: Any) -> list[Call]:
    sides, loss = matrices(n, args), FTLB()
    return [
        lambda: recipes.exact(*(recipes.lift(g, z, None) for g, z in sides)),
        lambda: loss(*(Space.from_distances(g, z) for g, z in sides)),
    ]


def row(case: str, n: int, calls: list[Call], args: Any) -> list[str]:
    recipe, ours = race(calls, args)
    return [case, f"{n:,}", duration(recipe), duration(ours), f"{recipe / ours:.1f}"]


def plain_rows(sizes: list[int], args: Any) -> Iterator[list[str]]:
    for n in sizes:
        yield row("matrices, forward", n, on_matrices(n, args), args)
    for n in sizes:
        yield row("points, forward and backward", n, on_points(n, args), args)
    n, batch = (40, 2) if args.quick else (1024, 32)
    yield row(f"batch of {batch}, forward and backward", n, on_points(n, args, batch=batch), args)


def rule_rows(sizes: list[int], args: Any) -> Iterator[list[str]]:
    for name, r, rule in (("mean rule", 10, "mean"), ("exact rule", None, "midpoint")):
        for kind, make in (("matrices", on_matrices), ("points", on_points)):
            for n in sizes:
                yield row(f"{name}, {kind}", n, make(n, args, r, rule), args)


def hard_row(n: int, args: Any) -> list[str]:
    sides, loss = matrices(n, args), SFTLB(0.5, 10, 50)
    first = torch.tensor([0], device=args.device)
    variants = [
        sides,
        [(g, z, torch.rand(n, device=args.device) + 0.1) for g, z in sides],
        [(g.round(), z) for g, z in sides],
        [(g.index_fill(1, first, 1e9), z) for g, z in sides],
    ]
    calls = [lambda v=v: loss(*(Space.from_distances(*side) for side in v)) for v in variants]
    plain, *others = race(calls, args)
    return [f"{n:,}", duration(plain), *(f"{time / plain:.1f}" for time in others)]


def training_rows(args: Any) -> Iterator[list[str]]:
    loss = SFTLB(0.5, 10, 50)
    for n in [40] if args.quick else [100, 1000, 4000]:
        (x, z), target = clouds((n,), args)
        targets = Space.from_points(*target), loss.lift(Space.from_points(*target))
        steps = [
            lambda y=y, x=x, z=z: loss(
                Space.from_points(x.clone().requires_grad_(), z), y
            ).backward()
            for y in targets
        ]
        plain, held = race(steps, args)
        yield [f"held lift, {n:,} points: times faster", f"{plain / held:.2f}"]
    n, batch = (40, 2) if args.quick else (1024, 32)
    few, many = race([on_points(n, args, batch=count)[1] for count in (batch, 10 * batch)], args)
    yield [f"time per cloud, batch of {10 * batch} over {batch}", f"{many / few / 10:.2f}"]


def gromov(x: Tensor, y: Tensor) -> Tensor:
    return ot.gromov_wasserstein2(torch.cdist(x, x), torch.cdist(y, y))


# Sinkhorn compares coordinates, so it solves an easier problem, and only in one shared space.
LOSSES = {
    "STLB": STLB(),
    "TLB": TLB(),
    "GW": GW(),
    "GeomLoss Sinkhorn": SamplesLoss("sinkhorn", blur=0.05, backend="tensorized"),
    "POT GW": gromov,
}


def step(loss: Callable[[Tensor, Tensor], Tensor], data: Tensor) -> Callable[[], None]:
    layers = torch.nn.Linear(3, 64), torch.nn.ReLU(), torch.nn.Linear(64, 3)
    model = torch.nn.Sequential(*layers).to(data.device)
    optimizer = torch.optim.Adam(model.parameters())

    def run() -> None:
        optimizer.zero_grad()
        loss(model(data), data).backward()
        optimizer.step()

    return run


def step_row(n: int, args: Any) -> list[str]:
    data = torch.randn(n, 3, device=args.device)
    times = race([step(loss, data) for loss in LOSSES.values()], args)
    return [f"{n:,}", *(f"{duration(time)} ({time / times[0]:.1f})" for time in times)]


def main() -> None:
    args = options(__doc__, parts=["plain", "training", "rules", "hard", "step"])
    sizes = [40] if args.quick else [100, 1000, 4000, 10_000]
    if "plain" in args.only:
        table("Default options", HEADER, plain_rows(sizes, args))
    if "training" in args.only:
        table("Training steps", ["case", "ratio"], training_rows(args))
    if "rules" in args.only:
        table("Other rules, each against its own recipe", HEADER, rule_rows(sizes[:3], args))
    if "hard" in args.only:
        header = ["n", "plain", "weights", "integer ties", "outlier"]
        table("Hard rows: time over the plain case", header, (hard_row(n, args) for n in sizes))
    if "step" in args.only:
        rows = (step_row(n, args) for n in ([20] if args.quick else [256, 1024]))
        table(
            "A small network, the loss, backward and Adam (over STLB's)", ["points", *LOSSES], rows
        )


if __name__ == "__main__":
    main()
