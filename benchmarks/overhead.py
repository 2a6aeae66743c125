"""What a short step spends on Python, launches and waits, beside ten lines of plain torch.

It also times whole steps for plain torch, the recipe and STLB. With a card, pass --device cuda.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from torch import Tensor

import recipes
import torch_sftlb
from common import duration, options, race, table
from torch_sftlb import STLB

FOLDER = Path(__file__).resolve().parent
PACKAGE = os.path.join(os.path.dirname(torch_sftlb.__file__), "")
MAX_CPU_ENTRIES = 2**27  # of a side's matrices; with more, the baselines take a CPU minutes


def python_calls(function: Callable[[], Any]) -> int:
    """Of the package's own functions, once its caches are warm."""
    files: list[str] = []

    def note(frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            files.append(frame.f_code.co_filename)

    function()
    before = sys.getprofile()
    sys.setprofile(note)
    try:
        function()
    finally:
        sys.setprofile(before)
    return sum(file.startswith(PACKAGE) for file in files)


def recipe(x: Tensor, y: Tensor) -> Tensor:
    """POT slices one pair at a time."""
    pairs = zip(x, y, strict=True) if x.ndim == 3 else [(x, y)]
    lifts = ([recipes.lift(torch.cdist(cloud, cloud)) for cloud in pair] for pair in pairs)
    return torch.stack([recipes.sliced(u, v, 100) for u, v in lifts]).mean()


def step(loss: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> Callable[[], Any]:
    def run() -> Any:
        return torch.autograd.grad(loss(x, y), x)

    run()  # compiles, checks and chooses the kernel
    return run


def sides(shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    return torch.randn(shape, device=device, requires_grad=True), torch.randn(shape, device=device)


def host_rows(args: Any) -> Iterator[list[Any]]:
    loss, n_threads = STLB(), torch.get_num_threads()
    torch.set_num_threads(1)
    for shape in (12, 3), (100, 3), (64, 128):
        x, y = sides(shape, args.device)
        steps = [step(recipes.plain_torch, x, y), step(loss, x, y)]
        turns = [race(steps, args, 0.15) for _ in range(1 if args.quick else 7)]  # short, for noise
        plain, ours = sorted(turns, key=lambda times: times[1] / times[0])[len(turns) // 2]
        n_calls = python_calls(lambda x=x, y=y: loss(x, y))
        yield ["{} in {} dimensions".format(*shape), n_calls, duration(ours), f"{ours / plain:.2f}"]
    torch.set_num_threads(n_threads)


def seconds(loss: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor, args: Any) -> str:
    is_large = x[..., 0].numel() * x.shape[-2] > MAX_CPU_ENTRIES
    if is_large and x.is_cpu and not isinstance(loss, STLB):
        return "not run"
    try:
        return duration(race([step(loss, x, y)], args)[0])
    except torch.OutOfMemoryError:  # the baselines keep every matrix, and its order
        return "out of memory"


def time_rows(args: Any) -> Iterator[list[Any]]:
    for n in [20] if args.quick else [128, 1024, 8192]:
        for batch in (), (32,):
            x, y = sides((*batch, n, 3), args.device)
            times = [seconds(loss, x, y, args) for loss in (recipes.plain_torch, recipe, STLB())]
            yield [f"{n:,}", batch[0] if batch else "alone", *times]


def count_tables(args: Any) -> None:
    """The stand-in patches torch, so it gets a process of its own."""
    folders = [FOLDER.parent / "tests", FOLDER, Path(PACKAGE).parent]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, "-m", "card.counts", *["--quick"] * args.quick]
    steps, jobs = json.loads(subprocess.check_output(command, env=env))
    header = ["step", "launches", "with both sides trained", "waits"]
    table("Counts on the stand-in, with Triton", header, ([k, *row] for k, row in steps.items()))
    rows = (
        [name, f"{launches:,}", waits, f"{float64:,}", f"{peak / 1e6:.0f} MB"]
        for name, (launches, waits, float64, peak) in jobs.items()
    )
    table("Without Triton", ["job", "launches", "waits", "float64 elements", "peak"], rows)


def main() -> None:
    args = options(__doc__, parts=["times", "host", "counts"])
    if "times" in args.only:
        header = ["points", "batch", "plain torch", "recipe", "STLB"]
        table("Time of a step with backward", header, time_rows(args))
    if "host" in args.only and args.device.type == "cpu":
        header = ["points", "Python calls", "time", "over plain torch"]
        table("STLB with backward, on one thread", header, host_rows(args))
    if "counts" in args.only and args.device.type == "cpu":
        count_tables(args)


if __name__ == "__main__":
    main()
