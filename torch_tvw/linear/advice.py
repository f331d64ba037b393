"""What the estimators and `polish` tell a user about a finished polish."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..solvers.polish.likelihood import MaximumLikelihood, name_columns
from ..solvers.polish.solver import Polish
from ..solvers.solve import describe_bias_cost

_STANDARD_SQUARE = 2.0  # A column with a larger mean square has not been standardized.
_WEAK_LAM = 1e-4  # The estimators' default.
_HARMLESS_SHARE = 0.05  # A rare class that can be separated lost 0.02 under that λ.


def advice(
    polish: Polish, penalize_bias: bool | None, names: Sequence[str] | None = None
) -> Iterator[str]:
    """Yield the warnings about the objective. It may take sums, so all ranks must call it."""
    if isinstance(polish, MaximumLikelihood) and polish.collinear:
        yield (
            f"The fit leaves out {name_columns(polish.collinear, names)}, which the others add up "
            "to. Such a column has the weight 0, and no standard error."
        )
    if penalize_bias is None:
        cost = describe_bias_cost(polish, "penalize_bias=False", "penalize_bias=True")
        if cost and not _is_harmless(polish):
            yield cost


def _is_harmless(polish: Polish) -> bool:
    """Return whether a weak penalty on standardized columns costs little of what is learned.

    Where the fit is nearly perfect or a class is rare, f is small. A share of it can then be lost
    with hardly a change in any prediction.
    """
    objective, value = polish.objective, polish.certificate.value
    squares = objective.mean_squares[:-1]
    if squares.max(initial=0.0) > _STANDARD_SQUARE or objective.penalty.lam > _WEAK_LAM:
        return False
    unlearned = objective.at_zero
    if objective.loss.regression:  # About the targets' variance, since f(0) holds their mean too.
        unlearned = value + float(np.sum(polish.model[:, :-1] ** 2 * squares))
    return polish.bias_cost() * value < _HARMLESS_SHARE * unlearned
