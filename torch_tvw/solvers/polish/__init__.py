"""The polish: second-order steps on network-wide sums, until a duality gap proves the result.

`solver` takes the steps. It asks `passes` for sums over this process's rows, and `directions` for a
direction. The `certificate` turns the same sums into a bound on the gap.
"""
