"""What the examples share: options, ways to view a cloud, and saving a small picture."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import torch
from torch import Tensor

from torch_sftlb import GW, Match

VIEW = torch.tensor([[0.85, -0.2], [0.53, 0.32], [0, 0.93]])  # of 3D, from a little above


def options(description: str | None, folder: str = "") -> Any:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it runs")
    parser.add_argument("--out", type=Path, default=".", help="the folder for the picture")
    if folder:
        parser.add_argument("folder", type=Path, nargs="?", help=folder)
    torch.manual_seed(0)
    return parser.parse_args()


def laid_on(points: Tensor, model: Tensor, match: Match | None = None) -> Tensor:
    """Move and mirror a cloud onto a model, along the match between them."""
    matrix, shift = (match or GW().match(points, model)).motion(points, model)
    return points.detach() @ matrix + shift


def panels(rows: int, columns: int, size: float = 1.6) -> Any:
    shape = columns * size, rows * (size + 0.2)
    return plt.subplots(rows, columns, figsize=shape, squeeze=False, layout="constrained")[1]


def scatter(
    axes: Any, points: Tensor, title: str = "", colour: Any = "tab:blue", **style: Any
) -> None:
    flat = points.detach() @ VIEW if points.shape[1] == 3 else points.detach()
    colour = colour.numpy(force=True) if isinstance(colour, Tensor) else colour
    axes.scatter(*flat.T, c=colour, linewidths=0, **{"s": 6, **style})
    axes.set_title(title, fontsize=9)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


def draw_graph(axes: Any, graph: nx.Graph, title: str, colours: Any) -> None:
    layout = nx.kamada_kawai_layout(graph)
    nx.draw(graph, layout, axes, node_color=colours, node_size=40, edge_color="silver")
    axes.set_title(title, fontsize=9)


def save(args: Any, name: str) -> None:
    args.out.mkdir(parents=True, exist_ok=True)
    plt.savefig(args.out / f"{name}.png", dpi=80)
    plt.close()
    print(f"wrote {args.out / name}.png")
