"""``alpha``, the weight of the features: a number, or a tensor that is read at each call."""

from typing import TypeAlias

import torch
from torch import Tensor, nn

from ..support import checks
from ..support.memory import to_device

Alpha: TypeAlias = float | Tensor


def register(loss: nn.Module, alpha: Alpha) -> None:
    """A ``Parameter`` joins the loss's parameters. Another tensor only moves with the loss."""
    if not isinstance(alpha, Tensor):
        loss.alpha = checks.number(alpha, "alpha", 0, 1)  # type: ignore[assignment]
    elif alpha.ndim != 0 or alpha.is_complex():
        raise ValueError(
            f"alpha must be one real number, but has shape {tuple(alpha.shape)} and type "
            f"{alpha.dtype}. To learn it, pass torch.nn.Parameter(torch.tensor(0.5))."
        )
    elif isinstance(alpha, nn.Parameter):
        loss.alpha = alpha
    else:
        loss.register_buffer("alpha", alpha, persistent=False)


def as_number(alpha: Alpha) -> float:
    """The clamped value. Reading a tensor waits for its device."""
    return float(alpha.detach().clamp(0, 1)) if isinstance(alpha, Tensor) else alpha


def current(alpha: Alpha, dtype: torch.dtype, device: torch.device) -> Alpha:
    """A tensor is clamped, since checking it would wait for the device."""
    if not isinstance(alpha, Tensor):
        return alpha
    return to_device(alpha.to(dtype).clamp(0, 1), device)
