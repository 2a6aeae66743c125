"""One training step (a small network, the loss, backward, Adam) under STLB and its peers."""

from collections.abc import Callable
from typing import Any

import ot
import torch
from geomloss import SamplesLoss
from torch import Tensor

from common import duration, options, race, table
from torch_sftlb import GW, STLB, TLB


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


def row(n: int, args: Any) -> list[str]:
    data = torch.randn(n, 3, device=args.device)
    times = race([step(loss, data) for loss in LOSSES.values()], args)
    return [f"{n:,}", *(f"{duration(time)} ({time / times[0]:.1f})" for time in times)]


def main() -> None:
    args = options(__doc__)
    rows = (row(n, args) for n in ([20] if args.quick else [256, 1024]))
    table("Time per step (over STLB's)", ["points", *LOSSES], rows)


if __name__ == "__main__":
    main()
