"""Model files with chosen coefficients, for the tests of `tvw predict` and `tvw evaluate`."""

import numpy as np

from tests.data.files import load
from torch_tvw.linear.model import model_from_scaled
from torch_tvw.linear.model_file import save_model


def model_file(folder, training, coefficients, loss="hinge", **options):
    encoding, _ = load(folder, training, regression=loss == "squared", **options)
    path = folder / "model.safetensors"
    save_model(path, model_from_scaled(encoding, loss, np.array(coefficients, float)))
    return path
