"""The three uses in one picture: a latent space, a mean of shapes, and a distance matrix."""

import matplotlib.pyplot as plt

from coloured_barycenter import painted
from drawing import laid_on, options, save, scatter
from latent_space import clusters, train
from retrieval import collection
from shapes import filled, goblet, turned
from torch_sftlb import STLB, Space, barycenter


def main() -> None:
    args = options(__doc__)
    n, steps, count = (20, 2, 3) if args.quick else (500, 2000, 20)
    figure = plt.figure(figsize=(12.5, 3.7), layout="constrained")
    left, middle, right = figure.subfigures(1, 3, width_ratios=[4.6, 4.4, 3], wspace=0.06)

    left.suptitle("A latent space that keeps its geometry")
    data, flat, labels = clusters(2 * n)
    code = train(data, 1, steps)
    clouds = {
        "the hidden plane of 20D data": flat,
        "the code, learned with STLB": laid_on(code, flat),
    }
    for panel, (title, cloud) in zip(left.subplots(1, 2), clouds.items(), strict=True):
        scatter(panel, cloud, title, labels, cmap="Dark2", vmax=7)
        panel.set_adjustable("box")
        panel.set(xlim=(-2.8, 3.4), ylim=(-3.4, 3.2))

    middle.suptitle("A mean of shapes, with their colours")
    axes = middle.subplot_mosaic("abm;cdm", width_ratios=[1, 1, 1.5])
    shapes = [filled(goblet(200, width), n) for width in (0.7, 1.3, 0.85, 1.15)]
    inputs = [Space.from_points(turned(x), painted(x, "turbo", 1, 5)) for x in shapes]
    for name, space in zip("abcd", inputs, strict=True):
        scatter(axes[name], space.points, "", space.features, s=5)
    mean = barycenter(inputs, steps=steps, seed=0)
    scatter(axes["m"], laid_on(mean.points, shapes[2]), "their barycenter", mean.features, s=16)

    right.suptitle("A distance matrix")
    panel, names = right.subplots(), ["goblets", "stars", "horseshoes"]
    panel.imshow(STLB(seed=0).pairwise(collection(count)).numpy(), "Blues_r")
    middles = [count * (k + 0.5) for k in range(3)]
    panel.set_xticks(middles, names, fontsize=9)
    panel.set_yticks(middles, names, fontsize=9, rotation=90, va="center")
    panel.tick_params(length=0)
    save(args, "overview")


if __name__ == "__main__":
    main()
