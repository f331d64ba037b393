"""λ = 0: the plain maximum-likelihood fit, by Newton's method with an exact Hessian.

Let g and H be the gradient and the Hessian, and t the score of each row along the step −H⁻¹g. The
slopes ℓ′ + ℓ″t give a flat minorant. If every |t| ≤ 1, the losses can have those slopes, and

    f − f* ≤ gᵀH⁻¹g

Where the classes are separated there is no optimum, and some |t| then stays at 1 or more.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ..._support.matrices import Floats
from ..._support.payloads import Arrays
from ...errors import InputError
from ...kernels import algebra
from ...objective.losses import Loss
from .bias import Minorant
from .certificate import Certificate
from .objective import MAX_HESSIAN, AllReduce, Objective, Passes, Sums
from .solver import Part, Polish

_MAX_MOVE = 0.9  # Of a row's score, for the proof. It leaves room for the rounding of t.
_SETTLED = 1e-22  # gᵀH⁻¹g over f, at which the weights have about eleven digits.
_DIGITS = 1e-5  # The standard errors are at least so precise, or the fit is refused.
# The targets count as separated if long steps, so many in a row, gain less than this share of f at
# the start, and less than this share of one row's weight.
_SEPARATED_STEPS, _SEPARATED_SHARE, _SEPARATED_ROW = 3, 1e-7, 1e-3
_NAMED_SHARE = 0.05  # Of the column that moves most along a separating direction.


class ColumnsError(InputError):
    """A refusal that names columns. Only the caller knows what they are called."""

    def __init__(self, template: str, columns: Sequence[int]) -> None:
        super().__init__(template.format(name_columns(columns)))
        self.template, self.columns = template, columns

    def __reduce__(self) -> tuple[type, tuple[str, Sequence[int]]]:
        return ColumnsError, (self.template, self.columns)

    def named(self, names: Sequence[str] | None) -> InputError:
        """Return the error with these names for all columns."""
        return InputError(self.template.format(name_columns(self.columns, names)))


def name_columns(columns: Sequence[int], names: Sequence[str] | None = None) -> str:
    """Return the first few columns for a message, by name or else by their index."""
    shown = [str(j) if names is None else repr(str(names[j])) for j in columns[:8]]
    more = f" and {len(columns) - len(shown):,} more" * (len(columns) > len(shown))
    return f"column{'s' * (len(columns) > 1)} {', '.join(shown)}{more}"


def require_likelihood(loss: Loss, width: int, l1: float, penalize_bias: bool | None) -> None:
    """Refuse what a fit at λ = 0 can't take."""
    needs = {
        f"a likelihood, which the {loss.name} loss is not": loss.likelihood,
        "one output, so two classes or one target": loss.outputs == 1,
        f"at most {math.isqrt(MAX_HESSIAN) - 1:,} features": (width + 1) ** 2 <= MAX_HESSIAN,
        "no L1 penalty": not l1,
        "no penalty on the bias": not penalize_bias,
    }
    for need, is_met in needs.items():
        if not is_met:
            raise InputError(
                f"The plain fit at λ = 0 needs {need}. Change that, or give a λ above 0."
            )


class NewtonCertificate(Certificate):
    """Its `weights` are the latest, as f soon stops telling them apart."""

    STORED: ClassVar = Certificate.STORED | {"settled": "settled", "allowance": "_allowance"}

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.settled, self._allowance = False, 0.0

    def proves(self, tol: float) -> bool:
        """Return whether the weights have settled. A perfect fit can prove no gap, as f* is 0."""
        return self.settled and (self.gap <= tol or self.value <= 4 * self._allowance)

    def bound_by_decrement(self, decrement: float, sensitivity: float) -> bool:
        """Take in gᵀH⁻¹g, where no row moves far. Return whether it is down to its own error.

        That error is the gradient's, times the `sensitivity` of the decrement's root to it.
        """
        error = self._gradient_error * sensitivity
        lower = self.value - 2 * self._allowance - (math.sqrt(decrement) + error) ** 2
        self.dual = max(self.dual, lower)
        return decrement <= error * error + self._score_error**2

    def _bound_optimum(self, value: float, minorant: Minorant, allowance: float) -> None:
        self._allowance, self.value = allowance, math.inf


