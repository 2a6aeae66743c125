"""Train a random cloud into a heart that it knows only by its distances, and print the result."""

import torch
from torch import Tensor

from torch_sftlb import GW, STLB

WIDTH, HEIGHT = 31, 15
N_STEPS = 200


def train(points: Tensor, target: Tensor, loss: STLB | GW) -> Tensor:
    points = points.clone().requires_grad_()
    optimizer = torch.optim.Adam([points], lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, N_STEPS)  # or Adam jitters
    for _ in range(N_STEPS):
        optimizer.zero_grad()
        loss(points, target).backward()
        optimizer.step()
        schedule.step()
    return points.detach()


def picture(points: Tensor, target: Tensor) -> list[str]:
    """These losses fix no orientation, so turn the cloud towards the target first."""
    points = points - points.mean(0)
    u, _, v = torch.linalg.svd(points.T @ GW().plan(points, target) @ target)
    x, y = (points @ u @ v).T
    inked = {*zip((15.5 + 13 * x).long().tolist(), (5.9 - 6.8 * y).long().tolist(), strict=True)}
    return ["".join(" o"[(i, j) in inked] for i in range(WIDTH)) for j in range(HEIGHT)]


def main() -> float:
    torch.manual_seed(0)
    t = torch.linspace(0, 2 * torch.pi, 81)[1:]
    height = 13 * t.cos() - 5 * (2 * t).cos() - 2 * (3 * t).cos() - (4 * t).cos()
    heart = torch.stack([t.sin() ** 3, height / 16], 1)

    start = 0.4 * torch.randn(80, 2)
    print("Training under STLB. A first run compiles, which can take a minute.", flush=True)
    rough = train(start, heart, STLB(rescale=True, squared=True))  # fast, and a lower bound
    print("Training under GW.", flush=True)
    final = train(rough, heart, GW(squared=True))  # slower, and 0 only for the same shape

    print("".join(title.center(WIDTH) for title in ("start", "after STLB", "after GW")))
    for row in zip(*(picture(cloud, heart) for cloud in (start, rough, final)), strict=True):
        print("".join(row).rstrip())
    print("The blob in the middle is expected: a lower bound gets only the rough form.")
    distance = float(GW()(final, heart))
    print(f"GW to the heart: {GW()(start, heart):.3f} at the start, {distance:.3f} at the end")
    return distance


if __name__ == "__main__":
    main()
