"""A pretend CUDA card: the device "pretend" holds real values, keeps CUDA's rules, and counts.

    pretend.stand_in_for_cuda(torch_sftlb)
    with pretend.counting() as counts:
        STLB()(x.to("pretend"), y.to("pretend"))
    print(counts.launches, counts.syncs, counts.places)

Its tensors are plain ones in host memory, and each operator runs its CPU kernel. So it shows
nothing of CUDA's rounding, streams or speed. With TRITON_INTERPRET=1, Triton's kernels run on it
too, slowly. ``pytest --pretend`` runs the device tests on it.

It patches torch for the whole process, and must be imported before the first backward pass.
An error within a backward pass aborts the process, as with any of torch's Python back ends.
"""

import gc
import importlib
import os
import pkgutil
import sys
import traceback
import weakref
from collections import Counter
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from types import FunctionType, SimpleNamespace

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

torch.utils.backend_registration._setup_privateuseone_for_python_backend("pretend")
DEVICE, aten = torch.device("pretend:0"), torch.ops.aten
FREE = {"empty", "empty_strided", "resize_", "_local_scalar_dense"}  # these launch nothing
WAITS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2"}
WAITS |= {"unique_dim", "unique_consecutive", "_coalesce", "_linalg_eigh", "_linalg_svd"}
NATIVE = {"set_", "is_set_to", "_efficientzerotensor"}  # like views, these touch no values
INDEXING = {"index", "_index_put_impl_"}
TAKE_HOST_SCALARS = INDEXING | {"fill_", "masked_fill_", "index_fill_"}  # and the pointwise ones
NO_INTEGERS = {"mm", "bmm", "addmm", "baddbmm", "addmv", "dot"}
AUTOCAST = {"mm", "bmm", "addmm", "baddbmm", "mv", "matmul", "linear", "einsum"}
SPARSE_WORK = {"_coalesce", "add", "mm", "addmm", "_to_dense"}  # other sparse operators only wrap

# Tests may set ``memory``, and ``capturing`` to stand for the recording of a CUDA graph.
card = SimpleNamespace(live=0, memory=24e9, capturing=False, package="", counts=[])


# Counting


@dataclass
class Counts:
    start: int  # bytes that were in use before
    launches: int = 0
    syncs: int = 0  # times that the host waited for the card
    to_host: int = 0  # bytes
    to_device: int = 0
    float64: int = 0  # elements of each launch's largest float64 tensor, summed
    largest_float64: int = 0  # elements
    largest: int = 0  # bytes of one allocation
    peak: int = 0  # bytes above the start
    places: Counter = field(default_factory=Counter, repr=False)  # by (kind, "file:line")
    operators: Counter = field(default_factory=Counter, repr=False)  # by (name, *types)


@contextmanager
def counting():
    card.counts.append(Counts(card.live))
    try:
        yield card.counts[-1]
    finally:
        card.counts.pop()


def _refuse(message):
    if torch._C._current_graph_task_id() != -1:  # torch will abort without showing it
        print(message, *traceback.format_stack(), sep="\n", file=sys.stderr)
    raise RuntimeError(message)


def _count(kind, amount=1):
    if not amount:
        return
    if kind == "syncs" and card.capturing:
        _refuse("CUDA error: operation not permitted when stream is capturing")
    frame, lines = sys._getframe() if card.counts else None, []
    while frame and len(lines) < 2:  # the package's innermost line, and its caller
        if frame.f_globals.get("__name__", "").startswith(card.package + "."):
            lines.append(f"{frame.f_code.co_filename.split(card.package)[-1][1:]}:{frame.f_lineno}")
        frame = frame.f_back
    for counts in card.counts:
        vars(counts)[kind] += amount
        counts.places[kind, " < ".join(lines) or "outside, or autograd"] += amount


def _allocate(n_bytes):
    card.live += n_bytes
    for counts in card.counts:
        counts.peak = max(counts.peak, card.live - counts.start)
        counts.largest = max(counts.largest, n_bytes)


def _launched(name, tensors):
    if not any(t.numel() for t in tensors):
        return
    float64 = max((t.numel() for t in tensors if t.dtype == torch.float64), default=0)
    _count("launches")
    _count("float64", float64)
    for counts in card.counts:
        counts.largest_float64 = max(counts.largest_float64, float64)
        counts.operators[(name, *sorted({str(t.dtype)[6:] for t in tensors}))] += 1


