"""The summary that `tvw train` prints: summary.json in a dozen lines."""

import shlex
from pathlib import Path
from typing import Any

from .terminal import printable

_REJOINED = "A rank lacked its checkpoint, so the polish began again from the others' weights."
_SCORE_STYLES = {
    "accuracy": ("accuracy", ".2%"),
    "r2": ("R²", "z.4f"),
    "deviance": ("deviance", ".6g"),
}


def describe(summary: dict[str, Any]) -> str:
    """Return the closing summary of `tvw train`."""
    classes, worst, out = summary["classes"], summary["worst_node"], Path(summary["out"])
    task = f"{len(classes)} classes" if classes else "regression"
    traffic = f"{_size(summary['bytes_sent'])} between nodes in {_count(summary, 'rounds')}"
    if summary["processes"] > 1:
        traffic += f", {_size(summary['bytes_between_processes'])} between processes"
    penalties = f"λ = {summary['lam']:g}" + (f", l1 = {summary['l1']:g}" if summary["l1"] else "")
    penalties += "" if summary["penalize_bias"] else ", free bias"
    polished = summary["tol"] is not None
    stages = ["epochs"] * bool(summary["epochs"]) + ["polish_iterations"] * polished
    work = " and ".join(_count(summary, stage).replace("_", " ") for stage in stages)
    time = f"{summary['seconds']:.1f} s, with {summary['training_seconds']:.1f} s for {work}"
    nodes = [] if polished else [f"node {worst['node']}, objective {worst['objective']:.6g}"]
    if nodes and summary["node_objective_rows"] < summary["rows"]:
        nodes[0] += f", estimated on {summary['node_objective_rows']:,} rows"
    lines = [
        ("data", f"{_count(summary, 'rows')}, {_count(summary, 'features')}, {task}"),
        *(("", note) for note in (*_storage(summary), *summary["columns"])),
        ("objective", f"{summary['objective']:.6g} ({summary['loss']}, {penalties})"),
        *([("", _lam_choice(summary["lam_path"]))] if summary["lam_path"] else []),
        ("gap", _gap(summary)),
        *_scores(summary),
        *(("", advice) for advice in summary["advice"]),
        *(("worst node", text) for text in nodes),
        ("graph", f"{summary['topology']} of {summary['nodes']:,}, σ = {summary['sigma']:.4f}"),
        *(("lost", _lost_rank(each)) for each in summary["lost"]),
        *([("", _connectivity(summary))] if summary["lost"] else []),
        *(("lost", _lost_link(each)) for each in summary["lost_links"]),
        *([("rejoined", _REJOINED)] if summary["rejoined"] else []),
        ("sent", traffic),
        ("time", time),
        ("model", str(out / "model.safetensors")),
        ("curves", f"tensorboard --logdir {shlex.quote(summary['tensorboard'])}"),
    ]
    return "\n".join(f"{label:<12}{printable(text)}" for label, text in lines)


def _count(summary: dict[str, Any], things: str) -> str:
    return f"{summary[things]:,} {things.removesuffix('s') if summary[things] == 1 else things}"


def _storage(summary: dict[str, Any]) -> list[str]:
    if not summary["shuffled_by_blocks"]:
        return ["The rows were on disk."] if summary["spilled"] else []
    cause = "The rows were on disk, and gossip shuffled them"
    cause = cause if summary["spilled"] else "As before the resume, gossip shuffled the rows"
    proof = "" if summary["tol"] is None else "; the proof is the same"
    return [f"{cause} by blocks, so the weights may differ from a run in memory{proof}."]


def _gap(summary: dict[str, Any]) -> str:
    if summary["tol"] is None:
        return "unproven; --tol 1e-3 adds the polish that proves it"
    proven = "unproven" if summary["gap"] is None else f"at most {summary['gap']:.1e}, proven"
    return proven if summary["converged"] else f"{proven}, but --tol is {summary['tol']:g}"


def _lam_choice(path: dict[str, Any]) -> str:
    lams, folds = path["lams"], f"{path['folds']} fold" + "s" * (path["folds"] > 1)
    return f"λ was chosen from {lams[0]:g} to {lams[-1]:g}, by the held-out loss on {folds}"


def _scores(summary: dict[str, Any]) -> list[tuple[str, str]]:
    sets = {"train": "the training rows"}
    if (count := summary["test_rows"]) is not None:
        sets["test"] = f"{count:,} held-out rows" if summary["holdout"] else "the test rows"

    def on_each(measure: str, style: str) -> str:
        values = {rows: summary[f"{name}_{measure}"] for name, rows in sets.items()}
        return ", ".join(
            f"{'undefined' if value is None else format(value, style)} on {rows}"
            for rows, value in values.items()
        )

    title, style = _SCORE_STYLES[summary["score"]]
    if summary["classes"]:
        guess = f"the commonest class, {summary['baseline']}"
    else:
        guess = f"the mean, {summary['baseline']:.6g}"
    baseline = f"{on_each('baseline', style)} (always {guess})"
    lines = [(title, on_each("score", style)), ("baseline", baseline)]
    if summary["train_balanced_accuracy"] is not None:
        balanced = f"{on_each('balanced_accuracy', style)} (balanced accuracy)"
        lines += [("balanced", balanced), ("AUC", on_each("auc", ".4f"))]
    if summary["train_log_loss"] is not None:
        baseline = f"{on_each('baseline_log_loss', '.4f')} (always each class's share)"
        lines += [("log loss", on_each("log_loss", ".4f")), ("baseline", baseline)]
    return lines


def _lost_rank(lost: dict[str, Any]) -> str:
    first, last = lost["nodes"][0], lost["nodes"][-1]
    nodes = f"node {first}" if first == last else f"nodes {first} to {last}"
    return f"rank {lost['rank']} ({nodes}) by step {lost['step']:,}: {lost['reason']}"


def _lost_link(link: dict[str, Any]) -> str:
    return f"the link between ranks {link['ranks'][0]} and {link['ranks'][1]}: {link['reason']}"


def _connectivity(summary: dict[str, Any]) -> str:
    state = "fell apart" if summary["graph_fell_apart"] else "stayed connected"
    return f"The graph {state}. The model is of ranks {', '.join(map(str, summary['ranks']))}."


def _size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
