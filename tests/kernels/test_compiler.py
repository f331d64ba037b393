"""Ctrl-C while a kernel compiles or loads."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from llvmlite.binding import ExecutionEngine, ffi

from torch_tvw._support.signals import Interrupted, Interrupts, handling, stop_now
from torch_tvw.kernels.compiler import jit


def new_kernel():
    def triple(x):
        return 3 * x

    return jit.kernel(triple)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def strike_in(monkeypatch, owner, name):
    """Send Ctrl-C as the next call of a method begins."""
    method, blows = getattr(owner, name), [signal.SIGINT]

    def struck(*args):
        if blows:
            signal.raise_signal(blows.pop())
        return method(*args)

    monkeypatch.setattr(owner, name, struck)


def llvm_is_free():
    lock = ffi.lib._lock._lock
    if free := lock.acquire(timeout=10):
        lock.release()
    return free


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize(
    ("handler", "stop"), [(signal.default_int_handler, KeyboardInterrupt), (stop_now, Interrupted)]
)
@pytest.mark.parametrize(
    "place",
    [(ffi._LLVMLock, "__exit__"), (ExecutionEngine, "_find_module_ptr")],
    ids=["before LLVM's lock is freed", "in a callback from LLVM"],
)
def test_ctrl_c_is_raised_and_leaves_the_compiler_whole(monkeypatch, place, handler, stop, cached):
    assert new_kernel()(1.0) == 3  # Now numba has compiled what it needs for itself.
    compiled, number = new_kernel(), 2.0 if cached else 2
    strike_in(monkeypatch, *place)
    with handling(handler), pytest.raises(stop):
        compiled(number)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(llvm_is_free).result(30)
    assert compiled(number) == 6


def test_ctrl_c_does_not_wait_for_the_whole_compilation(monkeypatch):
    compiled = new_kernel()
    strike_in(monkeypatch, ffi._LLVMLock, "__exit__")
    with handling(stop_now), pytest.raises(Interrupted):
        compiled(2)
    assert not compiled.signatures


def test_a_handler_that_only_takes_note_stops_nothing(monkeypatch):
    compiled, interrupts = new_kernel(), Interrupts()
    strike_in(monkeypatch, ffi._LLVMLock, "__exit__")
    with handling(interrupts):
        assert compiled(2) == 6
        assert signal.getsignal(signal.SIGINT) is interrupts
    assert interrupts.signal == signal.SIGINT
