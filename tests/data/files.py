"""Writing a small file and reading it back, for the tests of readers and models."""

from dataclasses import fields

import numpy as np

from torch_tvw.data.loading import load_training
from torch_tvw.data.options import ReadOptions, Recipe


def write(folder, content, name="data"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def load(folder, content, *, scale="none", regression=False, **options):
    """Return the encoding and the data set of a file with this content."""
    recipe = {each.name: options.pop(each.name) for each in fields(Recipe) if each.name in options}
    recipe = Recipe(scale=scale, regression=regression, **recipe)
    return load_training([write(folder, content)], ReadOptions(**options), recipe)


def dense(dataset):
    features = dataset.features
    return features if isinstance(features, np.ndarray) else features.toarray()


def csv_text(rows, header=None, delimiter=","):
    lines = [header, *rows] if header else rows
    return "".join(delimiter.join(map(str, line)) + "\n" for line in lines)
