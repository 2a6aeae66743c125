"""Short vectors whose distances bound those between long profiles from below.

Averaging a quantile function over bins brings any two of them closer, for every p, size and weights
(Jensen's inequality). For p = 2, what an orthogonal projection leaves out adds its own distance,
which is at least the gap between its two lengths. So each vector holds the main components of the
bins' means, and the lengths of what the bins and the components have left out.
"""

import numpy as np
import torch
from torch import Tensor

from ..support.memory import upload
from ..support.precision import matmul
from ..transport import line

N_BINS, N_COMPONENTS = 256, 30  # for p = 2; more leave fewer true costs to compute
N_PLAIN_BINS = 64  # for other p, where each bin takes a pass over all pairs
N_SAMPLED = 128  # lines of each side, which show the main components


def _main_axes(lines: Tensor) -> Tensor:
    """Orthonormal columns (B, bins, components), after one power step from random ones."""
    drawn = np.random.RandomState(0).standard_normal((lines.shape[1], N_COMPONENTS))
    axes = torch.linalg.qr(matmul(lines.mT, upload(drawn, lines.dtype, lines.device))).Q
    return torch.linalg.qr(matmul(lines.mT, matmul(lines, axes))).Q


def shortened(x: line.Sorted, y: line.Sorted, p: float) -> list[Tensor]:
    """From lines (B, n, atoms) and (B, m, atoms) to vectors in float64.

    The mean of ``|u - v|^p`` over two vectors' entries is at most W_p^p between their lines.
    """
    n_bins = N_BINS if p == 2 else N_PLAIN_BINS
    binned = [line.in_equal_bins(side, n_bins, torch.float64) for side in (x, y)]
    if p != 2:
        return [means for means, _ in binned]
    sample = torch.cat([means[:, :: 1 + means.shape[1] // N_SAMPLED] for means, _ in binned], 1)
    centre, vectors = sample.mean(1, keepdim=True), []
    axes = _main_axes((sample - centre).nan_to_num_(0, 0, 0))
    for means, within_bins in binned:
        centred = means - centre
        components = matmul(centred, axes)
        left_out = centred.baddbmm_(components, axes.mT, alpha=-1).norm(dim=2, keepdim=True)
        parts = components, left_out, (n_bins * within_bins[..., None]).sqrt()
        vectors.append(torch.cat(parts, 2) * ((N_COMPONENTS + 2) / n_bins) ** 0.5)
    return vectors
