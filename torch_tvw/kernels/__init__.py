"""Compiled loops, for dense and sparse rows.

`step` and `rounds` hold TVW's update rule, over the data in `state`, the row arithmetic in `rows`
and the derivatives in `losses`. The polish has `products` for the matrix, `row_terms` for the
losses and `algebra` for its own vectors. `columns` and `shuffling` come before either. `threads`,
`barrier`, `intrinsics` and `compiler` keep threads, LLVM and numba away from the maths.
"""
