"""Ridge regression in a plain PyTorch loop, with a ring of processes in place of DDP.

torchrun --standalone --nproc-per-node 4 examples/plain_pytorch.py
"""

import torch
import torch.distributed as dist

from torch_tvw import TVW, GossipHook, L2Ball, TimeWeightedAverage, Topology

dist.init_process_group("gloo")
rank, world_size = dist.get_rank(), dist.get_world_size()
truth = torch.tensor([1.0, -2.0, 0.5])

torch.manual_seed(rank)  # Each rank draws rows of its own.
model = torch.nn.Linear(3, 1, bias=False)
optimizer = TVW(model.parameters(), lam=1e-2, max_lr=0.1, projection=L2Ball(10.0))
hook = GossipHook(Topology.ring(world_size)).register(optimizer)
average = TimeWeightedAverage(model)

for _ in range(300):
    inputs = torch.randn(8, 3)
    targets = inputs @ truth + 0.3 * torch.randn(8)
    optimizer.zero_grad()
    (model(inputs)[:, 0] - targets).square().mean().backward()
    optimizer.step()  # Descend, project, and mix with the two neighbours.
    average.update()

with average.applied():
    print(f"Rank {rank}: distance from the true weights {(model.weight - truth).norm():.3f}")
hook.remove()
dist.destroy_process_group()
