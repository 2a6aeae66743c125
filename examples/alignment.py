"""Align two noisy point sets of different sizes and orientations, by a match under GW."""

import matplotlib.pyplot as plt
import torch

from drawing import options, panels, save, scatter
from shapes import lamp, turned
from torch_sftlb import GW


def main() -> None:
    args, axes = options(__doc__), panels(1, 3, 2.6)[0]
    n, m = (30, 25) if args.quick else (500, 400)
    source, target = (
        lamp(n) + 0.015 * torch.randn(n, 3),
        turned(lamp(m, 1.05)) + 0.015 * torch.randn(m, 3),
    )
    place = (source[:, 2] + source[:, 0] / 2).numpy()
    colours = plt.get_cmap("turbo")((place - place.min()) / (place.max() - place.min()))

    match = GW().match(target, source)
    carried, (matrix, shift) = match.carry(colours).clip(0, 1), match.motion(target, source)

    scatter(axes[0], source, "source", colours)
    scatter(axes[1], target, "target, in its partners' colours", carried)
    scatter(axes[2], source, "", "lightgrey")
    scatter(axes[2], target @ matrix + shift, "target, moved onto the source", carried)
    save(args, "alignment")


if __name__ == "__main__":
    main()
