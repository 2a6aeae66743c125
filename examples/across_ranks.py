"""One distance matrix, shared between processes.

Run it as ``torchrun --nproc-per-node 2 examples/across_ranks.py``.
"""

import os
import sys

import torch
import torch.distributed as dist

from torch_sftlb import STLB


def main() -> None:
    on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if on_gpus else torch.device("cpu")
    if on_gpus:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if on_gpus else "gloo")

    torch.manual_seed(0)  # every rank must hold the same spaces
    clouds = torch.randn(20 if "--quick" in sys.argv else 2000, 50, 3).to(device)
    matrix = STLB().pairwise(clouds, group=dist.group.WORLD)
    print(f"rank {dist.get_rank()}: {tuple(matrix.shape)}, mean {matrix.mean():.6f}")
    dist.barrier()  # gloo can hang if the group goes while a collective is being cleaned up
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
