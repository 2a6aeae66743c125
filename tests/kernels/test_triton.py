"""The Triton kernel: its values in the interpreter or on a card, and its code for real cards."""

import os
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses import FakeTensorMode

import instructions
from conftest import HAS_CUDA
from torch_sftlb import STLB
from torch_sftlb.kernels.gpu import trial

triton = pytest.importorskip("triton")

# Bytes that one block may use without asking for more, on each of these.
CAPABILITIES, SHARED_MEMORY = [75, 86, 89, 120], 48 * 1024
POINTS = trial.Variant(torch.device("cpu"), 3, False, False)


@pytest.mark.slow
@pytest.mark.parametrize("interpret", ["1", "0"] if HAS_CUDA else ["1"])
def test_values(interpret):
    """Triton reads the switch when it is imported, so the cases need a process of their own."""
    command = [sys.executable, "-m", "pytest", "-q", str(Path(__file__).parent / "triton_cases.py")]
    env = os.environ | {"TRITON_INTERPRET": interpret}
    result = subprocess.run(command, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_cpu_tensors_need_the_interpreter():
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        STLB(backend="triton")(torch.randn(5, 2), torch.randn(5, 2))


@pytest.mark.slow
@pytest.mark.parametrize("capability", CAPABILITIES)
def test_the_kernels_compile(capability):
    for name, constants in [
        ("select", {"DIM": {75: 0, 86: 3, 89: 8, 120: 1}[capability]}),
        *((kind, {"DIM": k, "ROOT": k > 0}) for kind in ("means", "gradient") for k in (0, 8)),
        ("differences", {}),
    ]:
        built = instructions.compiled(name, constants, capability)
        assert built.asm["cubin"] and built.metadata.shared <= SHARED_MEMORY
        assert ".f64" not in built.asm["ptx"]
        # Triton's histogram adds integers atomically, whose order cannot matter.
        assert set(re.findall(r"\batom\.\S+", built.asm["ptx"])) <= {"atom.shared.add.u32"}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["3D points", "a matrix"])
@pytest.mark.parametrize("n", [1024, 10_000])
def test_selection_takes_few_instructions_and_spills_nothing(kind, n):
    count, (code,) = instructions.counted(kind, "midpoint", n)
    assert 50 < count <= 250 and code.spilled_bytes == 0


@pytest.mark.slow
def test_each_square_is_rounded_by_itself():
    """A plain product may be fused into the next sum. One that adds zero cannot be."""
    ptx = instructions.compiled("select", {"DIM": 3}, 120).asm["ptx"]
    assert re.search(r"fma\.rn\.f32(x2)?\s+\S+ (\S+) \2 ", ptx)
    assert not re.search(r"mul(\.rn)?\.f32(x2)?\s+\S+ (%\w+), \3;", ptx)


def test_the_trial_runs_its_backward_pass_on_its_own_thread():
    """Inside a backward hook, autograd's thread for the card is the one that waits for it."""
    assert not trial._on_fresh_thread(torch._C._is_multithreading_enabled)


@pytest.fixture
def race(monkeypatch):
    """Kernels that only move a clock on, by the seconds that a test gives them."""
    seconds, now = {"triton": 1.0, "portable": 2.0}, [0.0]

    def kernel(name):
        def quantiles(*_):
            now[0] += seconds[name]

        return SimpleNamespace(quantiles=quantiles)

    for name, value in [("gpu", kernel("triton")), ("portable", kernel("portable"))]:
        monkeypatch.setattr(trial, name, value)
    monkeypatch.setattr(trial, "clock", lambda: now[0])
    monkeypatch.setattr(trial, "timings", {})
    return seconds


def test_the_faster_kernel_is_kept_for_each_class_of_size(race):
    state = torch.get_rng_state()
    assert trial.prefers_triton(POINTS, 1000, 10, 1000)
    race["triton"] = 3.0
    assert trial.prefers_triton(POINTS, 900, 12, 900)
    assert not trial.prefers_triton(POINTS, 5000, 10, 5000)
    assert not trial.prefers_triton(POINTS._replace(dim=0), 1000, 10, 1000)
    assert list(trial.timings.values()) == [(1, 2), (3, 2), (3, 2)]
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("mode", ["deterministic", "tracing", "capturing"])
def test_nothing_is_timed_where_the_choice_must_not_wait_or_vary(mode, race, monkeypatch):
    race["triton"] = 3.0
    monkeypatch.setattr(trial, "is_capturing", lambda device: mode == "capturing")
    monkeypatch.setattr(
        torch, "are_deterministic_algorithms_enabled", lambda: mode == "deterministic"
    )
    with FakeTensorMode() if mode == "tracing" else nullcontext():
        assert trial.prefers_triton(POINTS, 1000, 10, 1000) and not trial.timings
        trial.timings[POINTS, 1024, 16, 1024] = trial.Timing(3.0, 2.0)
        assert trial.prefers_triton(POINTS, 1000, 10, 1000) == (mode == "deterministic")


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        (RuntimeError("Failed to find C compiler. Please specify via CC."), "install gcc"),
        (
            subprocess.CalledProcessError(1, "gcc", stderr="fatal: Python.h: No such file"),
            "headers",
        ),
        (AttributeError("no attribute 'histogram'"), "Upgrade Triton"),
    ],
)
def test_a_failed_self_check_names_its_cause(fault, remedy, monkeypatch):
    monkeypatch.setattr(trial, "_faults", {POINTS: fault})
    monkeypatch.setattr(trial.shutil, "which", lambda name: name)
    with pytest.raises(RuntimeError, match=remedy):
        trial.passes(*POINTS, True)


@pytest.mark.parametrize(("system", "remedy"), [("win32", "triton-windows"), ("darwin", "'auto'")])
def test_a_missing_triton_is_explained_for_each_system(system, remedy, monkeypatch):
    monkeypatch.setattr(trial, "_is_installed", lambda: False)
    monkeypatch.setattr(trial, "sys", SimpleNamespace(platform=system))
    with pytest.raises(ValueError, match=remedy):
        STLB(backend="triton")(torch.randn(5, 2), torch.randn(5, 2))


@pytest.mark.slow
def test_the_choice_can_be_compiled(race):
    def scaled(x):
        variant = trial.Variant(x.device, 3, False, False)
        return x * (2 if trial.prefers_triton(variant, len(x), 10, len(x)) else 3)

    compiled = torch.compile(scaled, fullgraph=True, backend="eager", dynamic=True)
    assert compiled(torch.ones(5)).sum() == 10 and not trial.timings
