"""What keeps numba, LLVM and threads away from the maths."""
