"""GW between large spaces: its speed, its true partners, and the peers that take such sizes.

Each large case runs in a process of its own, for its peak memory. fugw is used if it is installed.
"""

import importlib.util
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any
from unittest.mock import patch

import numpy as np
import ot
import torch
import trimesh
from scipy.spatial import KDTree
from torch import Tensor

import public_data
import recipes
from common import duration, options, peak_bytes, race, table, timed
from matching import mirror_images
from torch_sftlb import FGW, GW, Space
from torch_sftlb.transport.gromov import factored

CAT, HORSE, OTHER_HORSE = 0, 12, 14  # places among the poses


def sample(args: Any, pose: int, n: int) -> Tensor:
    meshes = public_data.surfaces(args.data)[0]
    points = trimesh.sample.sample_surface(meshes[pose % len(meshes)], n, seed=pose)[0]
    points = torch.tensor(points - points.mean(0)).float()
    return (points / points.square().sum(1).mean().sqrt()).to(args.device)


def noisy_copy(x: Tensor) -> tuple[Tensor, Tensor]:
    """Turned and shuffled, with 4 % of the spacing as noise in each coordinate; its partners."""
    spacing, order = KDTree(x.cpu()).query(x[:500].cpu(), 2)[0][:, 1].mean(), torch.randperm(len(x))
    turn = torch.linalg.qr(torch.randn(x.shape[1], x.shape[1]))[0].to(x)
    return ((x + 0.04 * spacing * torch.randn_like(x)) @ turn)[order], order.argsort()


def speed_rows(args: Any) -> Iterator[list[str]]:
    loss = GW(squared=True)
    for n, step in [(20, 8)] if args.quick else [(1024, 3), (4096, 8)]:
        pairs = [
            *pairwise(x.to(args.device) for x in public_data.surface_clouds(args.data, n, step))
        ]

        def ours(pairs: Any = pairs) -> float:
            return sum(float(loss(*pair)) for pair in pairs)

        def recipe(pairs: Any = pairs) -> None:
            for pair in pairs:
                recipes.sliced(*(recipes.lift(torch.cdist(x, x)) for x in pair), 50)

        cost, (own, sliced) = ours(), race([ours, recipe], args)
        with patch.object(factored, "MIN_SIZE", factored.MAX_SIZE):
            loss(pairs[0][0][:200], pairs[0][1][:200])  # compile
            dense, dense_cost = timed(ours, args.device)
        ratios = f"{dense / own:.1f}", f"{cost / dense_cost:.3f}", f"{sliced / own:.1f}"
        yield [f"{n:,}", duration(own / len(pairs)), *ratios]


