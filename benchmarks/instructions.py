"""Compile the Triton kernels for an RTX 30 card, and count their instructions. It needs no card.

A count is each loop's length in ``cuobjdump -sass`` times its trips, over the entries that a warp's
32 lanes share. Both sides of a branch count. The trips come from following sample rows.
"""

import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from common import options, table

R, N_ROWS, WARP = 10, 64, 32
POINTERS = dict.fromkeys(["data", "entries_out", "slopes", "limits", "sizes", "means"], "*fp32")
POINTERS |= dict.fromkeys(["densities", "early", "out", "x", "y"], "*fp32")
POINTERS |= dict.fromkeys(["ranks", "groups", "columns"], "*i64")
POINTERS |= dict.fromkeys(["lengths", "work"], "*i32")
# Each kernel's loops in the order of its code, with their depths.
LOOPS = {
    "select": [
        ("rows", 0),
        ("histogram", 1),
        ("packing", 1),
        ("faults", 1),
        ("groups", 1),
        ("repacking", 2),
        ("crowded ranks", 2),
        ("bisections", 3),
        ("bisection blocks", 4),
        ("tie blocks", 3),
    ],
    "means": [("totals", 0)],
}


class Code(NamedTuple):
    registers: int
    spilled_bytes: int
    lengths: Counter[str]  # of each loop without its inner loops; "once" is outside all


def compiled(name: str, constants: dict[str, Any], capability: int = 86) -> Any:
    import triton
    from triton.backends.compiler import GPUTarget

    from torch_sftlb.kernels.gpu import distances, launch, means, selection

    kernel, fixed, own_types = {
        "select": (selection.select_kernel, {"BLOCK": launch.BLOCK}, {}),
        "means": (means.means_kernel, {}, {}),
        "gradient": (means.gradient_kernel, {}, {"columns": "*i32"}),
        "differences": (distances.differences_kernel, {}, {}),
    }[name]
    constants, settings = constants | fixed, distances if name == "differences" else launch
    types = POINTERS | own_types | dict.fromkeys(constants, "constexpr")
    signature = {argument: types.get(argument, "i32") for argument in kernel.arg_names}
    if triton.__version__.startswith("3.2."):  # which takes the constants apart
        signature = {key: kind for key, kind in signature.items() if key not in constants}
    source = triton.compiler.ASTSource(kernel, signature, constants)
    return triton.compile(source, GPUTarget("cuda", capability, WARP), settings.OPTIONS)


