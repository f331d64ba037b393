"""Seeded problems, and the solver on them without any gossip."""

import numpy as np
import scipy.sparse
import torch

from tests.exact import Exact
from torch_tvw.objective.problem import Problem
from torch_tvw.solvers.polish.objective import Objective
from torch_tvw.solvers.polish.passes import CompiledPasses
from torch_tvw.solvers.polish.solver import Polish
from torch_tvw.solvers.polish.torch_passes import TorchPasses

LOSSES = ("hinge", "squared-hinge", "logistic", "squared")


def draw(seed, loss, classes=2, rows=60, width=6, lam=0.02, l1=0.0, weighted=False):
    random = np.random.default_rng(seed)
    X = random.normal(0.3, 1, (rows, width)) * random.lognormal(0, 0.5, width)
    X *= random.random((rows, width)) < min(0.7, 20 / width)
    scores = X @ random.normal(size=(width, classes)) + random.normal(size=(rows, classes))
    y = scores[:, 0] if loss == "squared" else scores.argmax(axis=1)
    if loss != "squared":
        y[:classes] = range(classes)
    weights = random.exponential(size=rows) * (random.random(rows) < 0.9) if weighted else None
    return Exact(X, y, loss, lam, l1, weights)


def solver_for(exact, passes="dense", threads=1):
    """`passes` is dense, sparse, torch or torch-sparse."""
    rows, outputs = len(exact.y), exact.shape[0]
    weights = exact.shares[:, 0] * rows
    at_zero = exact.value(np.zeros(exact.shape))
    squares = weights @ exact.rows**2
    objective = Objective(
        exact.loss, exact.lam, exact.l1, outputs, rows, weights.sum(), squares, at_zero
    )
    if passes.startswith("torch"):
        inputs = (
            torch.tensor(exact.X).to_sparse_csr() if "sparse" in passes else torch.tensor(exact.X)
        )
        made = TorchPasses(
            objective, inputs, torch.tensor(exact.desired), torch.tensor(weights), True
        )
    else:
        X = scipy.sparse.csr_array(exact.X) if passes == "sparse" else exact.X
        problem = Problem(X, exact.y, exact.loss, exact.lam, outputs, weights)
        made = CompiledPasses(problem, objective, np.arange(rows, dtype=np.int32), threads)
    return Polish(objective, made, lambda vector: vector)


def solve(exact, tol, passes="dense", threads=1, cap=1000):
    solver = solver_for(exact, passes, threads)
    solver.start(np.zeros(exact.shape))
    while not solver.proves(tol) and solver.iterations < cap:
        solver.iterate()
    return solver
