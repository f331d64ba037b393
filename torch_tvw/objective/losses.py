"""The losses. Each is a class here, for arrays and tensors, and a pair of functions in `kernels`.

A loss ℓ(s, d) compares scores s with the paper's desired outputs d: a target, or ±1 for each class.
Both have the outputs on axis 1. docs/code.md says how to add a loss.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._support.matrices import Floats
from ..errors import InputError, require_choice

if TYPE_CHECKING:
    from torch import Tensor

    from ..kernels.losses import CompiledLoss

Array = TypeVar("Array", NDArray[Any], "Tensor")


@dataclass(frozen=True)
class Loss(ABC):
    """A convex loss that is never negative, for a model with so many `outputs`.

    The proof and the exact sums lean on the three bounds. tests/objective/test_losses.py holds
    every loss in `LOSSES` to them.
    """

    outputs: int = 1

    name: ClassVar[str]
    regression: ClassVar[bool]
    """Whether the targets are amounts, and not classes."""
    max_curvature: ClassVar[float]
    """The first bound, c ≥ ℓ″. It sets the step sizes, and the grid of the curvature's sums.

    If it is infinite, none of the three bounds holds. The polish then measures the slopes and the
    curvatures in their place, and gossip has no safe step.
    """
    bounded_slope: ClassVar[bool]
    """Whether |ℓ′| has a limit. Without one, a long row can make a step diverge."""
    step_scale: ClassVar[float]
    """The c in a preconditioned step's ceiling. Without a bounded slope, it must be well below
    2 / `max_curvature`. With one, it is tuned: see `benchmarks/precondition.py`."""

    smooth: ClassVar[bool] = True
    """False for the hinge alone, which the polish smooths by the method of multipliers."""
    coupled: ClassVar[bool] = False
    """Whether an output's slope depends on the row's other scores, as in a softmax."""
    quadratic: ClassVar[bool] = False
    """Whether ℓ″ is constant, so that Newton's step can't overshoot."""
    probabilistic: ClassVar[bool] = False
    """Whether `inverse_link` gives each class's probability."""
    log_link: ClassVar[bool] = False
    """Whether a score is the logarithm of the mean. Such targets are not centred."""
    likelihood: ClassVar[bool] = False
    """Whether it is a negative log-likelihood, which is all that λ = 0 takes."""
    dispersed: ClassVar[bool] = False
    """Whether that likelihood has a free scale, and an expected information that is constant."""
    free_bias: ClassVar[bool] = False
    """Whether its bias has no penalty, unless one is asked for."""
    valid_targets: ClassVar[str] = "finite numbers"
    """The amounts that `is_valid` takes, for messages."""

    # Two tuned settings of the polish, which change only how many iterations it takes.
    first_curvature_floor: ClassVar[float] = 0.05
    """As a share of the objective. `kernels.row_terms` says what it is for."""
    trial_lengths: ClassVar[Sequence[float]] = 1 / 256, 1 / 32, 1 / 8, 0.35, 0.65, 1, 1.5, 2.5, 6
    """The lengths that the line search tries along a direction whose scale is about right."""

    @abstractmethod
    def values(self, scores: Array, desired: Array) -> Array:
        """Return each output's part of the loss. Its gradient in torch must be the slope."""

    @abstractmethod
    def derivatives(self, scores: Array, desired: Array) -> tuple[Array, Array]:
        """Return the slopes ℓ′ and the curvatures ℓ″."""

    @abstractmethod
    def at_zero(self, target_square: float) -> float:
        """The second bound: at least the mean loss of zero scores, given the mean of Σ d²."""

    @property
    def slope_factor(self) -> float:
        """The third bound, k with ℓ′² ≤ k² · ℓ.

        A step of −ℓ′/c lowers the loss by ℓ′²/(2c) at least, and it can't fall below zero. So
        √(2c) will do. No k is below 2, which also covers the hinge's slopes of at most 1.
        """
        return math.sqrt(2 * max(self.max_curvature, 2.0)) if self.bounded else 2.0

    @property
    def bounded(self) -> bool:
        """Whether the three bounds hold."""
        return self.max_curvature < math.inf

    def best_constant(self, means: Floats, target_square: float) -> tuple[Floats, float]:
        """Return about the best constant scores for these means of d, and a distance from them.

        The mean slope must be negative at that distance below them, and positive as far above. Only
        a free bias needs this. It also needs the slope at a constant score to be linear in d.
        """
        raise InputError(f"The {self.name} loss takes no free bias. Penalize the bias.")

    def cancelling_size(self, desired_size: float) -> float:
        """Return the size of any terms that mostly cancel in the loss, for each unit of score."""
        return 0.0

    def is_valid(self, targets: Array) -> Array:
        """Mark the amounts that the loss takes."""
        return functions(targets).isfinite(targets)

    def inverse_link(self, scores: NDArray[Any]) -> NDArray[Any]:
        """Return what scores predict: an amount, or each class's probability."""
        return scores

    @property
    def compiled(self) -> "CompiledLoss":
        """The loss as the kernels take it."""
        from ..kernels.losses import CODES, CompiledLoss  # numba is slow to import.

        code = next(CODES[kind.__name__] for kind in type(self).__mro__ if kind.__name__ in CODES)
        return CompiledLoss(code, self.regression, self.coupled, self.smooth, self.bounded)

    def encode(self, targets: NDArray[Any]) -> NDArray[Any]:
        """Return d, shaped (outputs, rows), for amounts or for class indices known to be valid."""
        if self.regression:
            return targets[None]
        classes = np.arange(self.outputs) if self.outputs > 1 else np.array([1])
        return 2 * (targets == classes[:, None]).astype(np.int8) - 1

    def desired(self, scores: "Tensor", targets: "Tensor") -> "Tensor":
        """Return d in the shape of `scores`, for a user's targets.

        They are checked only on the CPU, as looking at them would make a GPU wait.
        """
        if _without_ones(targets) == _without_ones(scores):
            targets = targets.reshape(scores.shape)
            if self.log_link and targets.is_cpu and len(odd := targets[~self.is_valid(targets)]):
                raise InputError(
                    f"A target is {odd[0].item()}, but the {self.name} loss takes only "
                    f"{self.valid_targets}."
                )
            if self.regression:
                return targets
            _require_two_classes(targets)
            if self.coupled and targets.is_cpu and ((targets > 0).sum(dim=1) > 1).any():
                raise InputError(
                    "A row has several labels, but the logistic loss of several outputs is a "
                    'softmax, for one class a row. Use the loss "binary-cross-entropy".'
                )
            return 2 * (targets > 0).to(scores.dtype) - 1
        one_per_row = scores.ndim == 2 and targets.shape in (scores.shape[:1], (len(scores), 1))
        if not one_per_row or (self.regression and targets.is_floating_point()):
            raise InputError(
                f"Outputs of shape {tuple(scores.shape)} do not match {targets.dtype} targets of "
                f"shape {tuple(targets.shape)}. Give one target per output, or one class index "
                "per row."
            )
        classes = scores.shape[1]
        chosen = targets.reshape(-1, 1) == functions(scores).arange(classes, device=targets.device)
        if chosen.is_cpu and not (known := chosen.any(dim=1)).all():
            raise InputError(
                f"A target is {targets.reshape(-1)[~known][0].item()}, but with {classes} outputs "
                f"the class indices run from 0 to {classes - 1}. Number the classes from 0."
            )
        return 2 * chosen.to(scores.dtype) - 1

    def row_losses(self, scores: "Tensor", targets: "Tensor") -> "Tensor":
        """Return each row's loss, for scores shaped (rows, outputs) and a user's targets."""
        return self.values(scores, self.desired(scores, targets)).sum(dim=1)


