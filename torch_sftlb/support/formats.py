"""The version of what users store, and the classes that ``torch.load`` may build."""

import torch

FORMAT_VERSION = 4  # of pickled spaces, losses and matches


def require_known_format(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {what} was saved in format {version}, by a newer torch_sftlb. Upgrade."
        )


def storable(kind: type, former_module: str | None = None) -> None:
    """Let ``torch.load`` open a class with ``weights_only=True``, also under a former path."""
    torch.serialization.add_safe_globals([kind])
    if former_module is not None:
        torch.serialization.add_safe_globals([(kind, f"{former_module}.{kind.__name__}")])
