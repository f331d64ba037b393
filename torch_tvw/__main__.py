"""The process that `tvw` starts. `python -m torch_tvw` is the same, in torchrun's form."""

import gc
import os


def run() -> int:
    """Run the command, and return its exit status."""
    # The libraries hold a million objects for good. Searching those for garbage, as they are
    # imported and again at the exit, would take a fifth of a short run.
    gc.set_threshold(100_000)
    # Arrow's own allocator would keep its threads' memory to the end.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from .cli import main

    status = main()
    gc.freeze()
    return status


if __name__ == "__main__":
    raise SystemExit(run())