@cache
def code_of(name: str, **constants: Any) -> Code:
    import triton

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "kernel.cubin")
        file.write_bytes(compiled(name, constants).asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-sass", "-res-usage", file]
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    lines = re.findall(r"/\*[0-9a-f]{4,}\*/\s+(.*?);", listing)
    jumps = ((re.search(r"BRA.*0x([0-9a-f]+)", line), k) for k, line in enumerate(lines))
    loops = sorted(
        (int(jump[1], 16) // 16, end)
        for jump, end in jumps
        if jump and int(jump[1], 16) // 16 < end
    )
    # After the last exit and the outermost loop come stubs for diverged warps, which jump back.
    last = max(loops[0][1], *(k for k, line in enumerate(lines) if "EXIT" in line))
    lines, loops = lines[: last + 1], [loop for loop in loops if loop[1] <= last]
    depths = [sum(a < start and end < b for a, b in loops) for start, end in loops]
    if depths != [depth for _, depth in LOOPS[name]]:
        raise RuntimeError(f"This Triton lays out the loops of {name} in another way: {loops}")
    owners = ["once"] * len(lines)
    for (start, end), (loop, _) in zip(loops, LOOPS[name], strict=True):
        owners[start : end + 1] = [loop] * (end + 1 - start)
    usage = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", listing)}
    return Code(usage["REG"], usage["STACK"] + usage["LOCAL"], Counter(owners))


def selection_trips(row: Any, ranks: Any) -> Counter[str]:
    from torch_sftlb.kernels.gpu import launch, selection

    n, sorted_at_once, n_buckets = len(row), selection.SORTED.value, selection.N_BUCKETS.value
    sample = row[np.arange(selection.N_SAMPLES.value) * n // selection.N_SAMPLES.value]
    low = sample[sample > sample.min()].min(initial=sample.max())
    span = max(sample[sample < sample.max()].max(initial=low) - low, 1e-30)
    buckets = (((row - low) / span + 0.15) * (n_buckets / 1.3)).clip(0, n_buckets - 1).astype(int)
    order, sizes = row.argsort(kind="stable"), np.bincount(buckets)
    wanted, blocks = np.unique(buckets[order[ranks]]), -(-n // launch.BLOCK)
    trips, room = Counter(once=1, rows=1, histogram=blocks, packing=blocks), 0
    for size in sizes[wanted]:
        trips["groups"] += int(size > room)
        room = (sorted_at_once if size > room else room) - size
    for column in order[ranks]:
        keys = row[buckets == buckets[column]].astype(np.float32).view(np.int32)
        if len(keys) > sorted_at_once:
            trips.update({"crowded ranks": 1, "tie blocks": column // launch.BLOCK + 1})
            while keys.min() < keys.max():
                pivot = keys.min() // 2 + keys.max() // 2
                keys = keys[(keys <= pivot) == (np.float32(row[column]).view(np.int32) <= pivot)]
                trips["bisections"] += 1
    packed_blocks = -(-sizes[wanted].sum() // sorted_at_once)
    trips["repacking"], trips["bisection blocks"] = (
        packed_blocks * trips[k] for k in ("groups", "bisections")
    )
    return trips


def sample_rows(kind: str, n: int) -> Any:
    rng = np.random.default_rng(0)
    if kind == "hops":  # in a random graph of mean degree 8
        ends = tuple(rng.integers(n, size=(2, 4 * n), dtype=np.int32))
        hops = dijkstra(
            csr_array((np.ones(4 * n), ends), (n, n)), False, range(N_ROWS), unweighted=True
        )
        return np.nan_to_num(hops, posinf=20)
    points = rng.normal(size=(n, 3))
    return cdist(points[:N_ROWS], points, "sqeuclidean" if kind == "3D points" else "euclidean")


def counted(kind: str, rule: str, n: int) -> tuple[float, list[Code]]:
    """Instructions for each entry, and the kernels that take part."""
    dim = 3 if kind == "3D points" else 0
    ranks = np.arange(1, R) * n // R if rule == "mean" else (2 * np.arange(R) + 1) * n // (2 * R)
    codes, trips = (
        [code_of("select", DIM=dim)],
        [selection_trips(row, ranks) for row in sample_rows(kind, n)],
    )
    total = np.mean(
        [sum(codes[0].lengths[loop] * count for loop, count in own.items()) for own in trips]
    )
    if rule == "mean":
        codes.append(code_of("means", DIM=dim, ROOT=bool(dim)))
        total += codes[1].lengths["once"] + codes[1].lengths["totals"] * -(-n // WARP)
    return WARP * total / n, codes


def rows() -> Iterator[list[str]]:
    for rule in ("midpoint", "mean"):
        for kind in ("3D points", "a matrix", "hops"):
            (small, codes), (large, _) = (counted(kind, rule, n) for n in (1024, 10_000))
            usage = (" and ".join(str(code[k]) for code in codes) for k in (0, 1))
            yield [f"{rule}, {kind}", *usage, f"{small:.0f}", f"{large:.0f}"]


def main() -> None:
    options(__doc__)
    header = ["rule and rows", "registers", "spilled bytes", "1,024 points", "10,000 points"]
    table(f"Instructions for each entry on sm_86, for {R} quantiles", header, rows())


if __name__ == "__main__":
    main()
