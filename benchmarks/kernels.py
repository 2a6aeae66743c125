"""For a card's owner: the recipe, the portable kernel and Triton. Pass --device cuda."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import speed
from common import duration, options, race, table
from torch_sftlb import SFTLB, Space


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


def main() -> None:
    args = options(__doc__)
    fast = "triton" if args.device.type == "cuda" else "auto"
    torch.empty(0, device=args.device)  # fail here if there is no such device
    header = ["case", "n", "recipe", "portable", "Triton" if fast == "triton" else "CPU kernel"]
    table("Times faster than the recipe", header, rows(["torch", fast], args))


if __name__ == "__main__":
    main()
