"""What the examples share: options, generated shapes, and saving a small picture."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

# The right half of a goblet, from the middle of its foot to the middle of its rim.
GOBLET = [
    (0, -1),
    (0.45, -1),
    (0.07, -0.85),
    (0.07, -0.1),
    (0.4, 0.15),
    (0.55, 0.55),
    (0.55, 1),
    (0, 1),
]


def options(description: str | None) -> Any:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it runs")
    parser.add_argument("--out", type=Path, default=".", help="the folder for the picture")
    torch.manual_seed(0)
    return parser.parse_args()


def outline(corners: Any, n: int) -> Tensor:
    """n points, evenly spaced along a closed polygon."""
    closed = np.vstack([corners, corners[:1]])
    along = np.r_[0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum()]
    places = np.linspace(0, along[-1], n, endpoint=False)
    return torch.tensor(np.stack([np.interp(places, along, axis) for axis in closed.T], 1)).float()


def goblet(n: int, width: float = 1, stem: float = 0) -> Tensor:
    half = np.array(GOBLET) * [width, 1]
    half[:3, 1] -= stem
    return outline(np.vstack([half, half[-2:0:-1] * [-1, 1]]), n)


def star(n: int, inner: float = 0.45, tips: int = 5) -> Tensor:
    angles = np.arange(2 * tips) * np.pi / tips
    return outline(np.tile([1, inner], tips)[:, None] * np.c_[np.sin(angles), np.cos(angles)], n)


def horseshoe(n: int, opening: float = 0.7) -> Tensor:
    angles = np.linspace(opening, 2 * np.pi - opening, 30)
    arc = np.c_[np.sin(angles), np.cos(angles)]
    return outline(np.vstack([arc, 0.6 * arc[::-1]]), n)


def turned(points: Tensor) -> Tensor:
    """A random rotation or reflection."""
    return points @ torch.linalg.qr(torch.randn(2, 2))[0]


def upright(points: Tensor) -> Tensor:
    """A barycenter has no orientation: put its long axis up, and its heavy end on top."""
    points = points - points.mean(0)
    points = points @ torch.linalg.eigh(points.T @ points)[1]
    return -points if points[:, 0].abs() @ points[:, 1] < 0 else points


def panels(rows: int, columns: int, size: float = 1.6) -> Any:
    shape = columns * size, rows * (size + 0.2)
    return plt.subplots(rows, columns, figsize=shape, squeeze=False, layout="constrained")[1]


def scatter(
    axes: Any, points: Tensor, title: str = "", colour: Any = "tab:blue", **style: Any
) -> None:
    axes.scatter(*points.detach().T, s=6, c=colour, linewidths=0, **style)
    axes.set_title(title, fontsize=9)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


def save(args: Any, name: str) -> None:
    args.out.mkdir(parents=True, exist_ok=True)
    plt.savefig(args.out / f"{name}.png", dpi=80)
    plt.close()
    print(f"wrote {args.out / name}.png")