class Hinge(Loss):
    """max(0, 1 − ds), with each class against the rest."""

    name, regression, bounded_slope, step_scale = "hinge", False, True, 4.0
    max_curvature = 1.0  # Of the smoothed loss, at γ = 1.
    smooth = False

    def values(self, scores: Array, desired: Array) -> Array:
        return relu(1 - desired * scores)

    def derivatives(self, scores: Array, desired: Array) -> tuple[Array, Array]:
        return -desired * functions(scores).sign(self.values(scores, desired)), 0 * scores

    def smoothed(
        self, scores: Array, desired: Array, multipliers: Array, gamma: float
    ) -> tuple[Array, Array]:
        """Return the derivatives under the method of multipliers: see the polish's `Smoothing`."""
        pulls = multipliers + (1 - desired * scores) / gamma
        sign = functions(scores).sign
        return -desired * pulls.clip(0, 1), (sign(relu(pulls)) - sign(relu(pulls - 1))) / gamma

    def at_zero(self, target_square: float) -> float:
        return self.outputs

    def best_constant(self, means: Floats, target_square: float) -> tuple[Floats, float]:
        return 0 * means, 1.0


class SquaredHinge(Loss):
    """max(0, 1 − ds)², with each class against the rest."""

    name, regression, bounded_slope, step_scale = "squared-hinge", False, False, 0.75
    max_curvature = 2.0

    def values(self, scores: Array, desired: Array) -> Array:
        return relu(1 - desired * scores) ** 2

    def derivatives(self, scores: Array, desired: Array) -> tuple[Array, Array]:
        shortfalls = relu(1 - desired * scores)
        return -2 * desired * shortfalls, 2 * functions(scores).sign(shortfalls)

    def at_zero(self, target_square: float) -> float:
        return self.outputs

    def best_constant(self, means: Floats, target_square: float) -> tuple[Floats, float]:
        return 0 * means, 1.0


