"""Choosing λ by the loss on held-out folds, along a path from large to small.

Each fit is a polish that starts from its fold's last model, with the fold's rows at weight 0. Only
sums leave a process, and none depends on how the nodes are spread over processes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.store import runs
from ..distributed.partition import RanksLost
from ..kernels.shuffling import shuffle
from ..objective.problem import Floats
from .plan import Plan
from .sgd.settings import choose_radius
from .solve import Watcher, run_polish

# These are not --tol and --max-iter, which may change when a run is resumed.
_TOL, _MAX_ITER = 1e-3, 200
_ENOUGH_ROWS = 10_000  # Once so many are scored, further folds are left out.
_GAIN, _RISE, _PATIENCE = 1e-3, 0.05, 2
_LEAST_SHARE = 1e-4  # Of the λ at which the penalty weighs as much as one row.


@dataclass(frozen=True)
class LamPath:
    """The λs tried, each one's mean held-out loss over so many `folds`, and the choice."""

    folds: int
    lams: list[float]
    losses: list[float]
    chosen: float


def choose_lam(
    plan: Plan, watch: Callable[[Plan], Watcher], show: Callable[[int, float], None]
) -> LamPath:
    """Return the path. `watch` makes a fit's watcher, and `show` takes the fits so far and λ.

    If ranks are lost, the survivors start again on their own rows.
    """
    while True:
        try:
            return _descend(plan, watch, show)
        except RanksLost:
            continue


def _descend(
    plan: Plan, watch: Callable[[Plan], Watcher], show: Callable[[int, float], None]
) -> LamPath:
    problem, partition, members = plan.problem, plan.partition, plan.partition.members
    sizes, own = (plan.shards.sizes, partition.nodes) if plan.files else ([plan.rows], range(1))
    folds = fold_numbers((plan.table or problem).targets, list(sizes), own, plan.request.seed)
    folds = folds[plan.table.places] if plan.table else folds
    count = min(math.ceil(FOLDS * _ENOUGH_ROWS / plan.rows), FOLDS)
    models = np.zeros((count, problem.outputs, problem.width + 1))
    # Without the bias, which is 1 at any scale of the features.
    row_square = float(plan.history.moments.column_squares[:-1].sum()) / plan.rows or 1.0
    one_row = min(row_square, 1.0) / plan.rows

    lams: list[float] = []
    losses: list[float] = []
    best = 0
    for lam in _grid(row_square, _LEAST_SHARE * one_row):
        sums = np.zeros(2)
        for fold, model in enumerate(models):
            show(len(lams) * count + fold, lam)
            watcher = watch(_without(plan, folds == fold, lam))
            starts = np.broadcast_to(model, (len(partition.nodes), *model.shape))
            model[...] = run_polish(watcher, starts, {}).model
            sums += _held_out_sums(plan, watcher, folds == fold, model)
            if partition.members != members:
                raise RanksLost
        lams.append(lam)
        losses.append(float(sums[0] / (sums[1] or 1.0)))
        if losses[-1] < (1 - _GAIN) * losses[best]:
            best = len(lams) - 1
        # Under a large λ the loss can lie flat for long, as only the bias is learned.
        past_it = lam <= one_row or losses[-1] > (1 + _RISE) * losses[best]
        if past_it and len(lams) - 1 - best >= _PATIENCE:
            break
    return LamPath(count, lams, losses, lams[best])


def _grid(largest: float, least: float) -> Iterator[float]:
    """Yield …, 1, 0.3, 0.1, 0.03, …, from about `largest` down to about `least`."""
    for half in range(round(2 * math.log10(largest)), round(2 * math.log10(least)) - 1, -1):
        yield float(f"{3 if half % 2 else 1}e{half // 2}")


def _without(plan: Plan, hidden: NDArray[Any], lam: float) -> Plan:
    """Return the plan for a polish at `lam` that doesn't see the `hidden` rows."""
    weights, given = plan.problem.store.copy(~hidden, float), plan.problem.row_weights
    weights *= 1 if given is None else given
    problem = replace(plan.problem, lam=lam, row_weights=weights)
    return replace(
        plan,
        problem=problem,
        request=replace(plan.request, tol=_TOL, max_iter=_MAX_ITER),
        settings=replace(plan.settings, radius=choose_radius(problem, plan.history.moments)),
    )


def _held_out_sums(plan: Plan, watcher: Watcher, held: NDArray[Any], model: Floats) -> Floats:
    """Return the weighted loss on all nodes' `held` rows, and their weight."""
    problem, weights = plan.problem, plan.problem.weights
    sums = np.zeros((plan.partition.node_count, 2))  # A place for each node fixes the order.
    for node, own in zip(plan.shards.nodes, plan.shards.rows, strict=True):
        rows = own[held[own]]
        sums[node] = problem.loss_sums(model[None], rows)[0], weights[rows].sum()
    return watcher.all_reduce(sums.ravel()).reshape(sums.shape).sum(axis=0)


FOLDS = 5
# Streams of the shuffle that no node's order of rows uses.
_HOLDOUT_STREAM, _FOLD_STREAM = 2**32, 2**33


def held_out_rows(
    targets: NDArray[Any], sizes: list[int], own: range, fraction: float, seed: int
) -> list[NDArray[np.bool_]]:
    """Return which rows to keep back, for the `own` files among all, which have these `sizes`."""
    masks = []
    for places in _line_up(targets, sizes, own, seed, _HOLDOUT_STREAM):
        held = np.empty(len(places), np.bool_)
        for run in runs(len(places)):
            before, after = (np.floor((places[run] + k) * fraction + 0.5) for k in (0, 1))
            held[run] = after > before
        held[places.argmin()] &= not held.all()  # Every node needs a row to train on.
        masks.append(held)
    return masks


def fold_numbers(targets: NDArray[Any], sizes: list[int], own: range, seed: int) -> NDArray[Any]:
    """Return each row's fold, for the `own` files among all, which have these `sizes`."""
    lines = _line_up(targets, sizes, own, seed, _FOLD_STREAM)
    return np.concatenate([(places % FOLDS).astype(np.int8) for places in lines])


def _line_up(
    targets: NDArray[Any], sizes: list[int], own: range, seed: int, stream: int
) -> Iterator[NDArray[Any]]:
    """Yield, for each file, its rows' places in the line. Whole targets are classes.

    Rows are lined up at random, class by class, and then taken at even intervals. So every class
    gives its share, whatever the order of the file. A line goes on from one file to the next.
    """
    firsts = list(accumulate(sizes, initial=0))
    ends = accumulate(sizes[own.start : own.stop], initial=0)
    for file, (start, stop) in zip(own, pairwise(ends), strict=True):
        rows = np.arange(stop - start, dtype=np.int32)
        shuffle(rows, seed, stream + file, 0, order := np.empty_like(rows))
        # Without a random turn, small files of one size would all give rows of the same class.
        turn = order[0]
        if targets.dtype.kind != "f":
            order = order[np.argsort(targets[start:stop][order], kind="stable")]
        places = np.empty(len(rows), np.int64)
        places[np.roll(order, turn)] = rows
        places += firsts[file]
        yield places
