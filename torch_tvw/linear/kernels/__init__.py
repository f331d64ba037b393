"""The algorithm as compiled loops, for dense and sparse rows.

`step` and `rounds` hold the update rule, over the data in `state`, the row arithmetic in `rows` and
the derivatives in `losses`. `barrier`, `intrinsics` and `compiler` keep threads, LLVM and numba
away from the maths.
"""
