"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload

from ..._support.signals import deferring

# Kernels allocate nothing, so numba's reference counts (`_nrt`), which cost more than a step, are
# off. So is fast-math: every rounding is the one written, wherever a function is inlined.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_INLINE = {**_OPTIONS, "forceinline": True}

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]
_UNCACHED: list[Any] = []


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # numba notices a change in the function's own file alone. It names the cache after the
    # function, so the name takes in the other files.
    function.__qualname__ += f"_{_DIGEST}"
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        cache_in_turn(compiled)
    except RuntimeError:  # No folder is writable, not even the user's cache.
        _UNCACHED.append(compiled)
    compiled.compile = partial(_stopping_between_passes, compiled.compile)
    return compiled


def _stopping_between_passes(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Compile or load a kernel. In llvmlite, Ctrl-C would be dropped, or leave its lock held."""
    with deferring() as raise_held, event.install_listener("numba:run_pass", _AtStart(raise_held)):
        return compile_for(signature)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_INLINE)(function)


def if_array(then: Callable[..., Any], otherwise: Callable[..., Any]) -> Any:
    """Return a function that is `then` if its first argument is an array. The compiler chooses."""

    def function(*arguments: Any) -> Any:
        raise NotImplementedError("Only kernels can call this.")

    @overload(function, jit_options=_INLINE, strict=False)
    def choose(*arguments: Any) -> Any:
        return then if isinstance(arguments[0], numba.types.Array) else otherwise

    return function


@contextmanager
def on_first_compilation(announce: Callable[[str], None]) -> Iterator[None]:
    """If the block waits for a kernel to compile, call `announce` once, with a message."""
    pending = [announce]

    def announce_once() -> None:
        if pending:
            cure = "To keep them, set NUMBA_CACHE_DIR to a folder"
            later = cure if _UNCACHED else "Later runs skip this"
            what = "Compiling the kernels for this kind of data, which can take a minute"
            pending.pop()(f"{what}. {later}.")

    hear = _AtStart(announce_once)
    with event.install_listener("numba:compile", hear), event.install_listener(WAITING, hear):
        yield


class _AtStart(event.Listener):
    def __init__(self, act: Callable[[], None]) -> None:
        self._act = act

    def on_start(self, _: Any) -> None:
        self._act()

    def on_end(self, _: Any) -> None:
        pass


WAITING = "tvw:compile"  # The numba event of waiting for the lock.
_PATIENCE = 30  # Seconds. The lock's holder may be frozen, so then we compile too.


class _LockingCache(caching.FunctionCache):
    """After a miss it takes the lock, which stays in `held`, and looks again."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.held, self._lock_name = ExitStack(), f"{function.__name__}.lock"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if found := super().load_overload(sig, target_context):
            return found
        from filelock import FileLock

        # A timeout is an OSError too. Some file systems have no locks.
        with suppress(OSError, NotImplementedError), event.trigger_event(WAITING):
            self.held.enter_context(FileLock(Path(self.cache_path, self._lock_name), _PATIENCE))
        return super().load_overload(sig, target_context)


def cache_in_turn(dispatcher: Any) -> None:
    """Cache a numba function on disk, or raise `RuntimeError` if no folder is writable."""
    dispatcher._cache = cache = _LockingCache(dispatcher.py_func)
    compile_and_save = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, cache.held:
            return compile_and_save(signature)

    dispatcher.compile = compile_in_turn
