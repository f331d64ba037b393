"""The paper's recursion, on the rows in the order in which the compiled engine takes them."""

import numpy as np
import scipy.sparse

from tests.paper import algorithm_1, ball


def transcription(problem, topology, settings, shards, steps, **options):
    order = np.empty((len(shards.nodes), steps), np.int32)
    for i, out in enumerate(order):
        shards.draw(i, 0, out)
    features = scipy.sparse.csr_array(problem.rows.features).toarray().astype(float)
    inputs = np.column_stack([features, np.full(len(features), problem.rows.bias)])[order.T]
    wanted = problem.rows.targets[order.T]
    if problem.loss.name != "squared":
        classes = np.arange(problem.loss.outputs) if problem.loss.outputs > 1 else 1
        wanted = np.where(wanted[..., None] == classes, 1.0, -1.0)
    sizes = np.array(shards.sizes)
    weights = problem.rows.each_weight()
    return algorithm_1(
        inputs, wanted, topology.matrix, problem.penalty.lam, loss=problem.loss.name,
        project=ball(settings.radius), mode=settings.mode, gossip_every=settings.gossip_every,
        correct_drift=settings.correct_drift, max_lr=settings.max_lr or np.inf,
        max_lr_hold=settings.max_lr_hold or np.inf, row_limit=settings.row_limit,
        weights=weights[order.T] * sizes / sizes.mean(), bias_step=settings.bias_step, **options,
    )  # fmt: skip
