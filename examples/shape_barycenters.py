"""Class means of turned shapes under GW, and a morph between two classes."""

import torch

from drawing import laid_on, options, panels, save, scatter
from shapes import filled, goblet, horseshoe, star, turned
from torch_sftlb import GW, barycenter


def main() -> None:
    args, axes = options(__doc__), panels(4, 7, 1.35)
    n, settings = (20, {"steps": 1}) if args.quick else (150, {"seed": 0})
    classes = [
        [goblet(n, *form) for form in [(0.8, 0.3), (1.2, 0), (0.9, -0.2), (1.1, 0.4), (1.3, 0.2)]],
        [star(n, inner) for inner in (0.25, 0.35, 0.45, 0.55, 0.65)],
        [horseshoe(n, opening) for opening in (0.4, 0.6, 0.8, 1, 1.2)],
    ]
    for row, shapes in zip(axes, classes, strict=False):
        inputs = [turned(shape)[torch.randperm(n)] for shape in shapes]
        for panel, cloud in zip(row, inputs, strict=False):
            scatter(panel, cloud, "input", "grey")
        for panel, name, loss in zip(row[5:], ("default", "GW"), (None, GW()), strict=True):
            mean = barycenter(inputs, loss=loss, **settings)
            scatter(panel, laid_on(mean.points, shapes[2]), f"mean, {name}")

    # Each frame starts from the one before, so every point keeps its identity and its colour.
    frame, goal = (filled(border, 2 * n) for border in (goblet(200, 1.4), star(200)))
    ends, colours = [frame, turned(goal)], frame[:, 1]
    for panel, t in zip(axes[3], torch.linspace(0, 1, 7).tolist(), strict=True):
        frame = barycenter(ends, loss=GW(), lambdas=[1 - t, t], init=frame, **settings).points
        scatter(panel, frame, f"t = {t:.2f}", colours, s=9)
    save(args, "barycenters")


if __name__ == "__main__":
    main()
