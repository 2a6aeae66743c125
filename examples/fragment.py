"""Find where a broken-off piece belongs, in a turned shape amid clutter."""

import matplotlib.pyplot as plt
import torch

from drawing import options, panels, save, scatter
from shapes import lamp, turned
from torch_sftlb import GW


def main() -> None:
    args, axes = options(__doc__), panels(1, 3, 2.7)[0]
    n = 30 if args.quick else 400
    shape, clutter = lamp(n) + 0.01 * torch.randn(n, 3), 2.4 * torch.rand(n // 4, 3) - 1.2
    scene, other = torch.cat([shape, clutter]), lamp(n) + 0.01 * torch.randn(n, 3)
    piece = other[other[:, 2] > 0.2]
    colours = plt.get_cmap("turbo")((piece[:, 0] - piece[:, 0].min()).numpy() / 1.8)
    piece = turned(piece)

    scatter(axes[0], piece, "a piece, in its own pose", colours)
    for panel, overlap in zip(axes[1:], (1, (1, 0.3)), strict=True):
        matrix, shift = GW(overlap=overlap).match(piece, scene).motion(piece, scene)
        scatter(panel, scene, "", "darkgrey")
        scatter(panel, piece @ matrix + shift, f"placed with overlap={overlap}", colours)
    save(args, "fragment")


if __name__ == "__main__":
    main()
