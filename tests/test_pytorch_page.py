import re
from pathlib import Path

import torch

PAGE = Path(__file__).parents[1] / "docs" / "pytorch.md"


def test_the_samples_run_and_learn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {}
    for sample in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(sample, names)
    assert torch.allclose(names["model"].weight, torch.tensor([1.0, 0, 0]), atol=0.05)
    assert names["saved"]["hook"]["step"] == 100
    assert names["trainer"].world_size == 4
