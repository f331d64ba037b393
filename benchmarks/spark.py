"""The iterations that Spark MLlib takes to reach a gap of 1e-3. It needs Java.

Spark doesn't penalize an intercept, so the bias is left out.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from pyspark.ml.classification import LinearSVC, LogisticRegression
from pyspark.sql import SparkSession
from sklearn.datasets import dump_svmlight_file

from benchmarks import covertype, datasets
from torch_tvw import polish

MOST, LAM = 150, 1e-4
OPTIONS = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
OPTIONS |= {"spark.driver.bindAddress": "127.0.0.1", "spark.driver.host": "127.0.0.1"}


def main(folder: Path, scratch: Path) -> None:
    """Print the counts for the logistic loss and the hinge."""
    spark = (
        SparkSession.builder.master("local[2]")
        .config(map=OPTIONS | {"spark.driver.memory": "6g"})
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("OFF")
    for name in ("Covertype", "a9a", "employee access", "news20"):
        X, y = datasets.load(folder, name)
        dump_svmlight_file(X, y, path := str(scratch / f"{name.split()[0]}.svm"), zero_based=False)
        rows = spark.read.format("libsvm").option("numFeatures", X.shape[1]).load(path).cache()
        for loss, solver in (("logistic", LogisticRegression), ("hinge", LinearSVC)):
            linear = torch.nn.Linear(X.shape[1], 1, bias=False, dtype=torch.float64)
            polish(linear, X, y, loss=loss, lam=LAM, tol=2e-5)
            w = linear.weight.detach().numpy()[0]
            least = covertype.terms(loss, (2 * y - 1) * (X @ w))[0].mean() + LAM / 2 * w @ w
            options = {"regParam": LAM, "fitIntercept": False, "standardization": False}
            summary = solver(maxIter=MOST, tol=0.0, **options).fit(rows).summary
            history = (summary() if callable(summary) else summary).objectiveHistory
            reached = np.flatnonzero(np.array(history) <= least * (1 + 1e-3))
            print(f"  {name}, {loss}: {reached[0] if len(reached) else f'over {MOST}'}", flush=True)
    spark.stop()


if __name__ == "__main__":
    if not shutil.which("java"):
        print("Skipped. Spark needs Java.")
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(Path(sys.argv[1]), Path(folder))
