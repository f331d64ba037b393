"""The covariance of a plain fit at λ = 0, for the command and the estimators alike."""

import math

import numpy as np

from .._support.matrices import Floats
from ..distributed.communicator import Purpose
from ..solvers.plan import Plan
from ..solvers.polish.likelihood import MaximumLikelihood


def covariance_of(polish: MaximumLikelihood, plan: Plan) -> tuple[Floats, int | None]:
    """Return it, and the degrees of freedom of Student's t if the loss has a dispersion.

    As in R, a row of weight 0 is no degree of freedom. All ranks must call this together.
    """
    history, weights = plan.history, plan.problem.rows.weights
    covariance = polish.covariance(history.total_weight / history.moments.rows)
    if not polish.objective.loss.dispersed:
        return covariance, None
    freedom = polish.degrees_of_freedom
    if weights is not None:
        own = np.array([len(weights) - np.count_nonzero(weights)], float)
        weightless = int(plan.partition.communicator.sum(own, Purpose.ROW_COUNTS).item())
        freedom = max(freedom - weightless, 0)
        covariance *= polish.degrees_of_freedom / freedom if freedom else math.nan
    return covariance, freedom
