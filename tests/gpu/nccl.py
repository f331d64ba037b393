"""A pretend NCCL: torch's own process group, for CUDA alone, in which gloo moves the values.

What would hang or corrupt under NCCL fails an assertion here.
"""

import os
from collections import Counter
from functools import cache

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d as c10d

from .tensors import GPU, memory_of, values_of

CALLS = Counter()  # What NCCL was asked for, such as "send", "allreduce_", "abort" and "shutdown".
INTERFACES = []  # NCCL_SOCKET_IFNAME, as each group found it.
_BROKEN = set()
_post_batch = dist.batch_isend_irecv


def install():
    c10d._create_nccl_process_group = c10d._create_gloo_process_group
    c10d._register_builtin_nccl_backend()
    dist.batch_isend_irecv = lambda operations: [_Batch(operations)]
    dist.ProcessGroup.abort, dist.ProcessGroup.shutdown = _abort, _shutdown


def communicate(operator, args):
    """Run one of torch's collective operators, or a send or a receive, on GPU tensors."""
    place = next(i for i, each in enumerate(args) if isinstance(each, torch.ScriptObject))
    group, name = dist.ProcessGroup.unbox(args[place]), operator.overloadpacket.__name__
    assert GPU.in_flight.keys() <= {group}, f"{name} on a second group, while one is in flight"
    if _is_nccl(group):
        _connect(group)
        CALLS[name] += 1
    else:
        assert name not in ("send", "recv_"), "gloo sends CPU tensors only"
    before, after = values_of((args[:place], args[place + 1 :]))
    result = operator(*before, _cpu_twin(group).boxed(), *after)
    return (args[0], result[1]) if isinstance(result, tuple) else result


def _is_nccl(group):
    return "cuda:nccl" in dist.get_backend_config(group)


@cache
def _connect(group):
    """As in NCCL, a group's first operation needs every rank, each on a GPU of its own."""
    INTERFACES.append(os.environ.get("NCCL_SOCKET_IFNAME"))
    store = dist.PrefixStore("gpus", group.get_group_store())
    store.set(str(group.rank()), torch.cuda.get_device_properties(GPU.index).uuid)
    gpus = [store.get(str(rank)) for rank in range(group.size())]
    assert len(set(gpus)) == len(gpus), f"NCCL refuses two ranks on one GPU: {gpus}"


@cache
def _cpu_twin(group):
    """Return a group that hands CPU tensors to the backend that `group` has for CUDA."""
    twin = dist.ProcessGroup(dist.HashStore(), group.rank(), group.size())
    backend = group._get_backend(torch.device("cuda"))
    twin._register_backend(torch.device("cpu"), dist.ProcessGroup.BackendType.GLOO, backend)
    return twin


class _Batch:
    """Sends and receives, whose buffers belong to NCCL until `wait`."""

    def __init__(self, operations):
        self._group = operations[0].group
        _BROKEN.add(self._group)  # Until the batch has come through.
        self._transfers = _post_batch(operations)
        GPU.in_flight[self._group] = memory_of(each.tensor for each in operations)

    def wait(self):
        del GPU.in_flight[self._group]
        for transfer in self._transfers:
            transfer.wait()
        _BROKEN.remove(self._group)


def _abort(group):
    CALLS["abort"] += _is_nccl(group)
    GPU.in_flight.pop(group, None)


def _shutdown(group):
    assert group not in _BROKEN, "destroying this group would wait for a transfer that never ends"
    CALLS["shutdown"] += _is_nccl(group)
