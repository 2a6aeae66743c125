"""The graph edit distance of small molecules along FGW's plan, against NetworkX's exact one.

Both graphs are padded to one size M, and class 0 means an absent node or edge. With one-hot
classes, a node's edit costs 2 alpha / M, and an edge's 4 (1 - alpha) / M^2. These are equal at
alpha = 2 / (M + 2), so the best permutation is the one with the fewest edits.
"""

import networkx as nx
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import one_hot

from drawing import options
from molecules import generated
from torch_sftlb import FGW, Space

Molecule = tuple[Tensor, Tensor]  # classes of nodes (M,) and of edges (M, M)


def edits(x: Molecule, y: Molecule, n_classes: int = 4) -> int:
    """An upper bound, since these edits do turn x into y."""
    spaces = [
        Space.from_distances(
            torch.zeros(edges.shape),
            one_hot(nodes, n_classes),
            edge_features=one_hot(edges, n_classes),
        )
        for nodes, edges in (x, y)
    ]
    plan = FGW(2 / (len(x[0]) + 2)).plan(*spaces)
    order = linear_sum_assignment(plan, maximize=True)[1]  # a plan may split a node
    return int((x[0] != y[0][order]).sum() + (x[1] != y[1][order][:, order]).sum() // 2)


def exact_edits(x: Molecule, y: Molecule) -> int:
    graphs = []
    for nodes, edges in (x, y):
        graphs.append(nx.from_numpy_array(edges[nodes > 0][:, nodes > 0].numpy()))
        nx.set_node_attributes(graphs[-1], dict(enumerate(nodes[nodes > 0].tolist())), "atom")
    return int(nx.graph_edit_distance(*graphs, dict.__eq__, dict.__eq__))


def main() -> list[tuple[int, int]]:
    count = 4 if options(__doc__).quick else 30
    molecules = list(zip(*generated(2 * count, 8), strict=True))
    pairs = zip(molecules[:count], molecules[count:], strict=True)
    found = [(edits(x, y), exact_edits(x, y)) for x, y in pairs]
    excess = [ours - exact for ours, exact in found]
    print(f"exact for {excess.count(0)} of {count} pairs; mean excess {sum(excess) / count:.2f}")
    return found


if __name__ == "__main__":
    main()
