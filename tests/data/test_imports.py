"""Loading a numeric table imports none of the libraries that take a second to load."""

import subprocess
import sys

from tests.data.files import write

SCRIPT = """
import sys
import torch_tvw.linear.model
from torch_tvw.data.loading import load_training
from torch_tvw.data.options import ReadOptions, Recipe
print(load_training(sys.argv[1:], ReadOptions(), Recipe())[1].sizes)
print({"numba", "openpyxl", "pandas", "scipy", "sklearn", "torch"} & set(sys.modules))
"""


def test_a_table_is_loaded_without_heavy_imports(tmp_path):
    path = write(tmp_path, "a,b,c,y\n1,0.5,red,no\n2,,red,yes\n\n3,1.5,blue,no\n")
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT, path], capture_output=True, text=True, timeout=60
    )
    assert result.stdout == "(3,)\nset()\n", result.stderr
