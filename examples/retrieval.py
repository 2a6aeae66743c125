"""The distance matrix of turned shapes of different sizes, and the nearest ones to a query."""

import matplotlib.pyplot as plt
import numpy as np
from torch import Tensor

from drawing import options, save, scatter
from shapes import goblet, horseshoe, star, turned
from torch_sftlb import STLB, nearest


def collection(count: int) -> list[Tensor]:
    """So many goblets, then stars, then horseshoes."""
    rng = np.random.default_rng(0)
    families = [(goblet, 0.8, 1.2), (star, 0.3, 0.6), (horseshoe, 0.4, 1.0)]
    return [
        turned(draw(rng.integers(60, 100), rng.uniform(low, high)))
        for draw, low, high in families
        for _ in range(count)
    ]


def main() -> None:
    args = options(__doc__)
    shapes = collection(5 if args.quick else 20)
    figure = plt.figure(figsize=(9.6, 3.8), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2, 3])
    axes = left.subplots()
    axes.imshow(STLB(rescale=True, seed=0).pairwise(shapes).numpy())
    axes.set(title="STLB().pairwise(shapes)", xticks=[], yticks=[])

    queries = [goblet(120), star(120), horseshoe(120)]
    found = nearest(queries, shapes, k=3)
    for k, row in enumerate(right.subplots(3, 4)):
        scatter(row[0], queries[k], "query", "tab:red")
        for panel, j, distance in zip(row[1:], found.indices[k], found.distances[k], strict=True):
            scatter(panel, shapes[j], f"TLB {distance:.3f}")
    print(f"solved {found.n_solved} of {len(queries) * len(shapes)} pairs exactly")
    save(args, "retrieval")


if __name__ == "__main__":
    main()
