"""3-NN accuracy over 1,000 stratified 25/75 train/test splits, and the time per pair."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import StratifiedShuffleSplit

import baselines
import public_data
from common import duration, options, progress, table, timed
from public_data import Labelled
from torch_sftlb import FTLB, SFTLB, SLB, STLB, TLB, AnchorEnergy


def accuracy(matrix: Any, labels: Any, n_splits: int) -> Any:
    """Per split, in percent. When all three neighbours disagree, the nearest decides."""
    splits = StratifiedShuffleSplit(n_splits, train_size=0.25, random_state=0)
    scores = []
    for train, test in splits.split(labels, labels):
        order = matrix[np.ix_(test, train)].argsort(1, kind="stable")  # train is shuffled
        first, second, third = labels[train][order[:, :3]].T
        scores.append(100 * np.mean(np.where(second == third, second, first) == labels[test]))
    return np.array(scores)


def cell(method: Callable[[Any], Any], data: Labelled, args: Any) -> str:
    seconds, matrix = timed(lambda: method(data.spaces), args.device)
    matrix = torch.as_tensor(matrix).cpu().numpy()
    scores = accuracy(matrix, data.labels, 5 if args.quick else 1000)
    per_pair = seconds / (len(matrix) * (len(matrix) - 1) / 2)
    return f"{scores.mean():.1f} ± {scores.std():.1f} ({duration(per_pair)})"


def rows(methods: dict[str, Any], sets: list[Labelled], args: Any) -> Iterator[list[str]]:
    for name, method in methods.items():
        method(sets[0].spaces[:3])  # load the kernels
        yield [name, *(cell(method, data, args) for data in progress(sets, name))]


def graph_rows(names: list[str], args: Any) -> Iterator[list[str]]:
    sets = [public_data.molecules(args.data, name).placed(args.device) for name in names]
    methods = {"SFTLB": SFTLB(seed=0).pairwise, "FTLB": FTLB().pairwise}
    if not args.without_pot:
        methods["FGW (POT)"] = partial(baselines.gromov_matrix, fused=True)
    yield from rows(methods, sets, args)

    def kernel(graphs: list[public_data.Graph]) -> Any:
        return baselines.weisfeiler_lehman(
            [g.adjacency for g in graphs], [g.node_labels for g in graphs]
        )

    sets = [Labelled(*public_data.tu_graphs(args.data, name)) for name in names]
    yield from rows({"Weisfeiler-Lehman": kernel}, sets, args)


def main() -> None:
    flags = {"--without-pot": "leave out POT's solvers, which take most of the time"}
    args = options(
        __doc__, parts=["shapes", "meshes", "ablation", "graphs"], data=True, flags=flags
    )
    where = args.device, torch.float32

    @cache
    def meshes(n: int) -> Labelled:
        return public_data.meshes(args.data, n // 50 if args.quick else n).placed(*where)

    methods = {
        "SLB": SLB().pairwise,
        "TLB": TLB().pairwise,
        "STLB": STLB(10, 100, seed=0).pairwise,
        "Anchor Energy": AnchorEnergy().pairwise,
    }
    if not args.without_pot:
        methods["GW (POT)"] = partial(baselines.gromov_matrix, fused=False)
    shapes = public_data.shapes_2d(args.data).placed(*where)
    if "shapes" in args.only:
        sets = [shapes, public_data.animals(args.data).placed(*where)]
        table("Shapes", ["", "2D shapes", "Animals"], rows(methods, sets, args))
    if "ablation" in args.only:
        grid = [(r, count) for r in (5, 25, 100) for count in (10, 100, 500)]
        sliced = {f"r = {r}, L = {count}": STLB(r, count, seed=0).pairwise for r, count in grid}
        table("STLB", ["", "2D shapes", "meshes, 500"], rows(sliced, [shapes, meshes(500)], args))
    if "graphs" in args.only:
        table("Graphs", ["", "MUTAG", "BZR"], graph_rows(["MUTAG", "BZR"], args))
    if "meshes" in args.only:
        sets = [meshes(500), meshes(1000)]
        table("31 meshes, in place of FAUST", ["", "500", "1,000"], rows(methods, sets, args))


if __name__ == "__main__":
    main()
