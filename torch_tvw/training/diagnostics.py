"""What the user must hear about a model that training has ended on."""

import numpy as np

from ..solvers.polish.proof import shortfall
from ..solvers.polish.solver import Polish
from .objectives import Objectives

# Shares of the objective, and a score's root mean square without the bias.
_DISAGREEMENT, _VANISHED = 0.1, 0.05


def warn_of_gossip(objectives: Objectives) -> list[str]:
    """Return the warnings for an unproven model."""
    cure = "Add --tol 1e-3 for a polish, which proves the optimum."
    model, worst, at_zero = objectives.model, objectives.nodes.max(), objectives.at_zero
    warnings = []
    if model > at_zero:
        warnings.append(
            f"The model is worse than all zeros: its objective is {model:.4g}, and theirs is "
            f"{at_zero:.4g}. {cure}"
        )
    if worst > (1 + _DISAGREEMENT) * model:
        warnings.append(
            f"The nodes disagree: the worst one's objective is {worst:.4g} and the model's is "
            f"{model:.4g}, so the model may be far from the optimum. {cure}"
        )
    return warnings


def warn_of_polish(polish: Polish, tol: float) -> list[str]:
    """Return the warning for a polish that ran into its cap."""
    return (
        [] if polish.proves(tol) else [shortfall(polish.gap, tol, polish.iterations, "--max-iter")]
    )


def advise_on(polish: Polish) -> list[str]:
    """Return a pointer to the logistic loss, if one class against the rest has failed many."""
    objective = polish.objective
    squares = np.square(polish.model[:, :-1]) @ objective.mean_squares[:-1]
    vanished = np.count_nonzero(squares < _VANISHED**2)
    if objective.loss != "hinge" or objective.l1 or vanished < max(2, objective.outputs / 8):
        return []
    return [
        f"The weights of {vanished} of the {objective.outputs} classes vanish at the hinge's "
        "optimum, as no plane parts them from the rest. --loss logistic should score better."
    ]
