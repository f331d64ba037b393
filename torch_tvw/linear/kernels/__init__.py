"""The algorithm as compiled loops, for dense and sparse rows.

`step` and `rounds` hold the update rule, over the data in `state`, the row arithmetic in `rows` and
the derivatives in `losses`. `machine` and `compiler` keep numba and LLVM away from the maths.
"""
