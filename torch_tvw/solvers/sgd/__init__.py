"""TVW on many nodes in one process, driven through the kernels."""
