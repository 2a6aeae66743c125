"""What the benchmarks share: options, timing and tables."""

import argparse
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

PAUSE = 0.2  # seconds before a turn: OpenBLAS's threads spin for 0.1 s after the last one's work


def options(
    description: str | None,
    *,
    parts: Sequence[str] = (),
    data: bool = False,
    flags: dict[str, str] | None = None,
) -> Any:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    for flag, meaning in (flags or {}).items():
        parser.add_argument(flag, action="store_true", help=meaning)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    if data:
        parser.add_argument("--data", type=Path, help="the data sets' folder: see docs/paper.md")
    args = parser.parse_args()
    if data and args.data is None and not args.quick:
        parser.error("--data is needed. Only --quick can do without, on generated stand-ins.")
    torch.manual_seed(0)
    on_gpu = args.device.type == "cuda"
    hardware = torch.cuda.get_device_name(args.device) if on_gpu else platform.machine()
    print(f"{hardware}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    return args


def timed(function: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    """Seconds, with the device's queue drained on both sides, and the result."""

    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start = now()
    result = function()
    return now() - start, result


def race(functions: Sequence[Callable[[], Any]], args: Any, seconds: float = 1.0) -> list[float]:
    """Median seconds per call. The functions take turns, so that noise hits all alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(1 if args.quick else 3):
        for function, record in zip(functions, times, strict=True):
            time.sleep(0 if args.quick else PAUSE)
            turn = [timed(function, args.device)[0]]
            while not args.quick and sum(turn) < seconds / 3:
                turn.append(timed(function, args.device)[0])
            record += turn
    return [statistics.median(record) for record in times]


def peak_bytes(device: torch.device) -> int:
    """Of the whole process so far."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "linux":  # there, getrusage would count the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource  # Windows has none

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def progress(items: Iterable[Any], description: str) -> Iterable[Any]:
    return tqdm(items, description, leave=False, delay=2, disable=None)


def duration(seconds: float) -> str:
    return (
        f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{2 * (seconds < 100)}f} s"
    )


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Markdown, printed row by row as the results arrive."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
