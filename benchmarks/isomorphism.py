"""Isomorphism testing: half of the pairs are relabelled copies; the closer half is called so."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

import baselines
from common import options, progress, table
from torch_sftlb import FTLB, SFTLB, SLB, STLB, TLB, Space


class Model(NamedTuple):
    draw: Callable[[int], nx.Graph]
    share_of_ones: float | None  # of Bernoulli features; None for Gaussian ones
    n_pairs: int


class Sample(NamedTuple):
    adjacency: Any
    features: Any

    def space(self) -> Space:
        return Space.from_graph(self.adjacency, self.features)


MODELS = {
    "WS 10": Model(lambda seed: nx.watts_strogatz_graph(10, 4, 0.1, seed), None, 100),
    "BA 10": Model(lambda seed: nx.barabasi_albert_graph(10, 5, seed), 0.5, 100),
    "RR 10": Model(lambda seed: nx.random_regular_graph(3, 10, seed), 0.5, 100),
    "WS 500": Model(lambda seed: nx.watts_strogatz_graph(500, 250, 0.1, seed), None, 6),
    "BA 500": Model(lambda seed: nx.barabasi_albert_graph(500, 250, seed), 0.1, 6),
    "RR 100": Model(lambda seed: nx.random_regular_graph(3, 100, seed), 0.5, 20),
}


def draw_pair(model: Model, isomorphic: bool, rng: np.random.Generator) -> tuple[Sample, Sample]:
    first = second = model.draw(int(rng.integers(2**31)))
    # Small random graphs are often isomorphic by chance, so each difference is verified.
    while not isomorphic and (second is first or nx.vf2pp_is_isomorphic(first, second)):
        second = model.draw(int(rng.integers(2**31)))
    n, share = len(first), model.share_of_ones
    z, other = rng.normal(size=(2, n)) if share is None else 1.0 * (rng.random((2, n)) < share)
    order = rng.permutation(n)
    g, h = (nx.to_scipy_sparse_array(graph, range(n)) for graph in (first, second))
    return Sample(g, z), Sample(h[order][:, order], (z if isomorphic else other)[order])


def accuracy(distances: Any, isomorphic: Any) -> float:
    """The expected share of right calls, if ties at the cut are broken at random."""
    distances = np.round(distances, 6)  # rounding noise would favour the copies
    cut = np.sort(distances)[isomorphic.sum() - 1]
    below, tied = distances < cut, distances == cut
    called = below + tied * (isomorphic.sum() - below.sum()) / tied.sum()
    return 100 * np.where(isomorphic, called, 1 - called).mean()


def distances_of(pairs: list[tuple[Sample, Sample]], args: Any) -> dict[str, Any]:
    xs, ys = (
        [sample.space().to(args.device) for sample in side] for side in zip(*pairs, strict=True)
    )

    def ours(kind: type, **options: Any) -> Any:
        return kind(reduction="none", **options)(xs, ys).cpu().numpy()

    def pot(fused: bool) -> list[float]:
        return [baselines.gromov(x, y, fused) for x, y in zip(xs, ys, strict=True)]

    def kernel(labels: Callable[[Sample], Any]) -> list[float]:
        matrices = (
            baselines.weisfeiler_lehman([s.adjacency for s in p], [*map(labels, p)]) for p in pairs
        )
        return [matrix[0, 1] for matrix in matrices]

    return {
        "SLB": ours(SLB),
        "TLB": ours(TLB),
        "STLB": ours(STLB, n_quantiles=5, seed=0),
        "STLB, mean rule": ours(STLB, n_quantiles=5, quadrature="mean", seed=0),
        "GW (POT)": pot(False),
        "WL, degrees": kernel(lambda sample: np.diff(sample.adjacency.indptr)),
        "FTLB": ours(FTLB),
        "SFTLB": ours(SFTLB, n_quantiles=5, seed=0),
        "FGW (POT)": pot(True),
        "WL, features": kernel(lambda sample: np.floor(2 * sample.features)),
    }


def rows(models: dict[str, Model], args: Any) -> Iterator[list[str]]:
    rng, cells = np.random.default_rng(0), {}
    for name, model in models.items():
        isomorphic, scores = np.arange(4 if args.quick else model.n_pairs) % 2 == 0, {}
        for _ in progress(range(1 if args.quick else 10), name):
            pairs = [draw_pair(model, same, rng) for same in isomorphic]
            for method, distances in distances_of(pairs, args).items():
                scores.setdefault(method, []).append(accuracy(distances, isomorphic))
        for method, values in scores.items():
            cells.setdefault(method, []).append(f"{np.mean(values):.1f} ± {np.std(values):.1f}")
    yield from ([method, *values] for method, values in cells.items())


def main() -> None:
    args = options(__doc__)
    models = dict(list(MODELS.items())[: 3 if args.quick else None])
    table("Accuracy in percent, over 10 repetitions", ["", *models], rows(models, args))


if __name__ == "__main__":
    main()
