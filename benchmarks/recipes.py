"""The baselines: the paper's methods written directly with torch and POT."""

import ot
import torch
from torch import Tensor


def quantiles(matrix: Tensor, r: int | None, rule: str, weights: Tensor | None) -> Tensor:
    values, order = torch.sort(matrix, dim=1)
    n = len(matrix)
    if r is None:
        return values
    if rule == "mean":
        return values.view(n, r, -1).mean(2)  # the benchmarks choose r to divide n
    odd = 2 * torch.arange(r, device=matrix.device) + 1
    if weights is None:
        return values[:, odd * n // (2 * r)]
    knots = (odd / (2 * r)).to(weights.dtype).repeat(n, 1)
    return values.gather(1, torch.searchsorted(weights[order].cumsum(1), knots, right=True))


def lift(
    matrix: Tensor,
    features: Tensor | None = None,
    r: int | None = 10,
    rule: str = "midpoint",
    weights: Tensor | None = None,
) -> Tensor:
    """With features, alpha is 0.5."""
    values = quantiles(matrix, r, rule, weights)
    values = values / values.shape[1] ** 0.5
    return values if features is None else torch.cat([values, features], 1) * 0.5**0.5


def sliced(
    u: Tensor, v: Tensor, count: int, a: Tensor | None = None, b: Tensor | None = None
) -> Tensor:
    return ot.sliced_wasserstein_distance(u, v, a, b, n_projections=count)


def plain_torch(x: Tensor, y: Tensor) -> Tensor:
    """What a user would write without any library, for clouds or batches of one size."""
    directions = torch.nn.functional.normalize(torch.randn(10, 100, device=x.device), dim=0)
    lines = []
    for cloud in (x, y):
        rows, n = torch.cdist(cloud, cloud).sort(-1).values, cloud.shape[-2]
        columns = torch.arange(n, 20 * n, 2 * n, device=x.device) // 20
        lines.append((rows[..., columns] @ directions).sort(-2).values)
    return ((lines[0] - lines[1]).square().mean((-2, -1)) / 10).sqrt().mean()


def exact(u: Tensor, v: Tensor) -> Tensor:
    a, b = (side.new_full((len(side),), 1 / len(side)) for side in (u, v))
    return ot.emd2(a, b, ot.dist(u, v), numItermax=10**9).sqrt()