class MaximumLikelihood(Polish):
    """A `Polish` for λ = 0. It leaves out the `collinear` columns, whose weights stay 0."""

    STORED: ClassVar = Polish.STORED | {
        "hessian": "_hessian",
        "newton_step": "_newton_step",
        "long_steps": "_long_steps",
        "noisy_steps": "_noisy_steps",
        "first_value": "_first_value",
        "pearson": "_pearson",
        "is_near": "_is_near",
    }
    certificate: NewtonCertificate

    def __init__(self, objective: Objective, passes: Passes, all_reduce: AllReduce) -> None:
        super().__init__(objective, passes, all_reduce)
        self.certificate, columns = NewtonCertificate(objective), objective.shape[1]
        self._sizes = objective.mean_squares if self._variances is None else self._variances
        self._precision = 2.0 ** -(21 + objective.hessian_bits)  # Of the Hessian, by its diagonal.
        self._moments = self._matrix(all_reduce(*passes.second_moments()))
        self._kept = self._independent_columns()
        self.collinear = [j for j in range(columns - 1) if j not in self._kept]
        self._require_precision(self._moments)
        self._hessian, self._newton_step = np.zeros((columns, columns)), np.zeros(columns)
        self._first_value, self._pearson, self._is_near = math.inf, 0.0, False
        self._long_steps = self._noisy_steps = 0

    def start(self, model: Floats, iterations: int = 0) -> None:
        """Start from the best constant, which is only a few steps away, and not from `model`."""
        self.iterations = iterations
        self._passes.set_direction(
            null := self._bias.null_model[0] if self._bias else self._weights
        )
        self._step(null, 1.0)
        self._first_value = self.certificate.value
        self._plan_step()

    def iterate(self) -> None:
        self.iterations += 1
        direction, length = self._newton_step, 1.0
        if not self._is_near:
            length = min(
                self._search.length(self._weights, direction, True, self._trial_step()), 1.0
            )
        self._largest_bound = math.inf  # So the gradient is summed from scratch.
        self._step(direction, length)
        self._plan_step()

    def covariance(self, weight_scale: float = 1.0) -> Floats:
        """Return the inverse of the expected information, with NaN for the collinear columns.

        The rows' weights, as the user gave them, are `weight_scale` times those of the passes.
        """
        objective, loss = self.objective, self.objective.loss
        information = self._moments if loss.dispersed else self._hessian
        inverse = self._require_precision(information) / objective.total_weight
        if loss.dispersed:
            free = self.degrees_of_freedom
            inverse *= self._pearson * objective.total_weight / free if free else math.nan
        else:
            inverse /= weight_scale
        if bias := self._bias:  # Back from the centred columns.
            for _ in range(2):
                inverse = np.array([bias.centred_step(row, -1.0) for row in inverse]).T
        inverse[self.collinear], inverse[:, self.collinear] = math.nan, math.nan
        return inverse

    @property
    def degrees_of_freedom(self) -> int:
        """The rows, less the weights."""
        return max(self.objective.rows - len(self._kept), 0)

    def load_state_dict(self, state: Arrays) -> None:
        super().load_state_dict(state)
        self._passes.set_direction(self._newton_step)

    def _parts(self) -> list[Part]:
        return [self.certificate, self._search, self._passes]

    def _take_curvature(self, sums: Sums) -> None:
        self._hessian = self._matrix(sums.curvature)
        loss, sizes, _ = sums.scalars / self.objective.total_weight
        self._pearson = float(loss if self.objective.loss.bounded else 4 * sizes)

    def _plan_step(self) -> None:
        """Find Newton's step, and what it proves."""
        objective, bias, certificate = self.objective, self._bias, self.certificate
        gradient = bias.centred_gradient(self._gradient) if bias else self._gradient
        inverse, centred = self._inverse(self._hessian), np.empty_like(gradient)
        algebra.times(inverse, -gradient, centred)
        decrement = max(-algebra.dot(gradient, centred), 0.0)
        self._newton_step = bias.centred_step(centred, -1.0) if bias else centred
        self._passes.set_direction(self._newton_step)
        far = 0.0 if objective.loss.quadratic else float(self._passes.count_moves(_MAX_MOVE))
        self._is_near = not self._all_reduce(np.array([far]), lambda: np.ones(1)).item()
        if self._is_near:
            # Centring adds the bias's error, times the mean, to a column's own.
            sensitivity = 2 * algebra.dot(
                np.sqrt(objective.mean_squares), np.sqrt(inverse.diagonal())
            )
            is_noise = certificate.bound_by_decrement(decrement, sensitivity)
            # That error is the worst case, so one more step often gains digits.
            self._noisy_steps = self._noisy_steps + 1 if is_noise else 0
            certificate.settled = self._noisy_steps > 1 or decrement <= _SETTLED * certificate.value
        least = min(_SEPARATED_SHARE * self._first_value, _SEPARATED_ROW / objective.rows)
        self._long_steps = self._long_steps + 1 if decrement < least and not self._is_near else 0
        if self._long_steps >= _SEPARATED_STEPS:
            moves = np.abs(centred[:-1]) * np.sqrt(self._sizes[:-1])
            raise ColumnsError(
                "The targets are separated by {}: some rows are predicted ever better as a weight "
                "grows, so at λ = 0 there is no estimate. Merge rare categories, leave a column "
                "out, or give a λ above 0.",
                np.flatnonzero(moves >= _NAMED_SHARE * moves.max()).tolist(),
            )

    def _matrix(self, triangles: Floats) -> Floats:
        """Return the mean over the rows, from the lower triangles of its parts' sums."""
        i, j = np.tril_indices(self.objective.shape[1])
        matrix = np.empty((i[-1] + 1,) * 2)
        matrix[i, j] = matrix[j, i] = sum(triangles.reshape(-1, len(i))[::-1])
        return matrix / self.objective.total_weight

    def _independent_columns(self) -> list[int]:
        """Return the bias, and each column that the earlier ones don't add up to."""
        last = self.objective.shape[1] - 1
        kept = [j for j in (last, *range(last)) if self._sizes[j] > 0]
        while True:
            factor = self._moments[np.ix_(kept, kept)]
            algebra.cholesky(factor, 1e-300)
            lost = factor.diagonal() ** 2 <= 32 * self._precision * self._sizes[kept]
            if not lost.any():
                return kept
            del kept[int(lost.argmax())]

    def _inverse(self, matrix: Floats) -> Floats:
        """Return the inverse on the kept columns, and zeros elsewhere."""
        places, inverse = np.ix_(self._kept, self._kept), np.zeros_like(matrix)
        algebra.cholesky(factor := matrix[places], 1e-300)
        for row in (rows := np.eye(len(factor))):
            algebra.cholesky_solve(factor, row)
        inverse[places] = rows
        return inverse

    def _require_precision(self, matrix: Floats) -> Floats:
        """Return the inverse, unless the rounding of the sums would spoil it."""
        inverse = self._inverse(matrix)
        inflation = inverse.diagonal() * matrix.diagonal()
        if spoiled := np.flatnonzero(inflation[:-1] * self._precision > _DIGITS).tolist():
            raise ColumnsError(
                "The fit is ill-conditioned, as the others nearly add up to {}. Centre a column "
                "before taking its powers, leave one out, or give a λ above 0.",
                spoiled,
            )
        return inverse
