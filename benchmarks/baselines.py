"""The methods that the paper compares with: POT's (fused) GW, and Weisfeiler-Lehman."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import ot
import torch
from scipy import sparse
from sklearn.feature_extraction import DictVectorizer
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.preprocessing import normalize

from common import progress
from torch_sftlb import Space


def gromov(x: Space, y: Space, fused: bool) -> float:
    """POT's solver from its default start, with alpha = 0.5."""
    x, y = (space.to("cpu", torch.float64) for space in (x, y))
    g, h = x.distances.numpy(), y.distances.numpy()
    if fused:
        value = ot.fused_gromov_wasserstein2(ot.dist(x.features, y.features).numpy(), g, h)
    else:
        value = ot.gromov_wasserstein2(g, h)
    return max(float(value), 0) ** 0.5


def gromov_matrix(spaces: Sequence[Space], fused: bool) -> Any:
    matrix = np.zeros((len(spaces), len(spaces)))
    for i, j in progress(list(combinations(range(len(spaces)), 2)), "POT"):
        matrix[i, j] = matrix[j, i] = gromov(spaces[i], spaces[j], fused)
    return matrix


def weisfeiler_lehman(adjacencies: Sequence[Any], labels: Sequence[Any], rounds: int = 5) -> Any:
    """The distances of the normalised subtree kernel (Shervashidze et al., 2011)."""
    palette: dict[Any, int] = {}
    histograms = []
    for adjacency, first in zip(adjacencies, labels, strict=True):
        graph = sparse.csr_array(adjacency)
        neighbours = np.split(graph.indices, graph.indptr[1:-1])
        colours = np.array([palette.setdefault(int(label), len(palette)) for label in first])
        counts = Counter(colours.tolist())
        for _ in range(rounds):
            views = [
                (own, np.sort(colours[near]).tobytes())
                for own, near in zip(colours, neighbours, strict=True)
            ]
            colours = np.array([palette.setdefault(view, len(palette)) for view in views])
            counts.update(colours.tolist())
        histograms.append(counts)
    return euclidean_distances(normalize(DictVectorizer().fit_transform(histograms)))
