"""A cross-entropy between a predicted graph and a target whose nodes stand in any order.

The target is padded with absent nodes to the prediction's size. A permutation of it is found
without gradients, and the cross-entropy is taken there, as in Any2Graph (Krzakala et al., 2024).

The search needs no solver of its own. For a one-hot target z, ``-z . log w`` equals
``|z - log w|^2 / 2`` up to terms of one side alone, and every permutation has the same sum of
those. So the best permutation is the best plan of FGW, between the target's one-hot classes and the
prediction's logits, with one channel for each class of edge.

The search's starts need two spaces in like units, and logits grow far beyond 1. So the start is
FGW's plan between the target and the predicted probabilities, with all edges in one matrix.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot

from ..readers import classes
from ..support import checks
from ..support.memory import HOST, download, upload
from ..support.precision import no_autocast
from ..support.tracing import eager
from ..support.types import Array, GeometricData, Numbers, Reduction
from ..transport.gromov import search
from ..transport.gromov.problem import Network, Problem, Settings, linear_cost

# A class whose logit is this far below the best counts as impossible. Lower logits would cost the
# search its precision, and a mask of minus infinity would make every cost infinite.
LEAST_LOGIT = -100
# In the start, each class of edge counts as a length from a little over 1 up to this.
STRONGEST_CLASS = 2


def _require_logits(node_logits: Tensor, edge_logits: Tensor) -> None:
    for name, logits in (("node_logits", node_logits), ("edge_logits", edge_logits)):
        if not (isinstance(logits, Tensor) and logits.is_floating_point()):
            raise TypeError(f"{name} must be a floating tensor, got {type(logits).__name__}.")
    checks.common_device([("node_logits", node_logits.device), ("edge_logits", edge_logits.device)])
    if node_logits.ndim != 3 or 0 in node_logits.shape:
        raise ValueError(
            f"node_logits must have shape (B, M, d), got {tuple(node_logits.shape)}. For one "
            "graph, add an axis in front: node_logits[None]."
        )
    count, size, _ = node_logits.shape
    if edge_logits.shape[:-1] != (count, size, size) or edge_logits.shape[-1] < 2:
        raise ValueError(
            f"edge_logits must have shape ({count}, {size}, {size}, k), got "
            f"{tuple(edge_logits.shape)}. The last axis has a logit for no edge, and one for each "
            "class of edge."
        )


def _bounded(logits: Array) -> Tensor:
    values = torch.from_numpy(logits).float()
    return (values - values.amax(-1, keepdim=True)).nan_to_num_(0).clamp_(min=LEAST_LOGIT)


def _best_orders(logits: list[Array], nodes: Array, edges: Array, alpha: float) -> Array:
    node_logits, edge_logits = map(_bounded, logits)
    size, n_classes = edge_logits.shape[2:]
    of_edges = (1 - alpha) * size / max(size - 1, 1)  # FGW's mean also counts the diagonal
    settings = Settings(alpha / (alpha + of_edges))
    atoms = one_hot(torch.from_numpy(nodes), node_logits.shape[2]).float()
    wanted = torch.from_numpy(edges)[:, None] == torch.arange(n_classes, device=HOST)[:, None, None]
    off_diagonal = 1 - torch.eye(size, device=HOST)

    # The classes' shares sum to 1, so the class for no edge needs no channel.
    predicted = (edge_logits[:, :, :, 1:] - edge_logits[..., :1]).movedim(3, 1) * off_diagonal
    x = Network(predicted.contiguous().double(), node_logits, None)
    y = Network(wanted[:, 1:] * off_diagonal.double(), atoms, None)
    is_asymmetric = not all(torch.equal(side.structure, side.structure.mT) for side in (x, y))
    problem = Problem(x, y, linear_cost(x, y, settings.alpha), settings, is_asymmetric)

    strengths = torch.linspace(1, STRONGEST_CLASS, n_classes, device=HOST)
    strengths[0] = 0
    expected = (edge_logits.movedim(3, 1).softmax(1) * strengths[:, None, None]).sum(1, True)
    u = Network(expected * off_diagonal, node_logits.softmax(2), None)
    v = Network(strengths[edges][:, None] * off_diagonal, atoms, None)
    return search.permutations(problem, u, v)


class GraphCrossEntropy(nn.Module):
    r"""The cross-entropy of a predicted graph, under the best order of the target's nodes found.

    Its value is ``alpha`` times the mean cross-entropy of the M nodes, plus ``1 - alpha`` times
    that of the pairs :math:`i \ne j`. Class 0 means no node, or no edge, so a network also predicts
    the size. The order comes from the search of :class:`FGW`, and the gradient holds it fixed.

    Args:
        alpha: the weight of the nodes, from 0 to 1.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.

    Shape:
        - node_logits: (B, M, d), and edge_logits: (B, M, M, k).
        - nodes: classes (B, M), and edges: classes (B, M, M). Fewer than M nodes are padded.
        - Or as nodes alone, a PyTorch Geometric batch with one-hot or integer ``x`` and
          ``edge_attr``. Its classes count from 0, and 1 is added to them.
        - Output: a scalar, or (B,) with ``reduction="none"``.

    Example:
        >>> nodes, edges = torch.tensor([[1, 2, 0]]), torch.zeros(1, 3, 3, dtype=torch.int64)
        >>> node_logits = 20 * torch.eye(3)[None]
        >>> GraphCrossEntropy().order(node_logits, torch.zeros(1, 3, 3, 2), nodes, edges)
        tensor([[2, 0, 1]])
    """

    def __init__(self, alpha: float = 0.5, *, reduction: Reduction = "mean") -> None:
        super().__init__()
        self.alpha = checks.number(alpha, "alpha", 0, 1)
        self.reduction = checks.choice(reduction, "reduction", get_args(Reduction))

    @torch.no_grad()
    def _aligned(self, node_logits: Tensor, edge_logits: Tensor, *target: Any) -> list[Tensor]:
        """The orders, and the target's classes in them, from one round trip to the host."""
        _require_logits(node_logits, edge_logits)
        device, given = node_logits.device, classes.parts_of(*target)
        away = [name for name, part in given.items() if not part.is_cpu]
        # As floats, the classes travel together with the logits.
        wanted = [node_logits.float(), edge_logits.float(), *(given[k].float() for k in away)]
        checks.common_device([("node_logits", device), *((k, given[k].device) for k in away)])
        copies = download(wanted)
        parts = {
            name: part.detach().double().numpy() for name, part in given.items() if part.is_cpu
        }
        parts.update(zip(away, copies[2:], strict=True))
        count, size, n_classes = node_logits.shape
        nodes, edges = classes.padded(parts, count, size, n_classes, edge_logits.shape[3])
        with no_autocast(HOST):
            order = _best_orders(copies[:2], nodes, edges, self.alpha)
        member = np.arange(len(order))[:, None]
        edges = edges[member[..., None], order[..., None], order[:, None]]
        table = np.concatenate([order[:, None], nodes[member, order][:, None], edges], 1)
        placed = upload(table, torch.int64, device)
        return [placed[:, 0], placed[:, 1], placed[:, 2:]]

    def order(
        self,
        node_logits: Tensor,
        edge_logits: Tensor,
        nodes: Numbers | GeometricData,
        edges: Numbers | None = None,
    ) -> Tensor:
        """(B, M): for each predicted node, its partner in the padded target."""
        return eager(self._aligned)(node_logits, edge_logits, nodes, edges)[0].contiguous()

    def forward(
        self,
        node_logits: Tensor,
        edge_logits: Tensor,
        nodes: Numbers | GeometricData,
        edges: Numbers | None = None,
    ) -> Tensor:
        """The loss of each prediction against its target."""
        _, *targets = eager(self._aligned)(node_logits, edge_logits, nodes, edges)
        size, terms = node_logits.shape[1], []
        for logits, wanted in zip((node_logits, edge_logits), targets, strict=True):
            flat = logits.flatten(0, -2).to(torch.promote_types(logits.dtype, torch.float32))
            terms.append(cross_entropy(flat, wanted.flatten(), reduction="none").view(wanted.shape))
        diagonal = torch.eye(size, dtype=torch.bool, device=node_logits.device)
        of_edges = terms[1].masked_fill(diagonal, 0).sum((1, 2)) / max(size * (size - 1), 1)
        values = self.alpha * terms[0].mean(1) + (1 - self.alpha) * of_edges
        if self.reduction == "none":
            return values
        return values.mean() if self.reduction == "mean" else values.sum()

    if TYPE_CHECKING:
        __call__ = forward

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, reduction={self.reduction!r}"


checks.storable(GraphCrossEntropy)
