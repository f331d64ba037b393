"""One rank of an all-reduce of 55 numbers, with no other work. Rank 0 prints its seconds."""

from functools import partial
from statistics import median

import torch
import torch.distributed as dist

from benchmarks.timing import timed

if __name__ == "__main__":
    dist.init_process_group("gloo")
    seconds = median(timed(partial(dist.all_reduce, torch.zeros(55))) for _ in range(15))
    if dist.get_rank() == 0:
        print(seconds)
    dist.barrier()
