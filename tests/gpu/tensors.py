"""Tensors that say "cuda", keep real numbers on the CPU, and are as strict as CUDA's.

Autograd on "cuda" needs a driver. So to torch's C++ they live on a device that Python defines, and
its name is swapped for "cuda" at the border.
"""

from dataclasses import dataclass, field

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

aten = torch.ops.aten
BACKEND = "pretend"
_COPIES = (aten.copy_, aten._foreach_copy_)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_SIZED_BY_DATA = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_SPARSE_CONSTRUCTORS = (torch.sparse_coo_tensor, torch.sparse_csr_tensor, torch.sparse_csc_tensor)


@dataclass
class Gpu:
    """The one GPU that a process may use."""

    index: int = 0
    may_sync: bool = True
    in_flight: dict = field(default_factory=dict)  # For each busy group, the memory that it uses.


GPU = Gpu()


class GpuTensor(torch.Tensor):
    """A shell of the right shape and type around `values`, which may be sparse."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True

    def __new__(cls, values):
        dense = values.layout == torch.strided
        place = (values.stride(), values.storage_offset()) if dense else ()
        with torch.inference_mode(values.is_inference()):
            shell = cls._make_wrapper_subclass(
                cls, values.shape, *place, dtype=values.dtype, device=f"{BACKEND}:0"
            )
        shell.values_on_cpu = values
        return shell

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})

    @property
    def device(self):
        return torch.device("cuda", GPU.index)

    # torch's own versions of these would reach for the shell's memory.
    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"{self.values_on_cpu!r} on {self.device}"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        if isinstance(self, torch.nn.Parameter):
            return torch.nn.Parameter(twin, self.requires_grad)
        return twin.requires_grad_(self.requires_grad)


class CudaNames(TorchFunctionMode):
    """Sends what is meant for "cuda" to the pretend device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.device:
            return function(*args, **kwargs)
        if function is torch.Tensor.cuda:
            function, args = torch.Tensor.to, (args[0], "cuda")
        args = [_renamed(each) for each in args]
        kwargs = {name: _renamed(each) for name, each in kwargs.items()}
        if _is_sparse_work(function, [*args, *kwargs.values()]):
            return _on_cpu(function, args, kwargs)
        return function(*args, **kwargs)


class Operators(TorchDispatchMode):
    """Catches the operators that make a GPU tensor from none."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})


def _renamed(value):
    if not isinstance(value, str | torch.device) or str(value).partition(":")[0] != "cuda":
        return value
    assert torch.device(value).index in (None, GPU.index), f"{value} is not the current device"
    return torch.device(BACKEND, 0)


def _is_sparse_work(function, arguments):
    """A shell is always dense, so a function that may ask for the layout gets the values."""
    shells = [each for each in arguments if isinstance(each, GpuTensor)]
    if function in _SPARSE_CONSTRUCTORS:
        return bool(shells) or any(_is_gpu(each) for each in arguments)
    sparse = any(each.values_on_cpu.layout != torch.strided for each in shells)
    moves = function in (torch.Tensor.to, torch.Tensor.cpu, torch.Tensor.is_cpu.__get__)
    return sparse and not moves and not any(each.requires_grad for each in shells)


def _is_gpu(value):
    return isinstance(value, torch.device) and value.type != "cpu"


def _dispatch(operator, args, kwargs):
    if not any(isinstance(each, GpuTensor) or _is_gpu(each) for each in _leaves(args, kwargs)):
        return operator(*args, **kwargs)
    if operator.namespace == "c10d":
        from .nccl import communicate

        return communicate(operator, args)
    if operator.overloadpacket is aten.to:  # In inference mode it is not broken up for us.
        with Operators():
            return operator.decompose(*args, **kwargs)
    if _makes_the_host_wait(operator, args, kwargs):
        wait_for_gpu(operator)
    return _on_cpu(operator, args, kwargs)


def wait_for_gpu(cause):
    assert GPU.may_sync, f"{cause} makes the host wait for the GPU"


def _makes_the_host_wait(operator, args, kwargs):
    kind = operator.overloadpacket
    if kind in _COPIES:
        sides = {isinstance(each, GpuTensor) for each in _leaves(args[:2], {})}
        return len(sides) == 2 and not any(args[2:])
    if kind is aten._to_copy and kwargs.get("device"):
        crosses = _is_gpu(kwargs["device"]) != isinstance(args[0], GpuTensor)
        return crosses and not kwargs.get("non_blocking")
    if kind in _INDEXING:
        indices = [each for each in args[1] if each is not None]
        return any(each.dtype == torch.bool or each.is_cpu for each in indices)
    return bool(_SIZED_BY_DATA.intersection(operator.tags))


def _on_cpu(function, args, kwargs):
    """Call `function` on the values, and return its tensors on the device that CUDA would."""
    tensors = [each for each in _leaves(args, kwargs) if isinstance(each, torch.Tensor)]
    shells = [each for each in tensors if isinstance(each, GpuTensor)]
    in_place = hasattr(function, "_schema") and function._schema.is_mutable
    if shells and function not in _SPARSE_CONSTRUCTORS:
        _require_one_device(function, tensors, in_place)
    busy = set().union(*GPU.in_flight.values())
    assert not (busy and busy & memory_of(shells)), f"{function} uses a buffer before its wait()"

    device, kwargs = kwargs.get("device"), {k: values_of(v) for k, v in kwargs.items()}
    if device is not None:
        kwargs["device"] = torch.device("cpu")
    if function is aten._to_copy.default:
        kwargs.pop("layout", None)  # It is the shell's.
    result = function(*values_of(args), **kwargs)
    if device is not None and not _is_gpu(device):
        return result
    given = {id(values_of(each)): each for each in tensors} if in_place else {}

    def on_gpu(values):
        return given[id(values)] if id(values) in given else GpuTensor(values)

    return (
        on_gpu(result) if torch.is_tensor(result) else tree_map_only(torch.Tensor, on_gpu, result)
    )


def _require_one_device(function, tensors, in_place):
    """Only copies, indices and single numbers that are read may be on the CPU."""
    kind = getattr(function, "overloadpacket", None)
    on_cpu = [each for each in tensors if not isinstance(each, GpuTensor)]
    first_on_cpu = not isinstance(tensors[0], GpuTensor)
    if kind in _COPIES or (kind in _INDEXING and not first_on_cpu):
        return
    if any(each.ndim for each in on_cpu) or (in_place and first_on_cpu):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {function}")


def _leaves(args, kwargs):
    for each in (*args, *kwargs.values()):
        yield from _leaves(each, {}) if isinstance(each, list | tuple) else (each,)


def values_of(value):
    if type(value) in (list, tuple):
        return type(value)(map(values_of, value))
    return value.values_on_cpu if isinstance(value, GpuTensor) else value


def memory_of(shells):
    dense = [each for each in values_of(list(shells)) if each.layout == torch.strided]
    return {each.untyped_storage().data_ptr() for each in dense if each.numel()}
