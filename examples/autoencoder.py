"""An autoencoder for shapes that come in any orientation, trained under STLB and under GW."""

import torch
from torch import Tensor, nn

from drawing import laid_on, options, panels, save, scatter
from shapes import chair, lamp, spring, turned
from torch_sftlb import GW, STLB

KINDS = chair, lamp, spring


class Autoencoder(nn.Module):
    def __init__(self, n: int) -> None:
        super().__init__()
        self.per_point = nn.Sequential(nn.Linear(10, 64), nn.GELU(), nn.Linear(64, 16))
        self.decoder = nn.Sequential(nn.Linear(16, 128), nn.GELU(), nn.Linear(128, 3 * n))

    def forward(self, clouds: Tensor) -> Tensor:
        profiles = STLB().lift(clouds).points  # these do not change when a cloud turns
        code = self.per_point(10 * profiles - 3).mean(1)
        return self.decoder(code).unflatten(1, (-1, 3))


def train(loss: STLB | GW, n: int, steps: int) -> Autoencoder:
    model = Autoencoder(n)
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = torch.stack([turned(kind(n, 0.8 + 0.4 * torch.rand(()).item())) for kind in KINDS])
        optimizer.zero_grad()
        loss(model(batch), batch).backward()
        optimizer.step()
        schedule.step()
    return model


def main() -> None:
    args, axes = options(__doc__), panels(3, 4, 1.9)
    n, steps = (20, 2) if args.quick else (200, 400)
    unseen = [kind(n, height) for kind, height in zip(KINDS, (1.1, 0.9, 1.05), strict=True)]
    inputs = torch.stack([turned(shape) for shape in unseen])
    for row, given, shape in zip(axes, inputs, unseen, strict=True):
        scatter(row[0], given, "input", "grey")
        scatter(row[1], shape, "the same, upright", "grey")
    for column, loss in zip(
        axes.T[2:], (STLB(rescale=True, squared=True), GW(squared=True)), strict=True
    ):
        for panel, cloud, shape in zip(column, train(loss, n, steps)(inputs), unseen, strict=True):
            scatter(panel, laid_on(cloud, shape), f"trained under {type(loss).__name__}")
    save(args, "autoencoder")


if __name__ == "__main__":
    main()
