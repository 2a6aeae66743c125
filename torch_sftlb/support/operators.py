"""Register functions as torch operators, which ``torch.compile`` and ``vmap`` treat as opaque."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from .tracing import Function

# torch.library.custom_op would do, but it imports Dynamo on the first call and is slower on each.
_library = torch.library.Library("torch_sftlb", "DEF")


def operator(
    schema: str, fake: Callable[..., object], *, batched: bool = False
) -> Callable[[Function], Function]:
    """``fake`` gives the output's shape. ``batched``: every tensor starts with one batch axis."""
    name = schema.partition("(")[0]

    def register(function: Function) -> Function:
        _library.define(schema)
        _library.impl(name, function, "CompositeExplicitAutograd")
        registered = getattr(torch.ops.torch_sftlb, name).default
        torch.library.register_fake(registered, fake, lib=_library)

        def fold_into_batch(
            info: Any, axes: tuple[int | None, ...], *args: object
        ) -> tuple[Tensor, int]:
            def fold(arg: object, axis: int | None) -> object:
                if not isinstance(arg, Tensor):
                    return arg
                if axis is None:
                    return arg.expand(info.batch_size, *arg.shape).flatten(0, 1)
                return arg.movedim(axis, 0).flatten(0, 1)

            return registered(*map(fold, args, axes)).unflatten(0, (info.batch_size, -1)), 0

        if batched:
            torch.library.register_vmap(registered, fold_into_batch, lib=_library)

        return cast(Function, registered)

    return register
