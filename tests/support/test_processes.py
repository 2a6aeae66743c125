"""Threads, forked workers, process groups, and installs that are not ideal."""

import gc
import importlib.metadata
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

import torch_sftlb
from helpers import close
from torch_sftlb import GW, STLB, TLB, Space, kernels
from torch_sftlb.kernels.cpu import compiler
from torch_sftlb.kernels.rows import Rows
from torch_sftlb.support.threads import run_tasks

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and gloo on lo")


def test_the_kernel_gives_the_same_bits_on_any_number_of_threads():
    points = torch.randn(2, 500, 3, requires_grad=True)
    mass = torch.rand(2, 500, dtype=torch.float64).softmax(1).requires_grad_()
    edges, before = torch.linspace(0, 1, 11, dtype=torch.float64), torch.get_num_threads()
    results = []
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            means = kernels.bin_means(Rows(points, True), mass, edges, "auto")
            columns = kernels.select(Rows(points, True), mass, edges[1:-1].expand(2, -1), "auto")
            results.append([means, columns, *torch.autograd.grad(means, [points, mass], means)])
    finally:
        torch.set_num_threads(before)
    assert all(all(map(torch.equal, results[0], result)) for result in results[1:])


def test_several_python_threads(two_threads):
    loss, clouds = STLB(seed=0), torch.randn(16, 400, 3)
    with ThreadPoolExecutor(8) as pool:
        values = list(pool.map(lambda x: loss(x, clouds[0]), clouds))
    close(torch.stack(values), torch.stack([loss(x, clouds[0]) for x in clouds]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("tracer", ["compile", "export"])
def test_a_thread_that_compiles_leaves_the_others_alone(tracer):
    x = torch.randn(40, 3)

    def work():
        with pytest.raises(ValueError, match="NaN"):
            Space.from_points(x / 0)
        with pytest.raises(ValueError, match="GB of memory"):
            TLB()(torch.zeros(10**6, 1), x)
        return GW(epsilon=0.05)(x, x.flip(0)), Space.from_points(x.round()).coarsened(20).distances

    def meanwhile(graph=None, _=None):
        assert torch.compiler.is_compiling()
        with ThreadPoolExecutor(1) as pool:
            found.extend(pool.submit(work).result())
        return graph

    class Model(torch.nn.Module):
        def forward(self, points):
            if tracer == "export":
                meanwhile()
            return STLB(seed=0)(points, 2 * points)

    expected, found = work(), []
    if tracer == "export":
        traced = torch.export.export(Model(), (x,), strict=False).module()
    else:
        traced = torch.compile(Model(), backend=meanwhile, fullgraph=True)
    close(traced(x), STLB(seed=0)(x, 2 * x), 1e-5)
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-6)


class Distances(torch.utils.data.Dataset):
    clouds = torch.randn(4, 400, 3, generator=torch.Generator().manual_seed(0))

    def __len__(self):
        return 4

    def __getitem__(self, k):
        return Space.from_points(self.clouds[k, k:]), STLB(seed=0)(self.clouds[k], self.clouds[0])


@needs_linux
def test_forked_workers_after_the_parent_used_the_kernel(two_threads):
    expected = torch.stack([Distances()[k][1] for k in range(4)])
    loader = DataLoader(Distances(), 2, num_workers=2, multiprocessing_context="fork", timeout=60)
    batches, values = zip(*loader, strict=True)
    close(torch.cat(values), expected, 1e-6)
    assert batches[1][1].points.shape == (397, 3)


def distance_to_itself_doubled(x):
    return float(
        STLB(seed=0)(x, 2 * x) + TLB().pairwise(x.view(6, 50, 3)).sum() + (x @ x.T).exp2().min()
    )


@needs_linux
def test_a_forked_pool_after_the_parent_used_its_threads(two_threads):
    x = torch.randn(300, 3)
    expected = distance_to_itself_doubled(x)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        close(pool.apply_async(distance_to_itself_doubled, [x]).get(60), expected, 1e-5)


@needs_linux
def test_no_interrupt_is_lost(two_threads):
    def interrupt(*_):
        fired.append(True)
        raise KeyboardInterrupt

    previous, caught = signal.signal(signal.SIGALRM, interrupt), 0
    gc.disable()  # Python itself drops what is raised in a finalizer
    try:
        for delay in torch.linspace(1e-5, 3e-4, 500).tolist():
            fired = []
            try:
                signal.setitimer(signal.ITIMER_REAL, delay)
                while not fired:
                    run_tasks(abs, 2)
            except KeyboardInterrupt:
                caught += 1
    finally:
        gc.enable()
        signal.signal(signal.SIGALRM, previous)
    assert caught == 500


def shared_work(group, rank):
    """Matrices, their gradients, and a model's gradient. Without a group, on one process."""
    torch.manual_seed(0)
    clouds = [torch.randn(n, 3, dtype=torch.float64, requires_grad=True) for n in (9, 9, 7, 9, 9)]
    model, batch = torch.nn.Linear(3, 2).double(), torch.randn(4, 12, 3, dtype=torch.float64)
    torch.manual_seed(rank)  # the ranks must still agree on the directions
    results = []
    for loss, xs, ys in [
        (STLB(), clouds, None),
        (TLB(), clouds[:2], clouds[1:]),
        (TLB(), clouds[:2], None),
    ]:
        matrix = loss.pairwise(xs, ys, group=group)
        results += [matrix.detach(), *torch.autograd.grad(matrix.square().sum(), xs)]
    if group is not None:
        model, batch = torch.nn.parallel.DistributedDataParallel(model), batch.chunk(2)[rank]
    STLB(seed=0)(model(batch), batch).backward()
    return [*results, next(model.parameters()).grad]


def run_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    options = {"rank": rank, "world_size": 2, "timeout": timedelta(seconds=120)}
    dist.init_process_group("gloo", f"file://{folder}/store", **options)
    torch.save(shared_work(dist.group.WORLD, rank), f"{folder}/{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


@needs_linux
@pytest.mark.slow
def test_two_ranks_match_one_process(tmp_path):
    expected = shared_work(None, 0)
    torch.multiprocessing.spawn(run_rank, (str(tmp_path),), 2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for one, other, alone in zip(first, second, expected, strict=True):
        assert torch.equal(one, other)
        close(one, alone)


def run_python(code, folder, **environment):
    command, env = [sys.executable, "-W", "always", "-c", code], os.environ | environment
    result = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


COMPARE = """
import sys, torch
from torch_sftlb import STLB
assert not any(map(sys.modules.get, ["numba", "ot", "networkx", "torch_geometric", "trimesh"]))
x, y = torch.randn(2, 200, 3)
for _ in range(2):
    torch.testing.assert_close(STLB(seed=0)(x, y), STLB(seed=0, backend="torch")(x, y))
"""


@pytest.mark.slow
def test_without_numba_one_warning_and_the_same_values():
    root = Path(torch_sftlb.__file__).parents[1]
    result = run_python("import sys; sys.modules['numba'] = None" + COMPARE, root)
    assert result.stderr.count("Numba could not be loaded") == 1


CACHE = """
import numba
from torch_sftlb.kernels.cpu import lines
assert numba.config.CACHE_DIR == {!r}
print(lines.merge_costs._cache.cache_path)
"""


@needs_linux
@pytest.mark.slow
def test_the_cache_is_outside_the_package_and_follows_every_source(tmp_path):
    package = tmp_path / "torch_sftlb"
    shutil.copytree(Path(torch_sftlb.__file__).parent, package)

    def folder(chosen=""):
        environment = {"XDG_CACHE_HOME": str(tmp_path / "user"), "NUMBA_CACHE_DIR": chosen}
        return Path(run_python(CACHE.format(chosen), tmp_path, **environment).stdout.strip())

    before = folder()
    with (package / "kernels" / "cpu" / "selection.py").open("a") as helper:
        helper.write("# changed")
    after = folder()
    assert before != after and before.parent == after.parent == tmp_path / "user" / "torch_sftlb"
    assert importlib.metadata.version("numba") in after.name
    assert folder(str(tmp_path / "chosen")).is_relative_to(tmp_path / "chosen")


@needs_linux
@pytest.mark.slow
def test_an_install_with_nowhere_to_cache(tmp_path):
    shutil.copytree(Path(torch_sftlb.__file__).parent, tmp_path / "torch_sftlb")
    blocker = tmp_path / "file"
    blocker.touch()  # a file in the folder's place stops root too
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    assert "Numba" not in run_python(COMPARE, tmp_path, **folders).stderr
    assert not list(tmp_path.rglob("*.nbi"))


FIRST_CALLS = """
import sys, torch
from torch_sftlb import STLB
sys.stderr.isatty = lambda: {}
for dtype in (torch.float32, torch.float64):
    STLB()(*torch.randn(2, 9, 3, dtype=dtype))
"""


@needs_linux
@pytest.mark.slow
def test_compiling_is_announced_once_and_only_to_someone_who_watches(tmp_path):
    def notices(is_terminal, cache):
        code, root = FIRST_CALLS.format(is_terminal), Path(torch_sftlb.__file__).parents[1]
        result = run_python(code, root, NUMBA_CACHE_DIR=str(tmp_path / cache))
        assert result.stdout == ""
        return result.stderr.count("torch_sftlb: compiling")

    assert notices(True, "first") == 1
    assert notices(True, "first") == 0
    assert notices(False, "second") == 0


CACHED = """
import torch
from torch_sftlb.kernels.cpu import slices
{}
assert slices.orthonormal_rows(torch.randn(1, 3, 3)).isfinite().all()
print("hits", sum(slices.gram_schmidt.stats.cache_hits.values()))
"""
# Permissions do not stop root, so these stand in for a folder that takes no file.
READ_ONLY = "import tempfile; tempfile.TemporaryFile = lambda **_: open('/', 'w')"
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
"""


@needs_linux
@pytest.mark.slow
def test_a_fault_in_the_cache_is_a_miss(tmp_path):
    def hits(before_import="", before_call=""):
        root, code = Path(torch_sftlb.__file__).parents[1], CACHED.format(before_call)
        result = run_python(before_import + code, root, NUMBA_CACHE_DIR=str(tmp_path))
        return int(result.stdout.split()[-1])

    assert [hits(before_call=FULL_DISK), hits(), hits(READ_ONLY)] == [0, 0, 1]
    for pattern in ("*.nbi", "*.nbc"):
        for file in tmp_path.rglob(pattern):
            file.write_bytes(b"")
        assert [hits(), hits()] == [0, 1]


@pytest.mark.parametrize("n_threads", [1, 2])
def test_long_loops_return_to_python_and_give_the_same(n_threads, monkeypatch):
    def values():
        x = points.clone().requires_grad_()
        sliced = STLB(4, 40, quadrature="mean", seed=0)(x, points[:150] * 2)
        exact = TLB(p=1)(*(Space.from_points(y, weights=y[:, 0].abs()) for y in (x[:30], x[30:70])))
        return sliced, exact, *torch.autograd.grad(sliced, x)

    def counted(task, count):
        counts.append(count)
        run_tasks(task, count)

    points, counts = torch.randn(200, 3).double(), []
    expected, before = values(), torch.get_num_threads()
    monkeypatch.setattr(compiler, "MAX_CHUNK", 500)
    monkeypatch.setattr(compiler, "run_tasks", counted)
    try:
        torch.set_num_threads(n_threads)
        found = values()
    finally:
        torch.set_num_threads(before)
    assert max(counts) >= 200 * 200 / 500
    for pair in zip(found, expected, strict=True):
        close(*pair)
