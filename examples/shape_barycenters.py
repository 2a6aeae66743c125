"""Barycenters of turned shapes under STLB and TLB, an interpolation, and a labelled barycenter."""

import torch

from drawing import goblet, options, panels, save, scatter, star, turned, upright
from torch_sftlb import STLB, TLB, Space, barycenter


def main() -> None:
    args = options(__doc__)
    n, settings = (20, {"steps": 2}) if args.quick else (100, {"seed": 0})
    axes = panels(4, 6)

    shapes = [(0.8, 0.3), (1.2, 0), (0.9, -0.2), (1.1, 0.4), (1.3, 0.2)]
    goblets = [turned(goblet(n, width, stem)) for width, stem in shapes]
    stars = [turned(star(n, inner)) for inner in (0.25, 0.35, 0.55, 0.65)]
    for row, inputs in zip(axes, (goblets[:4], stars), strict=False):
        for panel, cloud in zip(row, inputs, strict=False):
            scatter(panel, cloud, "input", "grey")
        for panel, loss in zip(row[4:], (STLB(n, rescale=True), TLB()), strict=True):
            mean = barycenter(inputs, loss=loss, **settings)
            scatter(panel, upright(mean.points), f"{type(loss).__name__} barycenter")

    ends = [goblet(n, 0.7, 0.4), turned(goblet(n, 1.5, -0.1))]
    for panel, t in zip(axes[2], torch.linspace(0, 1, 6).tolist(), strict=True):
        between = barycenter(ends, lambdas=[1 - t, t], **settings)
        scatter(panel, upright(between.points), f"t = {t:.1f}")

    # The label says whether a point belongs to the bowl.
    labelled = [
        Space.from_points(x, goblet(n, *s)[:, 1] > 0) for x, s in zip(goblets, shapes, strict=True)
    ]
    for panel, space in zip(axes[3], labelled, strict=False):
        scatter(panel, space.points, "labelled input", space.features, cmap="coolwarm")
    mean = barycenter(labelled, **settings)
    scatter(axes[3, 5], upright(mean.points), "SFTLB barycenter", mean.features, cmap="coolwarm")
    save(args, "barycenters")


if __name__ == "__main__":
    main()
