"""Align two noisy, relabelled copies of a network, from their edges alone."""

from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

from drawing import options, panels, save
from torch_sftlb import GW, Space


def noisy(graph: nx.Graph, share: float, seed: int) -> nx.Graph:
    """With so many more edges, between random nodes."""
    return nx.compose(graph, nx.gnm_random_graph(len(graph), int(share * graph.size()), seed))


def main() -> None:
    args, axes = options(__doc__), panels(1, 3, 2.9)[0]
    n = 30 if args.quick else 300
    clean = nx.soft_random_geometric_graph(n, (6 / n) ** 0.5, p_dist=lambda _: 0.6, seed=0)
    places = np.array([clean.nodes[node]["pos"] for node in range(n)])
    colours = plt.get_cmap("turbo")(places[:, 0])
    order = np.random.default_rng(0).permutation(n)
    first, second = noisy(clean, 0.05, 1), noisy(clean, 0.05, 2)

    adjacencies = nx.to_numpy_array(first, range(n)), nx.to_numpy_array(second, order)

    def draw(panel: Any, graph: nx.Graph, title: str, own: Any) -> None:
        style = {"node_size": 14, "edge_color": "gainsboro", "width": 0.5}
        nx.draw(graph, places, panel, nodelist=order.tolist(), node_color=own, **style)
        panel.set_title(title, fontsize=9)

    draw(axes[0], first, "a network with 5 % false edges", colours[order])
    # A false edge changes many hop counts, but only one entry of the adjacency.
    readers = {"hops": Space.from_graph, "adjacency": Space.from_distances}
    for panel, (name, read) in zip(axes[1:], readers.items(), strict=True):
        match = GW().match(*map(read, adjacencies)).reversed()
        right = np.mean(match.partners.numpy() == order)
        draw(
            panel,
            second,
            f"another copy, by {name}: {right:.0%} right",
            match.carry(colours).clip(0, 1),
        )
    save(args, "networks")


if __name__ == "__main__":
    main()
