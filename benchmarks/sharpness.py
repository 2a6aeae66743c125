"""The default barycenter: how sharp it is, how near to its inputs, and how fast.

With --draw, it saves every group beside its means, as sharpness.png.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
import trimesh
from torch import Tensor

import public_data
from barycenters import recipe_objective
from common import duration, options, peak_bytes, race, table, timed
from torch_sftlb import GW, STLB, barycenter

N_NEIGHBOURS = 12


def _box(low: list[float], high: list[float]) -> trimesh.Trimesh:
    return trimesh.creation.box(bounds=np.array([low, high], float))


def furniture(kind: str, rng: np.random.Generator) -> trimesh.Trimesh:
    """A table or a chair of thin boards and legs, in random proportions."""
    width, depth, height, back = rng.uniform(0.7, 1.3, 4) * [1 + (kind == "tables"), 1, 1, 1]
    parts = [_box([0, 0, height], [width, depth, height + 0.02])]
    for x in 0, width - 0.08:
        parts += [_box([x, y, 0], [x + 0.08, y + 0.08, height]) for y in (0, depth - 0.08)]
    if kind == "chairs":
        parts.append(_box([0, 0, height], [0.02, depth, height + back]))
    return trimesh.util.concatenate(parts)


def sampled(meshes: list[trimesh.Trimesh], n: int) -> list[Tensor]:
    """Centred, at a mean square radius of 1."""
    samples = (trimesh.sample.sample_surface(mesh, n, seed=k)[0] for k, mesh in enumerate(meshes))
    clouds = [torch.tensor(points - points.mean(0)).float() for points in samples]
    return [cloud / cloud.square().sum(1).mean().sqrt() for cloud in clouds]


def groups(args: Any) -> dict[str, list[trimesh.Trimesh]]:
    (meshes, labels), rng = public_data.surfaces(args.data), np.random.default_rng(0)
    found = {
        name: [meshes[k] for k in np.flatnonzero(labels == label)[:5]]
        for label, name in zip(np.unique(labels), ["cats", "horses", "lions"], strict=False)
    }
    return found | {kind: [furniture(kind, rng) for _ in range(5)] for kind in ("tables", "chairs")}


def thickness(points: Tensor) -> float:
    """The median root of the smallest eigenvalue's share, among each point's neighbours."""
    near = points[torch.cdist(points, points).topk(N_NEIGHBOURS, largest=False).indices].double()
    centred = near - near.mean(1, keepdim=True)
    values = torch.linalg.eigvalsh(centred.mT @ centred).clamp(min=0)
    return float((values[:, 0] / values.sum(1)).sqrt().median())


def true_gw(x: Tensor, xs: list[Tensor]) -> float:
    """The mean of GW² as ``match`` finds it."""
    return float(np.mean([float(GW(squared=True).match(x, y).distance) for y in xs]))


def recipe_step(xs: list[Tensor]) -> Any:
    points = xs[0].clone().requires_grad_()
    return torch.autograd.grad(recipe_objective(points, xs), points)


def draw(rows: dict[str, list[Tensor]]) -> None:
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(len(rows), 7, figsize=(17, 2.4 * len(rows)), layout="constrained")
    for panels, (name, clouds) in zip(axes, rows.items(), strict=True):
        view = torch.tensor([[0.85, -0.2], [0.53, 0.32], [0, 0.93]])
        view = view if name in ("tables", "chairs") else torch.eye(3)[:, [2, 1]]
        for panel, title, cloud in zip(panels, [name] * 5 + ["default", "GW"], clouds, strict=True):
            panel.scatter(*(cloud.cpu() @ view).T, s=4, linewidths=0)
            panel.set(title=title, aspect="equal", xticks=[], yticks=[])
    plt.savefig("sharpness.png", dpi=80)


def quality_rows(args: Any) -> Iterator[list[str]]:
    n, settings, drawn = *((20, {"steps": 2}) if args.quick else (400, {"seed": 0})), {}
    judge = STLB(min(n, 128), 2048, quadrature="mean", rescale=True, squared=True, seed=1)
    for name, meshes in groups(args).items():
        xs = [cloud.to(args.device) for cloud in sampled(meshes, n)]
        methods = [partial(barycenter, xs, loss=loss, **settings) for loss in (None, GW())]
        drawn[name] = [*xs, *(method().points for method in methods)]
        ours, under_gw, step = race([*methods, partial(recipe_step, xs)], args)
        sliced, mean = judge.pairwise(xs).mean(1), drawn[name][5]
        yield [
            name,
            f"{thickness(mean) - thickness(xs[sliced.argmin()]):.3f}",
            f"{judge(mean, xs) / sliced.min():.2f}",
            f"{true_gw(mean, xs) / min(true_gw(x, xs) for x in xs):.2f}",
            duration(ours),
            f"{ours / step:.1f}",
            f"{ours / under_gw:.2f}",
        ]
    if args.draw:
        draw(drawn)


def size_rows(args: Any) -> Iterator[list[str]]:
    poses, rng = groups(args)["horses"], np.random.default_rng(0)
    many, n, steps = (8, 20, 2) if args.quick else (300, 100, 1000)
    xs = [x.to(args.device) for x in sampled([furniture("chairs", rng) for _ in range(many)], n)]
    calls = [partial(barycenter, some, steps=steps, seed=0) for some in (xs[:5], xs)]
    for count, seconds in zip((5, many), race(calls, args, 3), strict=True):
        yield [f"{count} chairs of {n} points", duration(seconds), ""]
    scans = [x.to(args.device) for x in sampled(poses, 30 if args.quick else 20_000)]
    seconds, _ = timed(partial(barycenter, scans, steps=steps, seed=0), args.device)
    peak = f"{peak_bytes(args.device) / 1e9:.1f} GB"
    yield [f"5 horses of {len(scans[0]):,} points", duration(seconds), peak]


def main() -> None:
    flags = {"--draw": "save a picture of the groups and their means"}
    args = options(__doc__, parts=["size", "quality"], data=True, flags=flags)
    if "size" in args.only:
        table(
            "Many inputs, and large ones",
            ["inputs", "time", "peak of the process"],
            size_rows(args),
        )
    if "quality" in args.only:
        header = [
            "group",
            "added thickness",
            "STLB²",
            "GW²",
            "time",
            "in recipe steps",
            "over GW's",
        ]
        table("Groups of five; values are over the best input's", header, quality_rows(args))


if __name__ == "__main__":
    main()
