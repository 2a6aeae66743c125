"""Squared distances between long vectors by matrix products, accurate for close pairs too."""

import torch
from torch import Tensor

from ..support.precision import matmul, wide_type

NOISE = 16  # units in the last place; what lies below a product's rounding error is exactly 0
PART_BITS = 11  # the product of two vectors with norms this short is exact in float32


def _dots(x: Tensor, y: Tensor) -> Tensor:
    return torch.einsum("bnd,bnd->bn", x, y)  # without a squared copy


def product_distances(x: Tensor, y: Tensor) -> Tensor:
    """Squared distances (B, n, m) between centred vectors, by one product in the wide type."""
    x, y = x.to(wide_type(x.device)), y.to(wide_type(x.device))
    norms = _dots(x, x)[..., None] + _dots(y, y)[:, None]
    squares = torch.baddbmm(norms, x, y.mT, alpha=-2)
    return squares.masked_fill_(squares < NOISE * torch.finfo(x.dtype).eps * norms.detach(), 0)


def centred(points: Tensor) -> Tensor:
    """Wide points around their most central one, which keeps integer distances exact."""
    points = points.to(wide_type(points.device))
    fixed = points.detach()
    central = (fixed - fixed.mean(1, keepdim=True)).square().sum(2, keepdim=True).argmin(1, True)
    return points - fixed.gather(1, central.expand(-1, -1, points.shape[2]))


def _leading_part(vectors: Tensor) -> Tensor:
    longest = vectors.detach().square().sum(2, keepdim=True).amax(1, keepdim=True).sqrt()
    grid = torch.exp2((1.05 * longest.clamp(min=1e-30)).log2().ceil() - PART_BITS)
    return (vectors.detach() / grid).round() * grid


def split(points: Tensor) -> Tensor:
    """Centred points as the sum of three float32 parts (B, n, 3, k), the first two of few bits."""
    first = _leading_part(points)
    second = _leading_part(points - first)
    return torch.stack([first, second, points - first - second], 2).float()


def split_distances(x: Tensor, y: Tensor) -> Tensor:
    """As ``product_distances`` for ``split`` points, in float32 alone (after Ozaki et al., 2012).

    The two leading orders are sums of small integers on a grid, and so cancel without error. Six
    products give about 42 bits, where an RTX card would take the time of 32 to 64 for float64.
    """

    def order(own: tuple[Tensor, ...], other: tuple[Tensor, ...]) -> Tensor:
        """The sum of ``(x_a - y_a) . (x_b - y_b)`` over the parts a, with b in reverse order."""
        u, v = torch.cat(own, 2), torch.cat(other, 2)
        u_back, v_back = torch.cat(own[::-1], 2), torch.cat(other[::-1], 2)
        norms = (u * u_back).sum(2)[..., None] + (v * v_back).sum(2)[:, None]
        return norms - 2 * matmul(u, v_back.mT)

    (x1, x2, x3), (y1, y2, y3) = x.unbind(2), y.unbind(2)
    x1, x2, y1, y2 = x1.detach(), x2.detach(), y1.detach(), y2.detach()
    leading = order((x1,), (y1,)) + order((x1, x2), (y1, y2))
    squares = leading + order((x1, x2 + x3, x3), (y1, y2 + y3, y3))
    size = (y1 * y3.detach()).abs().sum(2) + y2.square().sum(2)
    noise = NOISE * torch.finfo(torch.float32).eps * size.amax(1)[:, None, None]
    return squares.masked_fill(squares < noise, 0)
