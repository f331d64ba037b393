"""A classification experiment's data file, which may come in more than one layout."""

from dataclasses import dataclass, field

from ..data.loading import load_training
from ..data.options import ReadOptions, Recipe
from ..data.readers.sources import read_rows
from ..data.table import Expectation, Table
from ..errors import InputError
from ..objective.losses import make_loss
from ..objective.problem import Problem
from ..objective.rows import Rows


@dataclass(frozen=True)
class DataFile:
    """What a config says about the data."""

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
