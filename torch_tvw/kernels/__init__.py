"""All compiled code, for dense and sparse rows.

`sgd` holds TVW's update rule, over the data in `state` and the row arithmetic in
`rows`. The polish has `products` for the matrix, `row_terms` for the scores and `algebra` for its
own vectors. Both use `losses`. `compiler/` keeps threads, LLVM and numba away from the maths.
"""
