"""The loss for predicted graphs, against brute force and on a decoder that must learn molecules."""

import pickle
from itertools import permutations

import pytest
import torch
from torch.nn.functional import cross_entropy, one_hot

import molecules
import public_data
from helpers import close
from torch_sftlb import GraphCrossEntropy


def case(count, size, device="cpu"):
    """Random logits, and targets of which some nodes are absent."""
    nodes, edges = torch.randint(4, (count, size)), torch.randint(3, (count, size, size)).triu(1)
    edges = (edges + edges.mT) * (nodes[:, None] * nodes[..., None] > 0)
    logits = 2 * torch.randn(count, size, 4), 2 * torch.randn(count, size, size, 3)
    return [tensor.to(device) for tensor in (*logits, nodes, edges)]


def at_order(node_logits, edge_logits, nodes, edges, order, alpha):
    nodes, edges = molecules.reordered(nodes, edges, order)
    off_diagonal = ~torch.eye(nodes.shape[1], dtype=torch.bool)
    of_nodes = cross_entropy(node_logits.mT, nodes, reduction="none").mean(1)
    of_edges = cross_entropy(edge_logits.movedim(3, 1), edges, reduction="none")
    return alpha * of_nodes + (1 - alpha) * of_edges[:, off_diagonal].mean(1)


@pytest.mark.parametrize("alpha", [0, 0.2, 0.5, 1])
def test_against_brute_force(alpha, device):
    given = case(100, 6)
    orders = torch.tensor([*permutations(range(6))])[:, None].expand(-1, 100, -1)
    best = torch.stack([at_order(*given, order, alpha) for order in orders]).amin(0)
    loss, placed = GraphCrossEntropy(alpha, reduction="none"), [t.to(device) for t in given]
    values, order = loss(*placed).cpu(), loss.order(*placed).cpu()
    close(values, at_order(*given, order, alpha), 1e-5)
    assert (order.sort().values == torch.arange(6)).all()
    assert (values >= best - 1e-5).all() and (values <= best + 1e-5).float().mean() >= 0.9


@pytest.mark.parametrize("size", [1, 2, 9, 70])
def test_the_gradient_holds_the_order_fixed(size):
    given, loss = case(2, size), pickle.loads(pickle.dumps(GraphCrossEntropy()))
    logits = [tensor.requires_grad_() for tensor in given[:2]]
    if size == 1:  # there are no pairs
        close(loss(*given), cross_entropy(logits[0].mT, given[2]) / 2, 1e-5)
        return
    values = loss(*given), at_order(*given, loss.order(*given), 0.5).mean()
    for pair in zip(*(torch.autograd.grad(value, logits) for value in values), strict=True):
        close(*pair, 1e-5)


def test_masked_classes_and_overflow():
    _, _, nodes, edges = case(8, 7)
    shuffled = molecules.reordered(nodes, edges, torch.rand(8, 7).argsort(1))
    logits = [one_hot(own, k).float().log() for own, k in zip(shuffled, (4, 3), strict=True)]
    assert GraphCrossEntropy()(*logits, nodes, edges) == 0
    logits[0][0, 0] = torch.nan
    assert GraphCrossEntropy(reduction="none")(*logits, nodes, edges).isnan().sum() == 1


@pytest.mark.parametrize("encode", [lambda v, k: v, lambda v, k: one_hot(v, k).float()])
def test_a_geometric_batch(encode):
    geometric = pytest.importorskip("torch_geometric.data")
    node_logits, edge_logits, nodes, edges = case(5, 6)
    nodes[:, 0], graphs = 1, []
    for atoms, bonds in zip(nodes, edges, strict=True):
        atoms, bonds = atoms[atoms > 0], bonds[atoms > 0][:, atoms > 0]
        parts = encode(atoms - 1, 3), bonds.nonzero().T, encode(bonds[bonds > 0] - 1, 2)
        graphs.append(geometric.Data(*parts))
    loss, batch = GraphCrossEntropy(reduction="none"), geometric.Batch.from_data_list(graphs)
    padded = molecules.reordered(nodes, edges, (nodes == 0).byte().argsort(dim=1, stable=True))
    close(loss(node_logits, edge_logits, batch), loss(node_logits, edge_logits, *padded))
    with pytest.raises(ValueError, match="room for M = 2"):
        loss(node_logits[:, :2], edge_logits[:, :2, :2], batch)


def test_refusals():
    node_logits, edge_logits, nodes, edges = case(2, 5)
    for given, message in [
        ((node_logits[:, :4], edge_logits[:, :4, :4], nodes, edges), "room for M = 4"),
        ((node_logits, edge_logits, nodes + 4, edges), "nodes has classes"),
        ((node_logits, edge_logits, nodes, edges - 1), "edges has classes"),
        ((node_logits, edge_logits, nodes + 0.5, edges), "whole numbers"),
        ((node_logits, edge_logits, nodes[:1], edges[:1]), "holds 1 graphs"),
        ((node_logits[0], edge_logits[0], nodes, edges), "node_logits must have shape"),
        ((node_logits, edge_logits[..., 0], nodes, edges), "edge_logits must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            GraphCrossEntropy()(*given)


@pytest.mark.slow
def test_a_decoder_reproduces_mutag(data):
    nodes, edges = (part[:64] for part in public_data.bonded_molecules(data))
    assert molecules.reproduced(molecules.trained(nodes, edges, 200), nodes, edges).sum() >= 61
