"""Holding rows out, and choosing λ by the loss on held-out folds, from large to small.

Each fit is a polish that starts from its fold's last model, with the fold's rows at weight 0. Only
sums leave a process, and none depends on how the nodes are spread over processes.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.allocator import chunks
from .._support.matrices import Floats
from ..distributed.communicator import Purpose
from ..kernels.shuffling import shuffle
from ..objective.rows import Moments
from .plan import Plan
from .sgd.settings import choose_radius
from .solve import Callback, polish_nodes

FOLDS = 5
ENOUGH_ROWS = 10_000  # Once so many are scored, further folds are left out.
# These are not --tol and --max-iter, which may change when a run is resumed.
_TOL, _MAX_ITER = 1e-3, 200
_MIN_GAIN = 1e-3  # The share by which a smaller λ must lower the loss, to be chosen.
_RISE, _PATIENCE = 0.05, 2  # The path ends once the loss is up by this, so many λs after the best.
_MIN_LAM = 1e-4  # As a share of the λ at which the penalty weighs as much as one row.
# Streams of the shuffle that no node's order of rows uses.
_HOLDOUT_STREAM, _FOLD_STREAM = 2**32, 2**33


@dataclass(frozen=True)
class LamPath:
    """The λs tried, each one's mean held-out loss over so many `folds`, and the choice."""

    folds: int
    lams: list[float]
    losses: list[float]
    chosen: float


def choose_lam(
    plan: Plan, callbacks: Sequence[Callback], on_fit: Callable[[int, float], None]
) -> LamPath:
    """Return the path, or raise `RanksLost`. `on_fit` takes the fits so far and the next λ."""
    rows, partition, communicator = plan.problem.rows, plan.partition, plan.partition.communicator
    members, seed = communicator.members, plan.options.seed
    if plan.own_files:
        folds = fold_numbers(rows.targets, list(plan.shards.sizes), partition.nodes, seed)
    elif plan.file_targets is None:
        folds = fold_numbers(rows.targets, [plan.row_count], range(1), seed)
    else:
        folds = fold_numbers(plan.file_targets, [plan.row_count], range(1), seed)[rows.ids]
    count = min(math.ceil(FOLDS * ENOUGH_ROWS / plan.row_count), FOLDS)
    models = np.zeros((count, *plan.problem.shape))
    fits = itertools.count()

    def held_out_loss(lam: float) -> float:
        sums = np.zeros(2)
        for fold, model in enumerate(models):
            on_fit(next(fits), lam)
            starts = np.broadcast_to(model, (len(partition.nodes), *model.shape))
            training = _without(plan, folds == fold, lam)
            model[...] = polish_nodes(training, starts, callbacks).model
            sums += _held_out_sums(plan, folds == fold, model)
            communicator.require_members(members)
        return float(sums[0] / (sums[1] or 1.0))

    return LamPath(count, *search_lams(plan.history.moments, plan.row_count, held_out_loss))


def search_lams(
    moments: Moments, rows: int, held_out_loss: Callable[[float], float]
) -> tuple[list[float], list[float], float]:
    """Lower λ until the loss is past its least. Return the λs, their losses and the choice."""
    # Without the bias, which is 1 at any scale of the features.
    row_square = float(moments.column_squares[:-1].sum()) / rows or 1.0
    one_row = min(row_square, 1.0) / rows
    lams: list[float] = []
    losses: list[float] = []
    best = 0
    for lam in _lam_grid(row_square, _MIN_LAM * one_row):
        lams.append(lam)
        losses.append(held_out_loss(lam))
        if losses[-1] < (1 - _MIN_GAIN) * losses[best]:
            best = len(lams) - 1
        # Under a large λ the loss can lie flat for long, as only the bias is learned.
        past_it = lam <= one_row or losses[-1] > (1 + _RISE) * losses[best]
        if past_it and len(lams) - 1 - best >= _PATIENCE:
            break
    return lams, losses, lams[best]


def _lam_grid(largest: float, least: float) -> Iterator[float]:
    """Yield …, 1, 0.3, 0.1, 0.03, …, from about `largest` down to about `least`."""
    for half in range(round(2 * math.log10(largest)), round(2 * math.log10(least)) - 1, -1):
        yield float(f"{3 if half % 2 else 1}e{half // 2}")


def _without(plan: Plan, hidden: NDArray[np.bool_], lam: float) -> Plan:
    """Return the plan for a polish at `lam` that doesn't see the `hidden` rows."""
    rows = plan.problem.rows
    weights = rows.allocator.copy(~hidden, float)
    weights *= 1 if rows.weights is None else rows.weights
    problem = replace(plan.problem.with_lam(lam), rows=replace(rows, weights=weights))
    options = replace(plan.options, tol=_TOL, max_iter=_MAX_ITER)
    settings = replace(plan.settings, radius=choose_radius(problem, plan.history.moments))
    return replace(plan, problem=problem, options=options, settings=settings)


def _held_out_sums(plan: Plan, held: NDArray[np.bool_], model: Floats) -> Floats:
    """Return the weighted loss on all nodes' `held` rows, and their weight."""
    problem, weights = plan.problem, plan.problem.rows.each_weight()
    sums = np.zeros((plan.partition.node_count, 2))  # A place for each node fixes the order.
    for node, own in zip(plan.shards.nodes, plan.shards.rows, strict=True):
        chosen = own[held[own]]
        sums[node] = problem.loss_sums(model[None], chosen)[0], weights[chosen].sum()
    return plan.partition.communicator.sum(sums, Purpose.LAM).sum(axis=0)


def held_out_rows(
    targets: NDArray[Any], sizes: list[int], own: range, fraction: float, seed: int
) -> list[NDArray[np.bool_]]:
    """Return which rows to keep back, for the `own` files among all, which have these `sizes`."""
    masks = []
    for places in _line_up(targets, sizes, own, seed, _HOLDOUT_STREAM):
        held = np.empty(len(places), np.bool_)
        for chunk in chunks(len(places)):
            before, after = (np.floor((places[chunk] + k) * fraction + 0.5) for k in (0, 1))
            held[chunk] = after > before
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
