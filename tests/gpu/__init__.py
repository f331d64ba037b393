"""Pretend GPUs, on which the real CUDA and NCCL branches run without a driver.

`ranks.run(3, function, gpus=3)` gives each rank one. The function uses "cuda" as any script would,
and returns plain or CPU values. Within `machine.no_host_sync()`, a wait for the GPU fails the test.

`tensors` holds CUDA's rules, `nccl` holds NCCL's, and `machine` puts both into torch. They lean on
private names of torch, and can't be taken out again, so they are for a rank's process alone.
"""
