"""The reader of `sample:NAME`, the small data sets that scikit-learn ships."""

from ...errors import require_choice
from ..table import Expectation, Header, Table
from .arrays import from_columns

SAMPLES = ("breast_cancer", "diabetes", "digits", "iris", "wine")


def read_sample(name: str, expected: Expectation) -> Table:
    """Return one of scikit-learn's small data sets, with its labels in a last column `target`."""
    loader = "load_" + require_choice("The name after sample:", name.replace("-", "_"), SAMPLES)
    from sklearn import datasets

    sample = getattr(datasets, loader)()
    header = Header((*map(str, sample.feature_names), "target"))
    return from_columns(f"sample:{name}", header, [*sample.data.T, sample.target], expected)
