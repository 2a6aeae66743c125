"""The mean of coloured shapes in different poses and units, with its colours."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from drawing import laid_on, options, panels, save, scatter
from shapes import chair, filled, goblet, spring, turned
from torch_sftlb import Space, barycenter

UNITS = 100, 140, 200, 280, 400


def painted(points: Tensor, palette: str, axis: int, n_bands: int) -> Tensor:
    """Bands of colour along one axis, with noise: (n, 3) from 0 to 1."""
    along = points[:, axis] - points[:, axis].min()
    bands = (0.999 * n_bands * along / along.max()).floor() / (n_bands - 1)
    colours = torch.tensor(plt.get_cmap(palette)(bands.numpy())[:, :3]).float()
    return (colours + 0.12 * torch.randn_like(colours)).clamp(0, 1)


def main() -> None:
    args, axes = options(__doc__), panels(3, 6, 1.5)
    n, steps = (20, 1) if args.quick else (500, 1000)
    forms = 0.7, 1.3, 0.85, 1.15, 1
    classes = [
        ([filled(goblet(200, form), n) for form in forms], "turbo", 1, 5),
        ([chair(n, form) for form in forms], "plasma", 2, 3),
        ([spring(n, form) for form in forms], "viridis", 2, 4),
    ]
    for row, (shapes, *paint) in zip(axes, classes, strict=True):
        inputs = [
            Space.from_points(unit * turned(shape), painted(shape, *paint))
            for shape, unit in zip(shapes, UNITS, strict=True)
        ]
        for panel, space, unit in zip(row, inputs, UNITS, strict=False):
            scatter(panel, space.points, f"input, times {unit}", space.features)
        mean = barycenter(inputs, steps=steps, seed=0)
        scatter(row[5], laid_on(mean.points, shapes[4]), "their mean", mean.features)
    save(args, "coloured_barycenter")


if __name__ == "__main__":
    main()
