"""Squared distances between long vectors, summed from their differences, so that no digit cancels.

A program keeps one square of the result in registers, and goes through the coordinates. That is two
operations for each coordinate of a pair, where a matrix product takes one. In return float32 is
enough, where the usual ``|x|^2 + |y|^2 - 2 x.y`` would need the float64 that RTX cards run slowly.
The sum is blocked (Higham, 2002, chapter 4), so it rounds little more in a thousand dimensions than
in a hundred.
"""

import triton
import triton.language as tl
from torch import Tensor

from .launch import on_device_of

# The side of the square that one program computes. A larger one reads less memory, but needs more
# registers.
SIDE: tl.constexpr = tl.constexpr(64)
RUN: tl.constexpr = tl.constexpr(64)  # coordinates that are summed apart, which rounds less
OPTIONS = {"num_warps": 4}


@triton.jit(do_not_specialize=["x", "y", "n", "m", "dim", "out"])
def differences_kernel(
    x: tl.tensor, y: tl.tensor, n: tl.tensor, m: tl.tensor, dim: tl.tensor, out: tl.tensor
) -> None:
    """x is (B, dim, n), and y is (B, dim, m)."""
    across, down = tl.cdiv(m, SIDE), tl.cdiv(n, SIDE)
    strip = tl.program_id(0) // across
    member = (strip // down).to(tl.int64)
    i = strip % down * SIDE + tl.arange(0, SIDE)[:, None]
    j = tl.program_id(0) % across * SIDE + tl.arange(0, SIDE)[None, :]
    x += member * dim * n
    y += member * dim * m
    squares = tl.zeros((SIDE, SIDE), tl.float32)
    for start in range(0, dim, RUN):
        run = tl.zeros((SIDE, SIDE), tl.float32)
        for _ in range(tl.minimum(dim - start, RUN)):
            gaps = tl.load(x + i, i < n, 0) - tl.load(y + j, j < m, 0)
            run += gaps * gaps
            x += n
            y += m
        squares += run
    tl.store(out + (member * n + i) * m + j, squares, (i < n) & (j < m))


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """(B, n, m) from float32 vectors (B, n, k) and (B, m, k)."""
    (count, n, dim), m = x.shape, y.shape[1]
    out = x.new_empty(count, n, m)
    grid = (count * triton.cdiv(n, SIDE.value) * triton.cdiv(m, SIDE.value),)
    with on_device_of(x):
        differences_kernel[grid](x.mT.contiguous(), y.mT.contiguous(), n, m, dim, out, **OPTIONS)
    return out
