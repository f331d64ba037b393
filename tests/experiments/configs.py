"""The shipped configs, changed for a test."""

from pathlib import Path

import yaml

from torch_tvw.experiments.config import read_experiment
from torch_tvw.experiments.studies import run_experiment

CONFIGS = Path(__file__).parents[2] / "configs"


def changed(folder, base, **changes):
    """Write a shipped config with other values. None removes a key."""
    content = yaml.safe_load((CONFIGS / f"{base}.yaml").read_text()) | changes
    content = {key: value for key, value in content.items() if value is not None}
    path = folder / f"{base}.yaml"
    path.write_text(yaml.safe_dump(content, sort_keys=False))
    return path


def run(config, data=None, threads=1):
    return run_experiment(read_experiment(config, data and str(data)), threads, lambda *_: None)
