"""numba's cache on disk, with a lock: of the processes that miss a kernel, only one compiles it."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from numba.core import caching, event
from numba.core.compiler_lock import global_compiler_lock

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
