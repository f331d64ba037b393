"""The polish: second-order steps on network-wide sums, until a duality gap proves the result.

`solver` is the loop. It asks `passes` for sums over this process's rows, `directions` for a
direction, `line_search` for a step, and `proof` for a bound on the optimum. `smoothing` sees
to the hinge, and `scripts` is the way in for a `torch.nn.Linear`.
"""
