"""Class means of turned shapes, by default and under GW, and a morph between two classes."""

import torch

from drawing import laid_on, options, panels, save, scatter
from shapes import chair, filled, goblet, horseshoe, lamp, star, turned
from torch_sftlb import GW, barycenter


def main() -> None:
    args, axes = options(__doc__), panels(6, 7, 1.25)
    n, settings = (20, {"steps": 1}) if args.quick else (150, {"seed": 0})
    classes = [
        [goblet(n, *form) for form in [(0.8, 0.3), (1.2, 0), (0.9, -0.2), (1.1, 0.4), (1.3, 0.2)]],
        [horseshoe(n, opening) for opening in (0.4, 0.6, 0.8, 1, 1.2)],
        [chair(2 * n, height) for height in (0.4, 0.6, 1.2, 1.4, 1.7)],
        [lamp(2 * n, height) for height in (0.5, 0.7, 1.1, 1.3, 1.5)],
    ]
    for row, shapes in zip(axes, classes, strict=False):
        inputs = [turned(shape)[torch.randperm(len(shape))] for shape in shapes]
        for panel, cloud in zip(row, inputs, strict=False):
            scatter(panel, cloud, "input", "grey", s=3)
        for panel, name, loss in zip(row[5:], ("default", "GW"), (None, GW()), strict=True):
            mean = barycenter(inputs, loss=loss, **settings)
            scatter(panel, laid_on(mean.points, shapes[2]), f"mean, {name}", s=3)

    # Each frame starts from the one before, so every point keeps its identity and its colour.
    first, goal = (filled(border, 2 * n) for border in (goblet(200, 1.4), star(200)))
    ends = [first, turned(goal)]
    for row, name, loss in zip(axes[4:], ("default", "GW"), (None, GW()), strict=True):
        frame = first
        for panel, t in zip(row, torch.linspace(0, 1, 7).tolist(), strict=True):
            frame = barycenter(ends, loss=loss, lambdas=[1 - t, t], init=frame, **settings).points
            scatter(panel, frame, f"{name}, t = {t:.2f}", first[:, 1], s=7)
    save(args, "barycenters")


if __name__ == "__main__":
    main()
