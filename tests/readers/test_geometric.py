"""Each form that PyTorch Geometric gives its data is read as the graphs or clouds that it holds."""

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric import transforms
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader, DenseDataLoader
from torch_geometric.nn import TopKPooling, avg_pool, max_pool

from helpers import close
from torch_sftlb import FTLB, STLB, TLB, Space, nearest

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:torch.*"),
    pytest.mark.filterwarnings("error::UserWarning:test_geometric"),
]

GRAPHS = [nx.path_graph(6), nx.cycle_graph(6), nx.star_graph(5)]
RAGGED = [nx.path_graph(6), nx.cycle_graph(4), nx.star_graph(4)]
EACH = TLB(reduction="none")


def as_data(graph, **more):
    edges = torch.tensor([*graph.to_directed().edges]).view(-1, 2).T
    return Data(x=torch.randn(len(graph), 2), edge_index=edges, **more)


def assert_holds(space, items, **options):
    assert len(space) == len(items)
    for member, item in zip(space, items, strict=True):
        close(member.distances, Space.from_graph(item, **options).distances, 1e-6)
        close(member.features, item.x)


def test_batch_decides_after_subgraph():
    batch = Batch.from_data_list([*map(as_data, GRAPHS)]).subgraph(
        torch.arange(18)[[*range(4), *range(6, 18)]]
    )
    close(EACH(batch, nx.path_graph(3)), [0.624, 0.850, 0.707], 1e-3)


