"""How the bounds see a shape: distances become profiles, and profiles become a cloud."""

import torch

from drawing import options, panels, save, scatter
from shapes import goblet, star, turned
from torch_sftlb import STLB, Space

MARKED = {0: "tab:red", 52: "tab:green", 100: "tab:purple"}


def main() -> None:
    args, axes = options(__doc__), panels(1, 4, 2.5)[0]
    shape, levels = goblet(200), torch.linspace(0, 1, 200)
    scatter(axes[0], shape, "1. a point's distances to all others", "grey")
    for other in shape[::8]:
        axes[0].plot(*torch.stack([shape[0], other]).T, color=MARKED[0], linewidth=0.4)
    profiles = Space.from_points(shape).distances.sort().values
    axes[1].plot(levels, profiles[::4].T, color="lightgrey", linewidth=0.5)

    # Two quantiles of each profile, so that the cloud can be drawn. The default is ten.
    lifts = [STLB(2).lift(x).points for x in (shape, turned(shape), star(200))]
    axes[2].scatter(*lifts[0].T, s=6, c="grey")
    for point, colour in MARKED.items():
        axes[0].scatter(*shape[point], c=colour, zorder=3)
        axes[1].plot(levels, profiles[point], color=colour)
        axes[2].scatter(*lifts[0][point], c=colour)
    styles = [("goblet", "silver", 40), ("turned goblet", "black", 3), ("star", "tab:orange", 8)]
    for lift, (name, colour, size) in zip(lifts, styles, strict=True):
        axes[3].scatter(*lift.T, s=size, c=colour, label=name)
    axes[3].legend(fontsize=7, loc=(0.2, 0.52), frameon=False, handletextpad=0)

    quantiles = "lower quartile", "upper quartile"
    titles = (
        "2. sorted, they are its profile",
        "3. the profiles are a cloud",
        "4. clouds are compared",
    )
    for panel, title, (x, y) in zip(
        axes[1:], titles, [("rank", "distance"), quantiles, quantiles], strict=True
    ):
        panel.set(xticks=[], yticks=[], xlabel=x, ylabel=y)
        panel.set_title(title, fontsize=9)
    save(args, "idea")


if __name__ == "__main__":
    main()
