"""Transport plans: TLB against FTLB on labelled spirals, FTLB against FGW on community graphs.

Each target point takes the colour of the mass that arrives there.
"""

from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import torch
from torch import Tensor

from drawing import draw_graph, options, panels, save, scatter
from torch_sftlb import FTLB, TLB, Space, fgw_bounds


def spirals(n: int, turn: float) -> tuple[Space, Tensor]:
    """Two arms that only their labels tell apart, and each point's place along its arm."""
    t = torch.linspace(0.15, 1, n)
    arm = t[:, None] * torch.stack([(6 * t + turn).cos(), (6 * t + turn).sin()], 1)
    points = torch.cat([arm, -arm]) + 0.012 * torch.randn(2 * n, 2)
    return Space.from_points(points, torch.arange(2 * n) >= n), t


def communities(sizes: list[int], seed: int) -> tuple[nx.Graph, Space, Any]:
    """A chain of three communities, with a noisy feature that hints at each node's."""
    chances = [[0.8, 0.05, 0], [0.05, 0.8, 0.05], [0, 0.05, 0.8]]
    graph, blocks = nx.stochastic_block_model(sizes, chances, seed=seed), np.arange(3).repeat(sizes)
    noise = np.random.default_rng(seed).normal(0, 0.4, len(blocks))
    return graph, Space.from_graph(graph, dict(zip(graph, blocks + noise, strict=True))), blocks


def carried(plan: Tensor, colours: Any) -> Any:
    return ((plan / plan.sum(0)).T.double().numpy() @ colours).clip(0, 1)


def main() -> None:
    args, axes = options(__doc__), panels(2, 3, 2.4)
    (x, t), (y, _) = spirals(150, 0), spirals(130, 1)
    shades = 0.25 + 0.75 * t.numpy()
    colours = np.vstack([plt.get_cmap(name)(shades) for name in ("Blues", "Oranges")])
    scatter(axes[0, 0], x.points, "source", colours)
    scatter(axes[0, 1], y.points, "TLB plan", carried(TLB().plan(x, y), colours))
    scatter(axes[0, 2], y.points, "FTLB plan, alpha = 0.9", carried(FTLB(0.9).plan(x, y), colours))

    (source, x, blocks), (target, y, _) = communities([10, 12, 8], 1), communities([13, 15, 11], 2)
    colours, bounds = plt.get_cmap("tab10")(blocks), fgw_bounds(x, y)
    draw_graph(axes[1, 0], source, "source", colours)
    draw_graph(
        axes[1, 1], target, f"FTLB plan: {bounds.lower:.2f}", carried(FTLB().plan(x, y), colours)
    )
    draw_graph(axes[1, 2], target, f"FGW plan: {bounds.upper:.2f}", carried(bounds.plan, colours))
    save(args, "plans")


if __name__ == "__main__":
    main()
