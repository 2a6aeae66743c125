import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from torch_geometric.data import Batch, Data

from helpers import close
from torch_sftlb import FTLB, TLB, Space


def lengths_graph(kind=nx.Graph):
    graph = kind(nx.relabel_nodes(nx.petersen_graph(), lambda k: ("node", k)))
    rng = np.random.default_rng(0)
    for *_, attributes in graph.edges(data=True):
        attributes["length"] = rng.uniform(0.5, 2)
    return graph


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_networkx(kind):
    graph = lengths_graph(kind)
    for length in (0.1, 5.0):  # parallel edges, in a multigraph
        graph.add_edge(("node", 0), ("node", 1), length=length)
    graph.add_edge(("node", 2), ("node", 2), length=9.0)
    graph.add_edge(("node", 3), ("node", 4), length=0.0)
    expected = nx.floyd_warshall_numpy(graph, weight="length")
    close(Space.from_graph(graph, edge_length="length").distances, expected)
    lengths = [length for *_, length in graph.edges(data="length")]
    close(Space.from_graph(graph, edge_length=lengths).distances, expected)
    hops = dict(nx.all_pairs_shortest_path_length(graph))
    close(Space.from_graph(graph).distances, [[hops[u][v] for v in graph] for u in graph])


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        torch.tensor,
        sparse.csr_matrix,
        sparse.coo_array,
        lambda a: torch.tensor(a).to_sparse(),
    ],
)
def test_adjacency(convert):
    graph = lengths_graph(nx.DiGraph)
    values = nx.to_numpy_array(graph, weight="length")
    expected = nx.floyd_warshall_numpy(graph, weight="length")
    close(Space.from_graph(convert(values)).distances, Space.from_graph(graph).distances)
    close(Space.from_graph(convert(values), edge_length=True, directed=True).distances, expected)
    for lengths in (values, values[values > 0]):
        close(
            Space.from_graph(convert(values > 0), edge_length=lengths, directed=True).distances,
            expected,
        )


def test_a_stored_zero_stays_stored():
    matrix = sparse.csr_matrix(([1.0, 0.0], ([0, 1], [1, 0])))
    with pytest.warns(UserWarning, match="stores zeros"):
        space = Space.from_graph(matrix, unreachable=7, directed=True)
    assert space.distances.tolist() == [[0, 1], [7, 0]] and matrix.nnz == 2


def test_unreachable_pairs():
    graph = nx.Graph([(0, 1, {"w": 2.0}), (1, 2, {"w": 3.0}), (3, 3, {"w": 50.0})])
    assert Space.from_graph(graph).distances[0, 3] == 3
    assert Space.from_graph(graph, edge_length="w").distances[3, 0] == 8
    assert Space.from_graph(graph, unreachable=4.5).distances[0, 3] == 4.5
    with pytest.raises(ValueError, match="disconnected"):
        Space.from_graph(graph, unreachable="error")
    assert Space.from_graph(nx.empty_graph(2)).distances.tolist() == [[0, 2], [2, 0]]
    assert Space.from_graph(nx.empty_graph(1)).distances.tolist() == [[0]]
    assert TLB()(Space.from_graph(nx.empty_graph(4)), Space.from_graph(nx.complete_graph(4))) > 0


def test_node_attributes():
    graph = nx.path_graph("abc")
    for k, node in enumerate(graph):
        graph.nodes[node].update(z=[k, 1.0], mass=k, element="CNO"[k])
    space = Space.from_graph(graph, "z", "mass")
    close(space.features, [[0, 1], [1, 1], [2, 1]])
    close(space.weights, [0, 1 / 3, 2 / 3])
    close(Space.from_graph(graph, {"c": 1, "b": 2, "a": 3}).features, [[3], [2], [1]])
    with pytest.raises(TypeError, match=r"features holds text.*one-hot"):
        Space.from_graph(graph, "element")
    with pytest.raises(ValueError, match="node 'a' has no such attribute"):
        Space.from_graph(graph, "charge")


def test_pytorch_geometric(device):
    def data(graph):
        edges = torch.tensor(list(graph.to_directed().edges), dtype=torch.long).view(-1, 2).T
        x, lengths = torch.randn(len(graph), 2), torch.full((edges.shape[1], 1), 0.5)
        return Data(x=x, edge_index=edges, edge_attr=lengths).to(device)

    graphs = [nx.path_graph(6), nx.empty_graph(2), nx.cycle_graph(4)]
    items = [data(graph) for graph in graphs]
    batch = Batch.from_data_list(items)
    batch.x.requires_grad_()
    spaces = Space.from_graph(batch)
    for member, item, graph in zip(spaces, items, graphs, strict=True):
        close(member.distances, Space.from_graph(graph).distances)
        close(member.features, item.x)
    close(Space.from_graph(items[0], edge_length="edge_attr").distances, spaces[0].distances / 2)
    FTLB()(spaces, Space.from_graph(items[0])).backward()
    assert batch.x.grad[6:].all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"graph": nx.Graph()}, "graph is empty"),
        ({"graph": np.ones((2, 3))}, "square"),
        ({"graph": np.full((2, 2), np.inf)}, "NaN or infinity"),
        ({"graph": "graph.gml"}, "NetworkX"),
        ({"graph": -np.ones((2, 2)), "edge_length": True}, "edge_length has negative"),
        ({"graph": nx.path_graph(3), "edge_length": [1.0]}, "2 edges"),
        ({"graph": nx.path_graph(3), "unreachable": np.inf}, "unreachable"),
        ({"graph": np.ones((2, 2)), "features": "x"}, "no attributes"),
    ],
)
def test_bad_graphs(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Space.from_graph(**arguments)
