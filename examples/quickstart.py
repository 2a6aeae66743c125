"""The three uses, on data that this script makes: a loss, a barycenter and a distance matrix."""

import torch
from torch import Tensor

from torch_sftlb import STLB, barycenter

WIDTH, HEIGHT = 33, 15  # of a picture, in characters
N_STEPS, N_PER_CLASS = 300, 100


def turned(points: Tensor) -> Tensor:
    """The same shape, turned or mirrored at random, with its points in a random order."""
    turn = torch.linalg.qr(torch.randn(points.shape[1], points.shape[1])).Q
    return points[torch.randperm(len(points))] @ turn


def heart(n: int, width: float = 1) -> Tensor:
    t = (torch.arange(n) + 0.5) * 2 * torch.pi / n
    height = 13 * t.cos() - 5 * (2 * t).cos() - 2 * (3 * t).cos() - (4 * t).cos()
    return torch.stack([width * t.sin() ** 3, height / 16], 1)


def flower(n: int, n_petals: int) -> Tensor:
    t = torch.arange(n) * 2 * torch.pi / n
    return torch.view_as_real(torch.polar(1 + 0.4 * (n_petals * t).cos(), t))


def picture(points: Tensor, radius: float) -> list[str]:
    x, y = ((points - points.mean(0)) / radius).T
    columns, rows = (WIDTH * (1 + x) / 2).long().tolist(), (HEIGHT * (1 - y) / 2).long().tolist()
    inked = set(zip(columns, rows, strict=True))
    return ["".join(" o"[(i, j) in inked] for i in range(WIDTH)) for j in range(HEIGHT)]


def learn_a_code() -> float:
    """Return the relative error of the code's distances."""
    print("1. A loss. A linear layer learns a 2D code for flat data that lie hidden in 20D.")
    data = turned(torch.nn.functional.pad(heart(200), (0, 18)))
    distances = torch.pdist(data)
    encoder, loss = torch.nn.Linear(20, 2), STLB(rescale=True, squared=True)
    optimizer = torch.optim.Adam(encoder.parameters(), 0.01)

    @torch.no_grad()
    def error() -> float:
        return float(torch.dist(torch.pdist(encoder(data)), distances) / distances.norm())

    before = error()
    for _ in range(N_STEPS):
        optimizer.zero_grad()
        loss(encoder(data), data).backward()
        optimizer.step()
    print(f"   The code's distances are {before:.0%} off at first, and {error():.1%} at the end.")
    return error()


def average_hearts() -> float:
    """Return the mean's size, where a heart of size 1 has the size 1."""
    print("\n2. A barycenter. Five hearts have unlike widths and poses, and the sizes 1 to 3.")
    forms = (1, 1.2), (1.5, 0.8), (2, 1), (2.5, 1.1), (3, 0.9)
    hearts = [size * turned(heart(150, width)) for size, width in forms]
    mean = barycenter(hearts).points
    print("".join(title.center(WIDTH) for title in ("the smallest", "the largest", "the mean")))
    for row in zip(*(picture(cloud, 4) for cloud in (hearts[0], hearts[4], mean)), strict=True):
        print("".join(row).rstrip())
    size = float(torch.pdist(mean).mean() / torch.pdist(heart(150)).mean())
    print(f"   The mean should be a heart of size 2, in some pose. Its size is {size:.2f}.")
    return size


def compare_a_collection() -> float:
    """Return the share of shapes whose nearest other shape is of their own class."""
    classes = torch.arange(3).repeat(N_PER_CLASS)
    sizes = torch.randint(60, 90, classes.shape).tolist()
    print(f"\n3. A distance matrix, of {len(classes)} noisy flowers with 2, 3 or 4 petals.")
    flowers = [turned(flower(n, 2 + k)) for n, k in zip(sizes, classes.tolist(), strict=True)]
    matrix = STLB().pairwise([x + 0.03 * torch.randn_like(x) for x in flowers])
    neighbours = matrix.fill_diagonal_(torch.inf).argmin(1)
    share = float((classes[neighbours] == classes).float().mean())
    print(f"   The nearest other flower has as many petals for {share:.0%}. Chance would give 33%.")
    return share


if __name__ == "__main__":
    torch.manual_seed(0)
    print("The first run compiles some kernels, which can take half a minute.\n", flush=True)
    learn_a_code()
    average_hearts()
    compare_a_collection()
