"""Match two scans of 100,000 points, each to each, and carry a checked pattern across."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from drawing import VIEW, options, panels, save, scatter
from shapes import turned
from torch_sftlb import GW


def shell(n: int, bend: float) -> tuple[Tensor, Tensor]:
    """An even sample of a tapering, twisting tube, and where its points lie along and around it."""
    along, around = 1.25 - (1.5625 - 1.5 * torch.rand(n)).sqrt(), 2 * torch.pi * torch.rand(n)
    radius, angle = 0.3 * (1.25 - along), bend * along
    reach = 3 / bend + radius * around.cos()
    height = 1.2 * along.square() + radius * around.sin()
    points = torch.stack([reach * angle.cos(), reach * angle.sin(), height], 1)
    return points - points.mean(0), torch.stack([along, around / (2 * torch.pi)], 1)


def draw(panel: plt.Axes, points: Tensor, title: str, colours: Tensor) -> None:
    far_first = (points @ torch.linalg.cross(*VIEW.T)).argsort()
    scatter(panel, points[far_first], title, colours[far_first], s=1.5)


def main() -> None:
    args, axes = options(__doc__), panels(1, 3, 3)[0]
    n = 300 if args.quick else 100_000
    (source, places), (bent, _) = shell(n, 3.6), shell(n, 4.4)
    checks = (places * torch.tensor([14, 6])).floor().sum(1, keepdim=True) % 2
    colours = torch.tensor(plt.get_cmap("turbo")(places[:, 0].numpy())[:, :3]) * (
        0.6 + 0.4 * checks
    )

    target = turned(bent)
    carried = GW().match(target, source).carry(colours).clamp(0, 1)

    draw(axes[0], source, f"source: {n:,} points", colours)
    draw(axes[1], target, "target: bent further, turned, sampled anew", torch.full((n, 3), 0.7))
    draw(axes[2], bent, "target, turned back, in the source's colours", carried)
    save(args, "large_clouds")


if __name__ == "__main__":
    main()