class Logistic(Loss):
    """ln(1 + exp(−ds)), for two classes. For more, `make_loss` gives a `Softmax`."""

    name, regression, bounded_slope, step_scale = "logistic", False, True, 16.0
    max_curvature = 0.25
    probabilistic = likelihood = True
    # It is the dearest loss to try, and the smoothest.
    first_curvature_floor, trial_lengths = 0.02, (1 / 16, 0.5, 1.2, 3.5)

    def values(self, scores: Array, desired: Array) -> Array:
        return -log_sigmoid(desired * scores)

    def derivatives(self, scores: Array, desired: Array) -> tuple[Array, Array]:
        margins = desired * scores
        mistaken = sigmoid(-margins)
        return -desired * mistaken, mistaken * sigmoid(margins)

    def at_zero(self, target_square: float) -> float:
        return self.outputs * math.log(2)

    def best_constant(self, means: Floats, target_square: float) -> tuple[Floats, float]:
        return _log(1 + means) - _log(1 - means), 1.0

    def inverse_link(self, scores: NDArray[Any]) -> NDArray[Any]:
        return sigmoid(scores * [-1, 1])


class BinaryCrossEntropy(Logistic):
    """A logistic loss for each output, so that a row may have several labels."""

    name, free_bias = "binary-cross-entropy", True

    def inverse_link(self, scores: NDArray[Any]) -> NDArray[Any]:
        return sigmoid(scores) if self.outputs > 1 else super().inverse_link(scores)


class Softmax(Logistic):
    """ln Σ_k exp(s_k), less the score of the row's class. Its curvatures are the diagonal's."""

    max_curvature = 0.5
    coupled = True

    def values(self, scores: Array, desired: Array) -> Array:
        return -log_softmax(scores) * (desired > 0)

    def derivatives(self, scores: Array, desired: Array) -> tuple[Array, Array]:
        chances = functions(scores).exp(log_softmax(scores))
        return chances - (desired + 1) / 2, chances * (1 - chances)

    def at_zero(self, target_square: float) -> float:
        return math.log(self.outputs)

    def best_constant(self, means: Floats, target_square: float) -> tuple[Floats, float]:
        return _log(1 + means), 1.0

    def inverse_link(self, scores: NDArray[Any]) -> NDArray[Any]:
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)


class Squared(Loss):
    """(d − s)²."""

    name, regression, bounded_slope, step_scale = "squared", True, False, 0.75
    max_curvature = 2.0
    quadratic = likelihood = dispersed = True

    def values(self, scores: Array, desired: Array) -> Array:
        return (desired - scores) ** 2

    def derivatives(self, scores: Array, desired: Array) -> tuple[Array, Array]:
        return 2 * (scores - desired), functions(scores).full_like(scores, 2)

    def at_zero(self, target_square: float) -> float:
        return target_square

    def best_constant(self, means: Floats, target_square: float) -> tuple[Floats, float]:
        variance = target_square - math.fsum(means * means)  # Cancellation may leave nothing.
        return means.copy(), math.sqrt(max(variance, 1e-12 * target_square)) or 1.0


class _Deviance(Loss):
    """Half the deviance of a mean exp(s), as in scikit-learn."""

    regression, bounded_slope, step_scale = True, False, 0.0
    max_curvature = math.inf
    log_link = likelihood = free_bias = True
    first_curvature_floor, trial_lengths = Logistic.first_curvature_floor, Logistic.trial_lengths

    def at_zero(self, target_square: float) -> float:
        return self.outputs + target_square  # Only a first guess.

    def best_constant(self, means: Floats, target_square: float) -> tuple[Floats, float]:
        if not means.min() > 0:
            raise InputError(f"Every target is 0, so the {self.name} loss has no optimum.")
        return _log(means), 1.0

    def inverse_link(self, scores: NDArray[Any]) -> NDArray[Any]:
        return np.exp(scores)