@pytest.mark.parametrize("pool", [max_pool, avg_pool])
def test_a_pooled_batch(pool):
    pooled = pool(torch.arange(18) // 2, Batch.from_data_list([*map(as_data, GRAPHS)]))
    expected = [nx.path_graph(3), nx.cycle_graph(3), nx.star_graph(2)]
    close(EACH(pooled, expected), np.zeros(3))


def test_members_may_stand_in_any_order():
    items = [*map(as_data, RAGGED)]
    batch, order = Batch.from_data_list(items), torch.randperm(15)
    edges = order.argsort()[batch.edge_index]
    shuffled = Data(x=batch.x[order], edge_index=edges, batch=batch.batch[order])
    close(FTLB(reduction="none")(shuffled, items), np.zeros(3), 1e-6)
    x, edges, _, owners, *_ = TopKPooling(2, 0.5)(batch.x, batch.edge_index, batch=batch.batch)
    pooled = Space.from_graph(Data(x=x, edge_index=edges, batch=owners))
    assert [member.size for member in pooled] == [3, 2, 3]


def test_doubtful_batches_get_a_message():
    batch = Batch.from_data_list([*map(as_data, GRAPHS)])
    for kept, gone in ((torch.arange(6, 18), 0), (torch.arange(12), 2)):
        with pytest.raises(ValueError, match=f"Member {gone} of the batch has no nodes"):
            Space.from_graph(batch.subgraph(kept))
    batch.edge_index = torch.cat([batch.edge_index, torch.tensor([[0, 7], [7, 0]])], 1)
    with pytest.warns(UserWarning, match="between different members"):
        close(EACH(batch, GRAPHS), np.zeros(3))
    batch.batch = batch.batch[:5]
    with pytest.raises(ValueError, match="for each of the 18 nodes"):
        Space.from_graph(batch)


def test_a_dense_graph():
    path, _, star = (transforms.ToDense()(as_data(graph)) for graph in GRAPHS)
    close(TLB()(path, star), 1.155, 1e-3)


@pytest.mark.parametrize("size", [6, 9])
@pytest.mark.parametrize("width", [None, 1, 6])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("loader", [DenseDataLoader, DataLoader])
def test_dense_batches(size, width, count, loader):
    items = [*map(as_data, RAGGED[:count])]
    for item in items if width else ():
        item.edge_attr = torch.rand(item.num_edges, width) + 1
    dense = [transforms.ToDense(size)(item.clone()) for item in items]
    assert_holds(Space.from_graph(next(iter(loader(dense, count)))), items)
    assert_holds(Space.stack(dense), items)


def test_values_for_padded_nodes():
    items = [as_data(graph) for graph in RAGGED]
    for item in items:
        item.edge_attr = item.edge_weight = item.edge_index.sum(0) + 0.5
    batch = next(
        iter(
            DenseDataLoader(
                [transforms.ToDense(7)(Data(k.x, k.edge_index, k.edge_attr)) for k in items], 3
            )
        )
    )
    for lengths in (True, batch.adj):
        assert_holds(Space.from_graph(batch, edge_length=lengths), items, edge_length=True)
    for features in (batch.x, batch.x[batch.mask], batch.x.numpy()):
        assert_holds(Space.from_graph(batch, features, batch.mask), items)


def test_sparse_adjacencies_and_padding():
    items = [*map(as_data, RAGGED)]
    for change in (transforms.ToSparseTensor(), transforms.Pad(8, 20, add_pad_mask=True)):
        changed = [change(item.clone()) for item in items]
        assert_holds(Space.stack(changed), items)
        assert_holds(Space.from_graph(Batch.from_data_list(changed)), items)
    chain = Data(edge_index=torch.tensor([[0, 1], [1, 2]]), num_nodes=3)
    one_way = Space.from_graph(transforms.ToSparseTensor()(chain.clone()), directed=True)
    close(one_way.distances, Space.from_graph(chain, directed=True).distances)


def test_a_cloud_in_x_gets_a_warning():
    cloud = Data(x=torch.randn(5, 3))
    for given in (cloud, Batch.from_data_list([cloud, cloud])):
        with pytest.warns(UserWarning, match="neither edge_index nor adj"):
            TLB()(given, GRAPHS[0])
    assert Space.from_graph(Data(x=torch.randn(1, 3))).size == 1


def test_a_batch_of_clouds(device):
    items = [Data(x=torch.randn(n, 2), pos=torch.randn(n, 3)).to(device) for n in (5, 9, 7)]
    batch, y = Batch.from_data_list(items), Space.from_points(*torch.randn(2, 6, 2).to(device))
    spaces, loss = [Space.from_points(item.pos, item.x) for item in items], FTLB(reduction="none")
    batch.pos.requires_grad_()
    for given in (batch, items, Space.from_points(batch, batch.x)):
        close(loss(given, y), loss(spaces, y), 1e-5)
    STLB()(batch, y).backward()
    assert batch.pos.grad.any(1).all()
    assert nearest(batch, spaces).indices[:, 0].tolist() == [0, 1, 2]
    weights = np.arange(1.0, 22)
    close(Space.from_points(batch, weights=weights)[0].weights, weights[:5] / 15, 1e-6)


def test_a_batch_of_meshes_is_never_merged():
    batch = Batch.from_data_list([Data(pos=torch.rand(3, 3), face=torch.arange(3)[:, None])] * 2)
    with pytest.raises(ValueError, match="to_data_list"):
        STLB()(batch, batch)
    with pytest.raises(ValueError, match="to_data_list"):
        Space.from_mesh(batch)
    assert len(Space.from_points(batch)) == 2


@pytest.mark.parametrize("x", [torch.empty(6, 0), torch.full((6, 1), torch.nan), [*"abcdef"]])
def test_a_loss_without_features_does_not_read_them(x):
    data = as_data(GRAPHS[0])
    data.x, data.num_nodes = x, 6
    assert TLB()(data, GRAPHS[0]) == 0 == TLB().pairwise([data], [GRAPHS[0]])


def test_odd_shapes():
    assert (
        Space.from_graph(Data(torch.empty(2, 0), torch.tensor([[0, 1], [1, 0]]))).features is None
    )
    for shape in ((0,), (0, 2), (2, 0)):
        assert Space.from_graph(Data(torch.ones(2, 1), torch.empty(shape))).distances.max() == 2
    with pytest.raises(ValueError, match=r"edge_index\.T"):
        Space.from_graph(Data(torch.ones(6, 1), as_data(GRAPHS[0]).edge_index.T))
