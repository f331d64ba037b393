"""What the estimators and `polish` tell a user about a finished polish."""

from collections.abc import Iterator, Sequence

from ..solvers.polish.likelihood import MaximumLikelihood, name_columns
from ..solvers.polish.solver import Polish
from ..solvers.solve import describe_bias_cost


def advice(
    polish: Polish, penalize_bias: bool | None, names: Sequence[str] | None = None
) -> Iterator[str]:
    """Yield the warnings about the objective. It may take sums, so all ranks must call it."""
    if isinstance(polish, MaximumLikelihood) and polish.collinear:
        yield (
            f"The fit leaves out {name_columns(polish.collinear, names)}, which the others add up "
            "to. Such a column has the weight 0, and no standard error."
        )
    cure, consent = "penalize_bias=False", "penalize_bias=True"
    if penalize_bias is None and (cost := describe_bias_cost(polish, cure, consent)):
        yield cost