# Memory: a tensor on the card and its twin on the host share one storage.


def _alias(storage, device):
    return torch._C._construct_storage_from_data_pointer(storage.data_ptr(), device, len(storage))


def _on_card(memory):
    storage = _alias(memory, DEVICE)
    storage.memory = memory
    _allocate(len(memory))
    weakref.finalize(storage, _allocate, -len(memory))
    return storage


def _natively(key, operator, *args, **kwargs):
    keys = torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, key))
    return operator.redispatch(keys, *args, **kwargs)


def _bind(tensor, storage, like):
    layout = like.storage_offset(), like.shape, like.stride()
    return _natively("CPU", aten.set_.source_Storage_storage_offset, tensor, storage, *layout)


def host(tensor):
    """The CPU tensor that shares this one's memory. Nothing is counted."""
    if tensor.is_cpu:
        return tensor
    if tensor.is_sparse:
        parts = host(tensor._indices()), host(tensor._values()), tensor.shape
        return torch.sparse_coo_tensor(*parts, check_invariants=False)
    storage = tensor.untyped_storage()
    memory = getattr(storage, "memory", None)  # None in one that torch made, as when unpickling
    memory = _alias(storage, torch.device("cpu")) if memory is None else memory
    return _bind(torch.empty(0, dtype=tensor.dtype, device="cpu"), memory, tensor)


def _adopt(tensor):
    if tensor.is_sparse:
        parts = _adopt(tensor._indices()), _adopt(tensor._values()), tensor.shape
        flags = {"is_coalesced": tensor.is_coalesced(), "check_invariants": False}
        return torch.sparse_coo_tensor(*parts, device=DEVICE, **flags)
    empty = torch._C._acc.create_empty_tensor((0,), tensor.dtype)
    return _bind(empty, _on_card(tensor.untyped_storage()), tensor)


# Operators: check CUDA's rules, run the CPU's kernel, and count.


def _check(operator, name, args, kwargs):
    """Raise where CUDA would, and count its waits."""
    if kwargs.get("generator") is not None:
        _refuse("Expected a 'cuda' device type for generator but found 'cpu'")
    if name in NO_INTEGERS and not args[0].is_floating_point():
        _refuse(f"{name} is not implemented on CUDA for {args[0].dtype}")
    if name in ("median", "kthvalue") and torch.are_deterministic_algorithms_enabled() and args[1:]:
        _refuse(f"{name} with indices does not have a deterministic implementation on CUDA")
    indices = [i for i in args[1] if i is not None] if name in INDEXING else []
    takes_scalars = name in TAKE_HOST_SCALARS or torch.Tag.pointwise in operator.tags
    for t in tree_leaves((args, kwargs)):
        if isinstance(t, Tensor) and t.is_cpu:
            if any(t is i for i in indices) or (name in INDEXING and t.ndim == 0):
                _count("to_device", t.nbytes)
                _count("syncs")
            elif t.ndim or not takes_scalars or (t is args[0] and name.endswith("_")):
                _refuse(f"Expected all tensors to be on the same device, in {operator}")
    _count("syncs", sum(i.dtype == torch.bool and not i.is_cpu for i in indices))
    _count("syncs", name in WAITS or (name == "repeat_interleave" and "output_size" not in kwargs))


def _run(operator, *args, **kwargs):
    name, owners = operator._opname, {}
    _check(operator, name, args, kwargs)

    def borrow(tensor):
        alias = host(tensor)
        owners[id(alias)] = tensor, alias
        return alias

    def give_back(result):
        if id(result) not in owners:
            return _adopt(result)
        tensor = owners[id(result)][0]  # written in place, and perhaps resized
        if (tensor.shape, tensor.data_ptr()) != (result.shape, result.data_ptr()):
            _bind(tensor, _on_card(result.untyped_storage()), result)
        return tensor

    args, kwargs = tree_map_only(Tensor, borrow, (args, kwargs))
    if torch.Tag.pointwise in operator.tags and not isinstance(args[-1], Tensor):
        operator = operator.overloadpacket  # torch has unwrapped a number that was a tensor
    result = operator(*args, **kwargs | ({"device": "cpu"} if "device" in kwargs else {}))
    if name not in FREE:  # a gather reads only as much as it gives
        read = () if name in ("gather", "index", "index_select") else (args, kwargs)
        _launched(name, [t for t in tree_leaves((read, result)) if isinstance(t, Tensor)])
    return tree_map_only(Tensor, give_back, result)


