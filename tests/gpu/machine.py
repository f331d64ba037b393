"""Makes torch believe that this machine has GPUs."""

import os
from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from . import nccl
from .tensors import BACKEND, GPU, CudaNames, Operators, wait_for_gpu


def install(count, current=0):
    """Give this thread `count` GPUs, among which CUDA_VISIBLE_DEVICES chooses at any time."""

    def visible():
        chosen = os.environ.get("CUDA_VISIBLE_DEVICES")
        return range(count) if chosen is None else [each for each in chosen.split(",") if each]

    def set_device(device):
        GPU.index = device if isinstance(device, int) else torch.device(device).index
        assert GPU.index < len(visible()), f"there is no GPU {GPU.index}"

    os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    _setup_privateuseone_for_python_backend(BACKEND)
    generator = torch.Generator()
    stream = SimpleNamespace(record_event=lambda: SimpleNamespace(query=lambda: True))
    replacements = {
        "is_available": lambda: bool(visible()),
        "device_count": lambda: len(visible()),
        "current_device": lambda: GPU.index,
        "set_device": set_device,
        "get_device_properties": lambda index: SimpleNamespace(uuid=f"GPU-{visible()[index]}"),
        "get_device_capability": lambda *_: (7, 0),
        "current_stream": lambda *_: stream,
        "synchronize": lambda *_: wait_for_gpu("synchronize()"),
        "set_sync_debug_mode": lambda mode: setattr(GPU, "may_sync", mode != "error"),
        "get_rng_state": lambda *_: generator.get_state(),
        "set_rng_state": lambda state, *_: generator.set_state(state),
        "mem_get_info": lambda *_: (2**33, 2**33),
        "empty_cache": _nothing,
        "_lazy_init": _nothing,
    }
    for module in (torch.cuda, torch.cuda.random):
        vars(module).update({k: v for k, v in replacements.items() if hasattr(module, k)})
    torch.accelerator.device_count = torch.cuda.device_count
    torch.accelerator.current_accelerator = lambda *_, **__: torch.device("cuda")
    torch._C._get_accelerator = torch.accelerator.current_accelerator
    torch._C._cuda_clearCublasWorkspaces = _nothing
    torch.optim.Optimizer._accelerator_graph_capture_health_check = _nothing
    set_device(current)
    nccl.install()

    torch._C._set_only_lift_cpu_tensors(True)  # torch.tensor(device=) then copies in plain view.
    torch.__future__.set_swap_module_params_on_conversion(True)  # `.data =` can't change a class.
    torch.autograd.set_multithreading_enabled(False)  # The two modes belong to this thread.
    CudaNames().__enter__()
    Operators().__enter__()


@contextmanager
def no_host_sync():
    """Fail if the host waits for the GPU during the block. It works on real GPUs too."""
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def _nothing(*_):
    pass
