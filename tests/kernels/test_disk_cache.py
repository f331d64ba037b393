"""Processes that start together compile a kernel once."""

import numba
import pytest
from filelock import FileLock

from torch_tvw.kernels.compiler import jit


def double(x):
    return 2 * x


def call_together(_, folder):
    import torch.distributed as dist

    numba.config.CACHE_DIR, messages = str(folder), []
    compiled = jit.kernel(double)
    dist.barrier()
    with jit.on_first_compilation(messages.append):
        assert compiled(21) == 42
    assert len(messages) == 1 or not compiled.stats.cache_misses
    return len(compiled.stats.cache_misses)


def test_one_of_three_processes_compiles(ranks, tmp_path):
    assert sorted(ranks.run(3, call_together, tmp_path)) == [0, 0, 1]


def test_a_lock_ends_with_a_failure_and_is_not_awaited_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_PATIENCE", 0.1)
    compiled = numba.njit(double)
    jit.cache_in_turn(compiled)
    with pytest.raises(numba.TypingError):
        compiled(None)
    with FileLock(f"{compiled.stats.cache_path}/double.lock", timeout=1):
        assert compiled(21) == 42
