from .allocator import chunks as runs  # noqa: F401  # FORWARD