def poses(args: Any, n: int) -> tuple[float, str]:
    x, y = sample(args, HORSE, n), sample(args, OTHER_HORSE, n * 4 // 5)
    seconds, match = timed(partial(GW().match, x, y), args.device)
    return seconds, f"distance {match.distance:.3f}"


def copy(args: Any, n: int, kind: str) -> tuple[float, str]:
    x = sample(args, HORSE if kind == "horse" else CAT, n)
    if kind == "symmetric":
        x[::2, 0] *= -1
    if kind == "mixture":
        x = (3 * torch.randn(10, 32)[torch.randint(10, (n,))] + torch.randn(n, 32)).to(x)
    y, truth = noisy_copy(x)
    seconds, match = timed(partial(GW().match, x, y), args.device)
    return seconds, f"{(match.partners.cpu() == truth).double().mean():.1%} true partners"


def slices(args: Any, n: int) -> tuple[float, str]:
    """Discs with 20 waves as features, each with noise of a fifth of its amplitude."""
    waves, phases = 3 * torch.randn(2, 20), 6.3 * torch.rand(20)
    x, flat = (
        torch.view_as_real(torch.polar(torch.rand(k).sqrt(), 2 * np.pi * torch.rand(k)))
        for k in (n, n * 4 // 5)
    )
    bent = flat + 0.1 * torch.stack([(2 * flat[:, 1]).sin(), flat[:, 0].square()], 1)
    sides = [
        Space.from_points(points, (own @ waves + phases).sin() + 0.2 * torch.randn(len(own), 20))
        for points, own in ((x, x), (bent @ torch.tensor([[0.6, 0.8], [-0.8, 0.6]]), flat))
    ]
    seconds, match = timed(partial(FGW().match, *(s.to(args.device) for s in sides)), args.device)
    return (
        seconds,
        f"off by {(flat[match.partners.cpu()] - x).norm(dim=1).mean():.1%} of the radius",
    )


def geodesics(args: Any, n: int) -> tuple[float, str]:
    """Two pairs of poses of each animal, whose vertices correspond."""
    (meshes, labels), times, errors = public_data.surfaces(args.data), [], []
    for label in np.unique(labels):
        own = [meshes[k] for k in np.flatnonzero(labels == label)]
        for first, second in zip(own[:2], own[:-3:-1], strict=True):
            x, y = (
                Space.from_mesh(mesh).to(args.device, torch.float32) for mesh in (first, second)
            )
            seconds, match = timed(partial(GW().match, x, y), args.device)
            truths = np.arange(x.size), mirror_images(own)
            times.append(seconds)
            errors.append(
                min(float(y.distances[match.partners, t].mean()) for t in truths) / second.area**0.5
            )
    return float(np.mean(times)), f"mean error {np.mean(errors):.3f}, at worst {max(errors):.3f}"


def training(args: Any, n: int) -> tuple[float, str]:
    x, y = (sample(args, pose, n).requires_grad_() for pose in (HORSE, OTHER_HORSE))
    sides = [Space.from_points(points, weights=torch.rand_like(points[:, 0])) for points in (x, y)]
    return timed(lambda: GW()(*sides).backward(), args.device)[0], ""


def with_fugw(x: Tensor, y: Tensor) -> Tensor:
    from fugw.mappings import FUGW, FUGWSparse
    from fugw.scripts import coarse_to_fine

    fine, unit = FUGWSparse(1, 100, 1e-4), 2 * float(x.norm(dim=1).max())
    some, blank = np.arange(min(1000, len(x))), torch.zeros(1, len(x))
    coarse_to_fine.fit(
        *(FUGW(1, 100, 1e-4), "mm", {"nits_bcd": 10, "nits_uot": 200}, None, "topk", 0.05, 0.05),
        *(fine, "mm", {"nits_bcd": 5, "nits_uot": 100}, None, some, some, blank, blank),
        *(x / unit, y / unit),
        device=torch.device("cpu"),
    )
    return fine.pi.to_dense()


def low_rank(x: Tensor, y: Tensor) -> Tensor:
    q, r, g = ot.lowrank_gromov_wasserstein_samples(x.double().numpy(), y.double().numpy(), rank=50)
    return torch.tensor(q / g).float() @ torch.tensor(r.T).float()


def quantized(x: Tensor, y: Tensor) -> Tensor:
    clouds, count = (x.double().numpy(), y.double().numpy()), min(500, len(x) // 4)
    return torch.tensor(
        ot.gromov.quantized_fused_gromov_wasserstein_samples(*clouds, count, count)[2]
    )


PEERS = {
    "`GW().match`": lambda x, y: GW().match(x, y).plan,
    "POT, low rank 50": low_rank,
    "POT, quantized to 500": quantized,
    "fugw, coarse to fine from 1,000": with_fugw,
}


def peer(args: Any, n: int, name: str) -> tuple[float, str]:
    """The cost is that of the plan itself, from 4 million pairs of its arcs."""
    x = sample(args, HORSE, n).cpu()
    y, truth = noisy_copy(x)
    seconds, plan = timed(partial(PEERS[name], x, y), args.device)
    peak, plan = peak_bytes(args.device), plan.to_dense().float()
    i = torch.multinomial(plan.sum(1), 2000, replacement=True)
    j = torch.multinomial(plan[i].clamp(min=0), 1)[:, 0]
    cost, right = (
        (torch.pdist(x[i]) - torch.pdist(y[j])).square().mean().sqrt(),
        plan.argmax(1) == truth,
    )
    return seconds, f"{peak / 1e9:.1f} GB | {cost:.2g} | {right.double().mean():.1%}"


def _measured(case: Callable[..., tuple[float, str]], args: Any, n: int) -> list[str]:
    torch.manual_seed(0)
    if not args.quick:
        training(args, 1000), poses(args, 1000)  # load the kernels
    seconds, result = case(args, n)
    return [duration(seconds), f"{peak_bytes(args.device) / 1e9:.1f} GB", result]


def isolated(case: Callable[..., tuple[float, str]], args: Any, n: int) -> list[str]:
    if args.quick:
        return _measured(case, args, 40)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, case, args, n).result()


def case_rows(args: Any) -> Iterator[list[str]]:
    sizes = [10_000, 100_000, *[1_000_000] * args.million]
    cases = {f"two poses, {n:,} against {n * 4 // 5:,}": (poses, n) for n in sizes} | {
        "a noisy copy of a horse, 30,000": (partial(copy, kind="horse"), 30_000),
        "the same of a nearly symmetric cat": (partial(copy, kind="symmetric"), 30_000),
        "the same of ten Gaussians in 32 dimensions, 20,000": (
            partial(copy, kind="mixture"),
            20_000,
        ),
        "`FGW` on round slices, 50,000 against 40,000": (slices, 50_000),
        "meshes by geodesics, at all vertices": (geodesics, 0),
        "a training step, 30,000 weighted points": (training, 30_000),
    }
    for name, (case, n) in cases.items():
        yield [name, *isolated(case, args, n)]


def peer_rows(args: Any) -> Iterator[list[str]]:
    for name in PEERS:
        if not name.startswith("fugw") or (importlib.util.find_spec("fugw") and not args.quick):
            yield [name, *isolated(partial(peer, name=name), args, 5000)[::2]]


def main() -> None:
    flags = {"--million": "also match a million points"}
    args = options(__doc__, parts=["speed", "cases", "peers"], data=True, flags=flags)
    if "speed" in args.only:
        header = [
            "points",
            "time",
            "dense search, times slower",
            "cost over its",
            "sliced recipe, times slower",
        ]
        table("`GW` on samples of two poses", header, speed_rows(args))
    if "cases" in args.only:
        table("`match`", ["case", "time", "peak of the process", "result"], case_rows(args))
    if "peers" in args.only:
        header = ["method", "time", "peak of the process", "distance", "true partners"]
        table("A noisy copy of 5,000 points", header, peer_rows(args))


if __name__ == "__main__":
    main()
