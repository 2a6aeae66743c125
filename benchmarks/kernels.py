"""For a card's owner: the recipe, the portable kernel and Triton. Pass --device cuda."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import torch

import speed
from common import duration, options, race, table
from torch_sftlb import SFTLB, STLB, Space
from torch_sftlb.kernels.gpu import trial


def rows(backends: list[Any], args: Any) -> Iterator[list[str]]:
    def forward(loss: SFTLB, sides: list[Any]) -> None:
        loss(*(Space.from_distances(g, z, validate=False) for g, z in sides))

    def step(loss: SFTLB, sides: list[Any]) -> None:
        clouds = (
            Space.from_points(x.clone().requires_grad_(), z, validate=False) for x, z in sides
        )
        loss(*clouds).backward()

    for rule in ("midpoint", "mean"):
        losses = [SFTLB(0.5, 10, 50, quadrature=rule, backend=backend) for backend in backends]
        for n in [40] if args.quick else [1000, 4000, 10_000]:
            cases = {
                "matrices, forward": (speed.on_matrices, forward, speed.matrices(n, args)),
                "points, with backward": (speed.on_points, step, speed.clouds((n,), args)),
            }
            for name, (baseline, run, sides) in cases.items():
                calls = [baseline(n, args, rule=rule)[0], *(partial(run, f, sides) for f in losses)]
                for call in calls:  # compile, and pass the self-check
                    call()
                recipe, *ours = race(calls, args)
                yield [
                    f"{rule}, {name}",
                    f"{n:,}",
                    duration(recipe),
                    *(f"{recipe / t:.1f}" for t in ours),
                ]


def choice_rows(args: Any) -> Iterator[list[str]]:
    """What ``backend="auto"`` measures on first use, and so which kernel it takes."""
    for rule, n in product(("midpoint", "mean"), [40] if args.quick else [256, 1024, 4000, 10_000]):
        x = torch.randn(n, 3, device=args.device)
        for space in (Space.from_points(x), Space.from_distances(torch.cdist(x, x))):
            STLB(quadrature=rule).lift(space)
    for (variant, n, *_), timing in trial.timings.items():
        case = (
            f"{'mean' if variant.means else 'midpoint'}, {'points' if variant.dim else 'matrices'}"
        )
        chosen = "Triton" if timing.triton <= timing.portable else "portable"
        yield [case, f"{n:,}", *map(duration, timing), chosen]


def main() -> None:
    args = options(__doc__)
    fast = "triton" if args.device.type == "cuda" else "auto"
    torch.empty(0, device=args.device)  # fail here if there is no such device
    header = ["case", "n", "recipe", "portable", "Triton" if fast == "triton" else "CPU kernel"]
    table("Times faster than the recipe", header, rows(["torch", fast], args))
    if args.device.type == "cuda":
        header = ["case", "n up to", "Triton", "portable", "chosen"]
        table(
            "The default's choice. A missing row failed its self-check.", header, choice_rows(args)
        )


if __name__ == "__main__":
    main()