class Poisson(_Deviance):
    """exp(s) − d − d(s − ln d), for counts and rates."""

    name, valid_targets = "poisson", "numbers from 0 up"

    def values(self, scores: Array, desired: Array) -> Array:
        xp = functions(scores)
        return xp.exp(scores) - desired - desired * (scores - xp.log(desired + (desired == 0)))

    def derivatives(self, scores: Array, desired: Array) -> tuple[Array, Array]:
        means = functions(scores).exp(scores)
        return means - desired, means

    def cancelling_size(self, desired_size: float) -> float:
        return desired_size

    def is_valid(self, targets: Array) -> Array:
        return (targets >= 0) & (targets < math.inf)


class Gamma(_Deviance):
    """r − 1 − ln r with r = d · exp(−s), for amounts whose spread grows with their size."""

    name, valid_targets, dispersed = "gamma", "numbers above 0", True

    def values(self, scores: Array, desired: Array) -> Array:
        xp = functions(scores)
        return desired * xp.exp(-scores) - 1 + scores - xp.log(desired)

    def derivatives(self, scores: Array, desired: Array) -> tuple[Array, Array]:
        ratios = desired * functions(scores).exp(-scores)
        return 1 - ratios, ratios

    def cancelling_size(self, desired_size: float) -> float:
        return 1.0

    def is_valid(self, targets: Array) -> Array:
        return (targets > 0) & (targets < math.inf)


_KINDS = Hinge, SquaredHinge, Logistic, BinaryCrossEntropy, Squared, Poisson, Gamma
LOSSES: dict[str, type[Loss]] = {each.name: each for each in _KINDS}
# As scikit-learn and torch spell them.
OTHER_NAMES = {"squared_hinge": "squared-hinge", "binary_cross_entropy": "binary-cross-entropy"}
OTHER_NAMES |= dict.fromkeys(("cross-entropy", "cross_entropy", "log_loss"), "logistic")


def loss_name(name: str) -> str:
    """Return the name as `LOSSES` spells it."""
    return require_choice("loss", OTHER_NAMES.get(str(name), name), LOSSES)


def make_loss(name: str, outputs: int = 1) -> Loss:
    """Return the loss of this name, for a model with so many outputs."""
    kind = LOSSES[loss_name(name)]
    return Softmax(outputs) if kind is Logistic and outputs > 1 else kind(outputs)


def functions(array: Array) -> Any:
    """Return numpy for an array and torch for a tensor, for the functions that they name alike."""
    return np if isinstance(array, np.ndarray) else sys.modules["torch"]


def relu(x: Array) -> Array:
    """Return max(x, 0). Unlike that of `clip`, torch's gradient at 0 is 0, as in the paper."""
    return np.maximum(x, 0) if isinstance(x, np.ndarray) else x.relu()


def log_sigmoid(x: Array) -> Array:
    """Return −ln(1 + exp(−x)), without overflow."""
    if isinstance(x, np.ndarray):
        return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))
    return functions(x).nn.functional.logsigmoid(x)


def sigmoid(x: Array) -> Array:
    """Return 1 / (1 + exp(−x)), without overflow."""
    if isinstance(x, np.ndarray):
        odds = np.exp(-np.abs(x))
        return np.where(x < 0, odds, 1) / (1 + odds)
    return x.sigmoid()


def log_softmax(x: Array) -> Array:
    """Return x − ln Σ exp(x) along axis 1, without overflow."""
    if isinstance(x, np.ndarray):
        x = x - x.max(axis=1, keepdims=True)
        return x - np.log(np.exp(x).sum(axis=1, keepdims=True))
    return x.log_softmax(dim=1)


def _log(x: Floats) -> Floats:
    """Return ln x to eight bits, which is near enough for a start, and the same on any CPU."""
    return np.rint(np.log(x) * 256) / 256


def _require_two_classes(targets: "Tensor") -> None:
    sizes = targets.float().abs() if targets.is_cpu else None
    if sizes is not None and len(odd := targets[(sizes != 0) & (sizes != 1)]):
        raise InputError(
            f"A target is {odd[0].item()}, but one output tells two classes apart, as 0/1 or ±1. "
            "Number the classes from 0, and for more than two give the model one output each."
        )


def _without_ones(tensor: "Tensor") -> list[int]:
    """Return the shape that matters: (B, 1) and (B,) pair off one to one."""
    return [*tensor.shape[:1], *(size for size in tensor.shape[1:] if size != 1)]