def _copy(source, target, non_blocking=False):
    source = source if isinstance(source, Tensor) else torch.tensor(source, dtype=target.dtype)
    if source.is_cpu or target.is_cpu:
        _count("to_host" if target.is_cpu else "to_device", target.nbytes)
        _count("syncs", not non_blocking and target.numel() > 0)
    else:
        _launched("copy_", [source, target])
    host(target).copy_(host(source))
    return target


def _autocast(operator, *args, **kwargs):
    dtype = torch.get_autocast_dtype("pretend")
    args = tree_map_only(Tensor, lambda t: t.to(dtype) if t.dtype == torch.float32 else t, args)
    with torch.autocast("pretend", enabled=False):
        return operator(*args, **kwargs)


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    return _on_card(clone(storage.memory)) if storage.device == DEVICE else clone(storage)


def _register_operators(library):
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    library.impl("_copy_from", _copy, "PrivateUse1")
    for full in torch._C._dispatch_get_all_op_names():
        if not full.startswith("aten::") or has_kernel(full, "CompositeImplicitAutograd"):
            continue
        name, _, overload = full.removeprefix("aten::").partition(".")
        for key, own in ("CPU", "PrivateUse1"), ("SparseCPU", "SparsePrivateUse1"):
            if has_kernel(full, key):
                operator = getattr(getattr(aten, name), overload or "default")
                computes = key == "CPU" or name in SPARSE_WORK
                is_native = operator.is_view or name in NATIVE or not computes
                kernel = partial(_natively, key) if is_native else _run
                library.impl(operator, partial(kernel, operator), own)
    for name in AUTOCAST:
        library.impl(name, partial(_autocast, getattr(aten, name).default), "AutocastPrivateUse1")


# Registrations last as long as their library.
_library, _others = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
_register_operators(_library)
_others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
torch.pretend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.serialization.register_package(
    0, lambda _: None, lambda memory, tag: _on_card(memory) if tag.startswith("pretend") else None
)
torch.UntypedStorage.clone = _clone_storage  # for deepcopy


# Standing in for CUDA


def _interpret_triton():
    """Under TRITON_INTERPRET=1, a kernel runs on the host's view of its tensors, as one launch."""
    from triton.runtime.interpreter import GridExecutor

    run = GridExecutor.__call__

    def launch(executor, *args, **kwargs):
        _count("launches")
        args, kwargs = tree_map_only(Tensor, lambda t: host(t.detach()), (args, kwargs))
        return run(executor, *args, **kwargs)

    GridExecutor.__call__ = launch


def stand_in_for_cuda(package):
    """Make an imported package decide as for CUDA: in its functions, "cuda" becomes "pretend"."""

    def renamed(value):
        if isinstance(value, tuple):
            return tuple(map(renamed, value))
        return "pretend" if isinstance(value, str) and value == "cuda" else value

    card.package = package.__name__
    if os.environ.get("TRITON_INTERPRET") == "1":
        _interpret_triton()
    for module in pkgutil.walk_packages(package.__path__, card.package + "."):
        with suppress(ImportError):
            importlib.import_module(module.name)
    for item in gc.get_objects():
        if type(item) is FunctionType and str(item.__module__).startswith(card.package + "."):
            item.__code__ = item.__code__.replace(co_consts=renamed(item.__code__.co_consts))
    Tensor.is_cuda = property(lambda tensor: tensor.device.type == "pretend")
    Tensor.pin_memory = lambda tensor: tensor.clone() if tensor.is_cpu else tensor.numpy()  # raises
    torch.cuda.device = lambda device: nullcontext()
    torch.cuda.synchronize = lambda device=None: _count("syncs")
    torch.cuda.is_current_stream_capturing = lambda: card.capturing
    torch.cuda.get_device_properties = lambda device: SimpleNamespace(total_memory=card.memory)
