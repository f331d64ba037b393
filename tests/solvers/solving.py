"""The polish on an `Exact` problem, in one process and without any gossip."""

import numpy as np
import scipy.sparse
import torch

from torch_tvw.objective.losses import make_loss
from torch_tvw.objective.penalty import Penalty
from torch_tvw.objective.rows import Moments, Rows
from torch_tvw.solvers.polish import objective, passes
from torch_tvw.solvers.polish.likelihood import MaximumLikelihood
from torch_tvw.solvers.polish.solver import Polish
from torch_tvw.solvers.polish.torch_passes import TorchPasses

FORMS = ("dense", "sparse", "torch", "torch-sparse")


def solver_for(exact, form="dense", threads=1, all_reduce=lambda vector, grid: vector):
    """`form` is dense, sparse, torch or torch-sparse."""
    weights = exact.shares[:, 0] * len(exact.y)
    loss, penalty = (
        make_loss(exact.loss, exact.shape[0]),
        Penalty(exact.shape, exact.lam, exact.l1, exact.free_bias),
    )
    moments = Moments(len(exact.y), 0, np.sum(weights @ exact.desired**2), weights @ exact.rows**2)
    known = objective.Objective(loss, penalty, len(exact.y), weights.sum(), moments)
    if form.startswith("torch"):
        inputs = (
            torch.tensor(exact.X).to_sparse_csr() if "sparse" in form else torch.tensor(exact.X)
        )
        made = TorchPasses(known, inputs, torch.tensor(exact.desired), torch.tensor(weights), True)
    else:
        X = scipy.sparse.csr_array(exact.X) if form == "sparse" else exact.X
        made = passes.CompiledPasses(known, Rows(X, exact.y, weights), threads)
    return (Polish if exact.lam else MaximumLikelihood)(known, made, all_reduce)


def solve(exact, tol, *options, cap=1000, **more):
    solver = solver_for(exact, *options, **more)
    solver.start(np.zeros(exact.shape))
    while not solver.certificate.proves(tol) and solver.iterations < cap:
        solver.iterate()
    return solver
