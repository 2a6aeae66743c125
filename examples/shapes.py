"""Generated shapes for the examples, so that none needs a download."""

from typing import Any

import numpy as np
import torch
from matplotlib.path import Path
from scipy.cluster.vq import kmeans2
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


def filled(border: Tensor, n: int) -> Tensor:
    """n points, evenly spread inside an outline."""
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 200)] * 2), -1).reshape(-1, 2)
    inside = grid[Path(border.numpy()).contains_points(grid)]
    start = inside[np.linspace(0, len(inside) - 1, n).astype(int)]
    return torch.tensor(kmeans2(inside, start, 30)[0]).float()


def wires(paths: list[Any], n: int) -> Tensor:
    """n points, evenly spaced along some open paths in 3D, centred and in random order."""
    ends = np.concatenate([np.stack([path[:-1], path[1:]], 1) for path in map(np.array, paths)])
    along = np.r_[0, np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).cumsum()]
    places = np.interp((np.arange(n) + 0.5) / n * along[-1], along, np.arange(len(along)))
    start, end = ends[places.astype(int)].transpose(1, 0, 2)
    points = torch.tensor(start + (places % 1)[:, None] * (end - start)).float()
    return (points - points.mean(0))[torch.randperm(n)]


def chair(n: int, height: float = 1) -> Tensor:
    seat = [(0, 0, 0), (1, 0, 0), (1, 0.8, 0), (0, 0.8, 0), (0, 0, 0)]
    back = [(0, 0, 0), (0, 0, height), (0, 0.8, height), (0, 0.8, 0)]
    return wires([seat, back, *([corner, (*corner[:2], -0.8)] for corner in seat[:4])], n)


def lamp(n: int, height: float = 1) -> Tensor:
    angles = np.linspace(0, 2 * np.pi, 30)
    ring = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    arm = [(-0.5, 0, 0), (-0.5, 0, 0.9 * height), (0.2, 0, 1.7 * height), (0.6, 0, 1.3 * height)]
    return wires([0.5 * ring, arm, 0.3 * ring + (0.9, 0, 1.3 * height)], n)


def spring(n: int, height: float = 1) -> Tensor:
    t = np.linspace(0, 1, 100)
    return wires(
        [np.c_[(0.8 - t / 2) * np.cos(14 * t), (0.8 - t / 2) * np.sin(14 * t), 2 * height * t]], n
    )


def turned(points: Tensor) -> Tensor:
    """A random rotation or reflection."""
    return points @ torch.linalg.qr(torch.randn(points.shape[1], points.shape[1]))[0]
