"""The Triton kernel: its values in the interpreter or on a card, and its code for real cards."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from conftest import NEEDS_CUDA
from torch_sftlb import STLB

triton = pytest.importorskip("triton")

# Bytes that one block may use without asking for more, on each of these.
CAPABILITIES, SHARED_MEMORY = [75, 86, 89, 120], 48 * 1024


@pytest.mark.slow
@pytest.mark.parametrize("interpret", ["1", pytest.param("0", marks=NEEDS_CUDA)])
def test_values(interpret):
    """Triton reads the switch when it is imported, so the cases need a process of their own."""
    command = [sys.executable, "-m", "pytest", "-q", str(Path(__file__).parent / "triton_cases.py")]
    env = os.environ | {"TRITON_INTERPRET": interpret}
    result = subprocess.run(command, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_cpu_tensors_need_the_interpreter():
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        STLB(backend="triton")(torch.randn(5, 2), torch.randn(5, 2))


def variants():
    from torch_sftlb.kernels.triton.clamped import clamped_kernel
    from torch_sftlb.kernels.triton.select import select_kernel

    for real, points, weighted in itertools.product(["*fp32", "*fp64"], *[[False, True]] * 2):
        flags = {"POINTS": points, "WEIGHTED": weighted}
        integers = dict.fromkeys(["levels", "columns", "passed"], "*i64")
        yield select_kernel, {"data": real, "mass": "*i64" if weighted else real} | integers, flags
        for root in {False, points}:
            reals = dict.fromkeys(["data", "mass", "ranges", "sums"], real)
            yield clamped_kernel, reals, flags | {"ROOT": root}


@pytest.mark.slow
@pytest.mark.parametrize("capability", CAPABILITIES)
def test_every_variant_compiles(capability):
    from triton.backends.compiler import GPUTarget

    from torch_sftlb.kernels.triton import launch

    for kernel, pointers, flags in variants():
        constants = flags | launch.ON_A_CARD._asdict()
        types = pointers | dict.fromkeys(constants, "constexpr")
        signature = {name: types.get(name, "i32") for name in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, constants)
        built = triton.compile(source, GPUTarget("cuda", capability, 32), launch.OPTIONS)
        assert built.asm["cubin"] and built.metadata.shared <= SHARED_MEMORY
        assert (".f64" in built.asm["ptx"]) == (pointers["data"] == "*fp64")
        # Offsets past 2^31: no pointer moves by a product that was taken in 32 bits.
        products = re.findall(r"= arith.muli .*", built.asm["ttir"])
        assert sum("i32" in line for line in products) <= 1  # the first level of a group
