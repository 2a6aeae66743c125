"""Flatten a helix: train 2D points to have the geometry of a 3D cloud."""

import torch

from torch_sftlb import STLB


def main() -> None:
    torch.manual_seed(0)
    angles = torch.linspace(0, 12, 300)
    helix = torch.stack([angles.cos(), angles.sin(), angles / 2], 1)
    points = torch.randn(200, 2, requires_grad=True)  # another size, another dimension

    loss, optimizer = STLB(rescale=True), torch.optim.Adam([points], lr=0.05)
    for step in range(201):
        optimizer.zero_grad()
        value = loss(points, helix)
        value.backward()
        optimizer.step()
        if step % 40 == 0:
            print(f"step {step:3d}  loss {value.item():.3f}")


if __name__ == "__main__":
    main()
