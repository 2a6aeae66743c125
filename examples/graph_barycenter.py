"""The barycenter of noisy, relabelled copies of a labelled graph, drawn as a graph."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

from drawing import draw_graph, options, panels, save
from torch_sftlb import FGW, Space, barycenter


def molecule() -> tuple[nx.Graph, np.ndarray]:
    """Two fused rings with a forked tail, and a kind for each node."""
    graph = nx.cycle_graph(10)
    graph.add_edges_from([(0, 5), (2, 10), (10, 11), (11, 12), (11, 13), (7, 14)])
    return graph, np.array([0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 1, 2, 2, 3])


def noisy_copy(rng: np.random.Generator) -> tuple[nx.Graph, np.ndarray]:
    """With one false edge, one wrong label, and the nodes in another order."""
    graph, kinds = molecule()
    near = [(u, v) for u, v in nx.non_edges(graph) if nx.shortest_path_length(graph, u, v) <= 3]
    graph.add_edge(*near[rng.integers(len(near))])
    kinds[rng.integers(len(kinds))] = rng.integers(4)
    order = rng.permutation(len(graph))
    return nx.from_numpy_array(nx.to_numpy_array(graph, order)), kinds[order]


def as_graph(hops: np.ndarray, n_edges: int) -> nx.Graph:
    """A connected graph from mean hops: their shortest tree, and then the shortest other pairs."""
    pairs = nx.from_numpy_array(hops)
    graph = nx.minimum_spanning_tree(pairs)
    for u, v, _ in sorted(pairs.edges(data="weight"), key=lambda edge: edge[2]):
        if graph.number_of_edges() < n_edges and nx.shortest_path_length(graph, u, v) > 2:
            graph.add_edge(u, v)  # molecules have rings, but hardly any triangles
    return nx.from_numpy_array(nx.to_numpy_array(graph, weight=None))


def main() -> None:
    args, axes = options(__doc__), panels(2, 4, 2).ravel()
    rng, palette = np.random.default_rng(0), plt.get_cmap("tab10")
    copies = [noisy_copy(rng) for _ in range(6)]
    spaces = [Space.from_graph(graph, np.eye(4)[kinds]) for graph, kinds in copies]

    mean = barycenter(spaces, loss=FGW(), support="matrix", steps=1 if args.quick else 100, seed=0)
    graph = as_graph(mean.space.distances.numpy(), molecule()[0].number_of_edges())

    for panel, (copy, kinds) in zip(axes, copies, strict=False):
        draw_graph(panel, copy, "noisy input", palette(kinds))
    draw_graph(axes[6], graph, "barycenter", palette(mean.features.argmax(1).numpy()))
    draw_graph(axes[7], molecule()[0], "the hidden original", palette(molecule()[1]))
    save(args, "graph_barycenter")


if __name__ == "__main__":
    main()
