"""A decoder learns to output molecules whose atoms come in a new order at each step."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import torch
from torch import Tensor, nn

from drawing import options, panels, save
from torch_sftlb import GraphCrossEntropy


def generated(count: int, size: int) -> tuple[Tensor, Tensor]:
    """Rings with side chains, as classes of atoms (count, size) and of bonds. 0 means absent."""
    rng, nodes = np.random.default_rng(0), torch.zeros(count, size, dtype=torch.int64)
    edges = torch.zeros(count, size, size, dtype=torch.int64)
    for k, (ring, n) in enumerate(rng.integers((5, 8), (7, size + 1), (count, 2))):
        edges[k, range(ring), np.roll(range(ring), 1)], nodes[k, :ring] = 1, 1
        for atom in range(ring, n):
            nodes[k, atom], edges[k, atom, rng.integers(atom)] = rng.integers((1, 2), 4).tolist()
    return nodes, edges + edges.mT


def reordered(nodes: Tensor, edges: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    rows = edges.take_along_dim(order[..., None], 1)
    return nodes.gather(1, order), rows.take_along_dim(order[:, None], 2)


class Decoder(nn.Module):
    """From a learned code for each molecule to the logits of its atoms and bonds."""

    def __init__(self, count: int, size: int, n_atoms: int, n_bonds: int) -> None:
        super().__init__()
        self.size, self.codes = size, nn.Parameter(torch.randn(count, 64))
        self.hidden = nn.Sequential(nn.Linear(64, 128), nn.ReLU())
        self.atoms, self.bonds = nn.Linear(128, size * n_atoms), nn.Linear(128, size**2 * n_bonds)

    def forward(self) -> tuple[Tensor, Tensor]:
        hidden = self.hidden(self.codes)
        bonds = self.bonds(hidden).unflatten(1, (self.size, self.size, -1))
        return self.atoms(hidden).unflatten(1, (self.size, -1)), bonds + bonds.transpose(1, 2)


def trained(nodes: Tensor, edges: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The logits of a decoder after training."""
    decoder = Decoder(*nodes.shape, int(nodes.max()) + 1, int(edges.max()) + 1)
    loss, optimizer = GraphCrossEntropy(), torch.optim.Adam(decoder.parameters(), 0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(*decoder(), *reordered(nodes, edges, torch.rand(nodes.shape).argsort(1))).backward()
        optimizer.step()
    return decoder()


def reproduced(logits: tuple[Tensor, Tensor], nodes: Tensor, edges: Tensor) -> Tensor:
    """For each molecule, whether all of its atoms and bonds are right."""
    nodes, edges = reordered(nodes, edges, GraphCrossEntropy().order(*logits, nodes, edges))
    wrong_bonds = (logits[1].argmax(3) != edges) & ~torch.eye(nodes.shape[1], dtype=torch.bool)
    return (logits[0].argmax(2) == nodes).all(1) & ~wrong_bonds.any((1, 2))


def draw(axes: plt.Axes, atoms: Tensor, bonds: Tensor, title: str) -> None:
    present, palette = atoms > 0, plt.get_cmap("tab10")
    graph = nx.from_numpy_array(bonds[present][:, present].triu(1).numpy())
    kinds = [kind for _, _, kind in graph.edges(data="weight")]
    style = {"node_color": palette(atoms[present].numpy() - 1), "node_size": 40, "width": 2}
    colours = np.array(["silver", "black", "crimson"])[np.array(kinds, int) - 1]
    nx.draw(graph, nx.kamada_kawai_layout(graph, weight=None), axes, edge_color=colours, **style)
    axes.set_title(title, fontsize=9)


def main() -> None:
    args, axes = options(__doc__), panels(3, 5)
    nodes, edges = generated(32, 12)
    for k, panel in enumerate(axes[0]):
        draw(panel, nodes[k], edges[k], "target")
    for row, steps in zip(axes[1:], (1, 2) if args.quick else (8, 100), strict=True):
        logits = trained(nodes, edges, steps)
        print(f"{steps} steps: {reproduced(logits, nodes, edges).sum()} of {len(nodes)} are exact")
        for k, panel in enumerate(row):
            draw(panel, logits[0][k].argmax(1), logits[1][k].argmax(2), f"after {steps} steps")
    save(args, "molecules")


if __name__ == "__main__":
    main()
