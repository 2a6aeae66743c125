"""Match two clouds of a million points through their cells, and carry colours across."""

import matplotlib.pyplot as plt
import torch

from drawing import options, panels, save, scatter
from shapes import spring, turned
from torch_sftlb import GW, Space

N_DRAWN = 60_000


def main() -> None:
    args, axes = options(__doc__), panels(1, 3, 2.8)[0]
    n, n_cells = (500, 20) if args.quick else (1_000_000, 1024)
    source, target = (spring(n, height) + 0.05 * torch.randn(n, 3) for height in (1, 1.15))
    target = turned(target)
    colours = torch.tensor(plt.get_cmap("turbo")(source[:, 2].numpy() / 2 + 0.42)).float()

    x, y = (Space.from_points(cloud).coarsened(n_cells) for cloud in (source, target))
    carried = GW().match(y, x).carry(colours).clamp(0, 1)

    drawn = slice(N_DRAWN)
    scatter(axes[0], source[drawn], f"source: {n:,} points", colours[drawn], s=0.5)
    scatter(
        axes[1],
        target[drawn],
        f"target: {n_cells:,} cells",
        y.cells[drawn] % 19,
        s=0.5,
        cmap="tab20",
    )
    scatter(axes[2], target[drawn], "target, in the source's colours", carried[drawn], s=0.5)
    save(args, "large_clouds")


if __name__ == "__main__":
    main()
