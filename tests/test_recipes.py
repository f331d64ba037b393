"""The manual's recipes for other libraries, as written, on two ranks."""

import os
import warnings

import numpy as np
import torch
from numpy.testing import assert_allclose

import torch_tvw
from tests.manual import ROOT, blocks
from tests.streams import average_matrix, matrix


def follow_recipes(rank, recipes, folder):
    """Return, for each recipe, the rank's first weights, batches, iterate, average and counts."""
    os.chdir(folder)
    os.environ["HF_HUB_OFFLINE"] = "1"
    warnings.simplefilter("ignore")
    names = {name: getattr(torch_tvw, name) for name in ("TVW", "GossipHook", "Topology")}
    names |= {"torch": torch, "TimeWeightedAverage": torch_tvw.TimeWeightedAverage}
    torch.manual_seed(0)
    exec(recipes[0], names)
    seen, runs = [], []
    torch.nn.modules.module.register_module_forward_hook(
        lambda module, args, kwargs, _: seen.append((matrix(module), *args, kwargs.get("input"))),
        with_kwargs=True,
    )
    for recipe in recipes[1:]:
        seen.clear()
        exec(recipe, names)
        counts = {names[each].state_dict()["step"] for each in ("hook", "average")}
        batches = np.array([each[1].numpy() for each in seen])
        runs.append((seen[0][0], batches, average_matrix(names["average"]), counts))
    return runs


def test_fabric_accelerate_and_hugging_face_follow_the_algorithm(ranks, tmp_path):
    samples = [code for _, code in blocks(ROOT / "docs/pytorch.md")]
    recipes = [code for code in samples if '"labels"' in code or "transformers" in code]
    assert len(recipes) == 4
    for first, second in zip(*ranks.run(2, follow_recipes, recipes, tmp_path), strict=True):
        (w, batches, _, counts), (other_w, other_batches, _, other_counts) = first, second
        assert counts == other_counts == {len(batches)}
        assert_allclose(w, other_w)
        assert not np.allclose(batches, other_batches)
        # Two nodes that mix at every step are one, with both batches.
        iterates = [w[0]]
        for x in np.concatenate([batches, other_batches], axis=1):
            u, w = np.column_stack([x, np.ones(len(x))]), iterates[-1]
            iterates.append(w - 0.1 * (2 * u.T @ (u @ w - x[:, 0]) / len(x) + 1e-2 * w))
        average = np.average(iterates, axis=0, weights=range(1, len(iterates) + 1))
        assert_allclose([first[2][0], second[2][0]], [average] * 2, atol=1e-5)
