"""An experiment's data: a file for classification, or the paper's population for regression."""

from dataclasses import dataclass, field

import numpy as np

from ..data.loading import load_training
from ..data.options import ReadOptions, Recipe
from ..data.readers.sources import read_rows
from ..data.table import Expectation, Table
from ..errors import InputError
from ..objective.losses import Squared, make_loss
from ..objective.problem import Floats, Problem
from ..objective.rows import Rows, measure
from ..solvers.sgd.shards import own_shards
from .methods import Samples


@dataclass(frozen=True)
class Signal:
    """What a config says about the population."""

    features: int
    noise_variance: float
    snr_db: tuple[float, float]
    eigenvalues: tuple[float, float]  # Their range, before R_i is scaled to the node's SNR.


class Population:
    """A unit-norm w₀ and each node's covariance, which all trials share.

    Node i sees d = w₀ᵀu + v, with u ~ N(0, R_i) and Gaussian noise.
    """

    def __init__(self, signal: Signal, nodes: int, seed: int) -> None:
        random, width = np.random.default_rng([seed, 0]), signal.features
        self._seed, self._noise = seed, signal.noise_variance
        direction = random.standard_normal(width)
        self.truth = direction / np.linalg.norm(direction)
        self.snr_db = random.permutation(np.linspace(*signal.snr_db, nodes))
        axes = np.linalg.qr(random.standard_normal((nodes, width, width))).Q
        roots = axes * np.sqrt(random.uniform(*signal.eigenvalues, (nodes, 1, width)))
        # A node's SNR is w₀ᵀR_i w₀ over the noise's variance.
        powers = np.sum((self.truth @ roots) ** 2, axis=1)
        gains = np.sqrt(self._noise * 10 ** (self.snr_db / 10) / powers)
        self._roots = roots * gains[:, None, None]
        self.covariances = self._roots @ self._roots.mT

    def draw(self, trial: int, steps: int, lam: float) -> Samples:
        """Return one trial's rows: `steps` new ones for each node."""
        random, (nodes, width, _) = np.random.default_rng([self._seed, 1, trial]), self._roots.shape
        inputs, targets = np.empty((nodes, steps, width), np.float32), np.empty((nodes, steps))
        for i, root in enumerate(self._roots):
            inputs[i] = random.standard_normal((steps, width)) @ root.T
            targets[i] = inputs[i] @ self.truth + random.normal(0, self._noise**0.5, steps)
        rows = Rows(inputs.reshape(-1, width), targets.ravel(), bias=False)
        shards = own_shards([steps] * nodes, trial, range(nodes))
        return Samples(Problem.of(rows, Squared(), lam), measure(rows), shards)

    def optimum(self, lam: float) -> Floats:
        """Return w*, which minimizes f. The penalty pulls it from w₀ towards zero."""
        return np.linalg.solve(self._curvature(lam), self.covariances.sum(axis=0) @ self.truth)

    def excess(self, models: Floats, lam: float) -> Floats:
        """Return f(w) − f(w*) for each model, exactly, where f sums the nodes' objectives."""
        errors = models - self.optimum(lam)
        return np.sum(errors @ self._curvature(lam) * errors, axis=-1)

    def gradient_bound(self, lam: float, radius: float) -> float:
        """Return a G with E‖g‖² ≤ G² at every node, anywhere in the ball.

        With e = w − w₀, the loss's gradient has the mean square 4eᵀ(2R² + R tr R)e + 4σ_v² tr R.
        """
        spectra = np.linalg.eigvalsh(self.covariances)
        top, trace = spectra[:, -1], spectra.sum(axis=1)
        squares = 4 * ((radius + 1) ** 2 * top * (2 * top + trace) + self._noise * trace)
        return float(np.sqrt(squares.max())) + lam * radius

    def _curvature(self, lam: float) -> Floats:
        """Return half of f's Hessian."""
        return np.sum(self.covariances + lam / 2 * np.eye(len(self.truth)), axis=0)


@dataclass(frozen=True)
class DataFile:
    """What a config says about a file, which may come in more than one layout."""

    path: str
    options: ReadOptions
    recipe: Recipe
    loss: str
    bias: bool
    layouts: dict[int, Recipe] = field(default_factory=dict)  # By a table's number of columns.

    def load(self, lam: float) -> Problem:
        """Return the problem on all of the file's rows."""
        try:
            encoding, data = load_training([self.path], self.options, self._recipe())
        except InputError as error:
            if " --" in str(error):
                error.add_note(
                    "In an experiment, such options are keys under `data` in the config."
                )
            raise
        rows = Rows(data.features, data.targets.astype("int32"), bias=self.bias)
        return Problem.of(rows, make_loss(self.loss, encoding.outputs), lam)

    def _recipe(self) -> Recipe:
        rows = read_rows(self.path, self.options, Expectation()) if self.layouts else None
        width = len(rows.header.names) if isinstance(rows, Table) else 0
        return self.layouts.get(width, self.recipe)
