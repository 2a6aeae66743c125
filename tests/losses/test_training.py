"""What a training loop does to spaces and losses: updates, overflows, and Lightning's logging."""

import io

import networkx as nx
import pytest
import torch
import trimesh
from torch.nn import Parameter
from torch.utils.data import DataLoader
from torch_geometric.data import Batch, Data

from helpers import close, every_loss
from torch_sftlb import SFTLB, STLB, TLB, Space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SPHERE = trimesh.creation.icosphere(0)
EDGES = torch.tensor([*nx.path_graph(6).to_directed().edges]).T
PATHS = Batch.from_data_list([Data(edge_index=EDGES, num_nodes=6)] * 2)


def cloud(points):
    return Space.from_points(points, points[..., :2])


FOLLOWING = {
    "stack": lambda p: Space.stack([cloud(p[:6]), cloud(p[6:])]),
    "ragged": lambda p: Space.stack([cloud(p[:5]), cloud(p[5:])]),
    "mixed": lambda p: Space.stack([cloud(p[:5]), Space.from_distances(p[:3], p[:3, :2])]),
    "member": lambda p: Space.stack([cloud(p[:5]), cloud(p[5:])])[1],
    "indices": lambda p: cloud(p.view(3, 4, 3))[[2, 0]],
    "cast": lambda p: cloud(p).to(torch.float64),
    "stacked casts": lambda p: Space.stack([cloud(p).to(torch.float64)] * 2),
    "graph features": lambda p: Space.from_graph(PATHS, p[:, :2]),
    "graph weights": lambda p: Space.from_graph(PATHS, torch.eye(12)[:, :2], p[:, 0]),
    "clouds": lambda p: Space.from_points(Data(pos=p, batch=torch.arange(12) % 5), p[:, :2]),
}


@pytest.mark.parametrize("build", FOLLOWING.values(), ids=FOLLOWING)
def test_a_space_that_is_built_once_follows_the_optimizer(build):
    points, target = Parameter(torch.rand(12, 3) + 1), cloud(torch.randn(7, 3))
    space, loss, values = build(points), SFTLB(quadrature="mean", seed=0), []
    optimizer = torch.optim.Adam([points], 0.05)
    for _ in range(4):
        optimizer.zero_grad()
        values.append(loss(space, target))
        values[-1].backward()
        loss(space, target).backward()  # as when gradients are accumulated
        optimizer.step()
    assert values[-1] < values[0]
    fresh = build(points.detach())
    close(loss(space, target), loss(fresh, target), 1e-6)
    torch.save(space, file := io.BytesIO())
    for same in (space, space.detach(), torch.load(io.BytesIO(file.getvalue()))):
        for name in ("distances", "features", "weights"):
            close(getattr(same, name), getattr(fresh, name), 1e-6)


def test_a_stack_of_bare_parameters_follows_them_also_when_compiled():
    clouds, target = [Parameter(torch.randn(n, 2)) for n in (5, 8)], torch.randn(6, 2)
    stacked, loss = Space.stack(clouds), STLB(seed=0)
    compiled = torch.compile(lambda: loss(stacked, target), fullgraph=True, backend="eager")
    for _ in range(2):
        clouds[0].data *= 2
        close(loss(stacked, target), loss(clouds, target), 1e-6)
        close(compiled(), loss(clouds, target), 1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: cloud(p).normalized(),
        lambda p: cloud(p).coarsened(4),
        lambda p: Space.from_points([p[0], p[1]]),
        lambda p: Space.from_mesh(SPHERE, features=p),
    ],
)
def test_a_snapshot_says_that_its_tensors_have_changed(build):
    points, target = Parameter(torch.randn(12, 3)), torch.randn(5, 2)
    space = build(points)
    before = TLB()(space, target)
    with torch.no_grad():
        points[0] += 1
    with pytest.warns(UserWarning, match="has changed since"):
        TLB()(space, target)
    close(TLB()(space.detach(), target), before, 1e-6)


def test_learned_directions_cannot_inflate_the_loss():
    x, y = 3 * torch.randn(30, 2), torch.randn(20, 2)
    loss = STLB(4, quadrature="mean", projections=Parameter(torch.eye(4)))
    optimizer, first = torch.optim.Adam(loss.parameters(), 0.1, maximize=True), loss(x, y)
    for _ in range(100):
        optimizer.zero_grad()
        loss(x, y).backward()
        optimizer.step()
    assert 1.5 * first < loss(x, y) <= TLB()(x, y) + 1e-5
    restored = STLB(4, quadrature="mean", projections=torch.eye(4))
    restored.load_state_dict(loss.state_dict())
    for again in (restored, STLB(4, quadrature="mean", projections=loss.projections)):
        close(again(x, y), loss(x, y), 1e-6)


def test_detach_and_cpu(device):
    space = cloud(torch.randn(2, 5, 3).to(device).requires_grad_())
    for held in (space, SFTLB().lift(space)):
        assert held.points.requires_grad and not held.detach().points.requires_grad
        assert type(held.cpu()) is type(held) and held.cpu().points.is_cpu
        close(held.detach().cpu().points, held.points)


def test_an_overflow_names_the_way_to_survive_it():
    overflowed = torch.tensor([[1e5, 0], [0, 1.0], [1, 1]]).half()
    for build in (
        lambda: STLB()(overflowed, torch.randn(4, 2)),
        lambda: Space.from_points(torch.randn(3, 2), weights=overflowed[:, 0]),
        lambda: Space.from_graph(nx.path_graph(3), overflowed),
    ):
        with pytest.raises(ValueError, match="validate=False"):
            build()
    graph = Space.from_graph(nx.path_graph(3), overflowed, validate=False)
    assert not SFTLB()(graph, cloud(torch.randn(4, 3))).isfinite()


@every_loss
@pytest.mark.parametrize("build", [Space.from_points, Space.from_distances])
@pytest.mark.parametrize("fault", [torch.inf, torch.nan])
def test_a_scaler_skips_the_step_that_overflowed(make_loss, build, fault):
    points = Parameter(torch.randn(8, 8))
    optimizer, scaler, before = (
        torch.optim.SGD([points], 1),
        torch.amp.GradScaler("cpu"),
        points + 0,
    )
    decoded = points + torch.tensor([fault] + [0] * 7)[:, None]
    space = build(decoded, torch.rand(8, 2), validate=False)
    scaler.scale(make_loss()(space, cloud(torch.randn(6, 3)))).backward()
    scaler.step(optimizer)
    scaler.update()
    assert torch.equal(points, before) and scaler.get_scale() < 2**16


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("lifted", [False, True])
@pytest.mark.parametrize("batch_size", [None, 2])
def test_lightning_logs_a_batch_that_holds_spaces(lifted, batch_size):
    lightning = pytest.importorskip("lightning")
    loss = STLB(seed=0)

    class Decoder(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(3, 3)

        def training_step(self, batch):
            value = loss(self.layer(batch["noise"]), batch["target"])
            self.log("loss", value, on_epoch=True)
            return value

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    wrap = loss.lift if lifted else Space.from_points
    items = [{"target": wrap(torch.randn(n, 2)), "noise": torch.randn(9, 3)} for n in (5, 6, 7, 8)]
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", **quiet)
    trainer.fit(Decoder(), DataLoader(items, batch_size))
    assert trainer.callback_metrics["loss_epoch"] > 0 and trainer.global_step >= 4
