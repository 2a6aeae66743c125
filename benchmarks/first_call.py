"""What the first calls cost, with an empty cache and with a full one, against importing torch."""

import json
import os
import subprocess
import sys
import tempfile

from common import duration, options, table

# A process of its own, since this one has imported torch already.
PROGRAM = """
import json, sys, time
times = [time.perf_counter()]
import torch
times.append(time.perf_counter())
import torch_sftlb
x, y = torch.randn(2, 300, 3, device=sys.argv[1])
for name in ("STLB", "GW"):
    getattr(torch_sftlb, name)(backend=sys.argv[2])(x.requires_grad_(), y).backward()
    times.append(time.perf_counter())
print(json.dumps([end - start for start, end in zip(times, times[1:])]))
"""


def row(name: str, cache: str, device: str, backend: str) -> list[str]:
    command = [sys.executable, "-c", PROGRAM, device, backend]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    times = json.loads(result.stdout)
    return [name, *map(duration, times), f"{sum(times[1:]) / times[0]:.1f}"]


def main() -> None:
    args = options(__doc__)
    header = ["cache", "`import torch`", "first `STLB`", "first `GW`", "both, over the import"]
    device, backend = str(args.device), "torch" if args.quick else "auto"
    with tempfile.TemporaryDirectory() as cache:
        rows = (row(name, cache, device, backend) for name in ("empty", "full"))
        table("300 points, forward and backward", header, rows)


if __name__ == "__main__":
    main()
