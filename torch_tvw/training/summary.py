"""The end of a run: the model, its figures, and the files."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._support.files import write_atomically
from ..linear.model import model_from_scaled
from ..linear.model_file import save_model, save_nodes
from ..linear.problem import Floats, Problem
from ..topology.graph import distances, node_count
from . import folder
from .coordinator import Coordinator, Engine
from .job import Job

FORMAT = 1


@dataclass(frozen=True)
class TrainedNodes:
    """The averages of the `nodes` that finished, and what summary.json says of them."""

    nodes: list[int]
    averages: Floats
    summary: dict[str, Any]


def collect(job: Job, engine: Engine, coordinator: Coordinator) -> TrainedNodes:
    """Pool all nodes' averages, and score them and their mean on every node's rows."""
    partition, plan, when = job.plan.partition, job.plan, "after the last step"
    note = {"bytes": engine.bytes_sent, "lost": partition.links.lost if partition.links else {}}
    payloads = partition.gather(note, {"averages": engine.averages()}, when)
    coordinator.note_losses(
        engine.done, {rank: each.note["lost"] for rank, each in payloads.items()}
    )
    nodes = [node for rank in payloads for node in partition.nodes_of(rank)]
    averages = np.concatenate([payload.arrays["averages"] for payload in payloads.values()])
    averages = np.ascontiguousarray(averages)
    models = np.concatenate([averages.mean(axis=0, keepdims=True), averages])

    mine = np.sort(np.concatenate(plan.shards.rows)) if partition.size > 1 else None
    sums = _sums(plan.problem, models, mine)
    theirs = [each.arrays for each in partition.gather(None, sums, when).values()]
    sums = {name: sum(each[name] for each in theirs) for name in sums}
    objectives = sums["sums"][0] / sums["targets"][1] + plan.problem.penalties(models)
    worst = int(objectives[1:].argmax())
    held_out = _sums(job.test, models[:1], None) if job.test else None

    rounds = engine.done // plan.settings.gossip_every if len(plan.shards.sizes) > 1 else 0
    messages = rounds * sum(len(partition.topology.neighbors(node)) for node in nodes)
    lost = [
        each | {"nodes": list(partition.nodes_of(r))}
        for r, each in sorted(coordinator.losses.items())
    ]
    summary = {
        "format": FORMAT,
        "version": __version__,
        "data": job.options.data,
        "rows": int(sums["targets"][0]),
        "features": plan.problem.width,
        "classes": job.encoding.classes,
        "columns": list(job.notes),
        "scale": job.encoding.scale,
        "loss": plan.problem.loss,
        "lam": plan.problem.lam,
        "objective": float(objectives[0]),
        "score": "r2" if plan.problem.loss == "squared" else "accuracy",
        "train_score": _score(plan.problem, sums),
        "test_score": _score(plan.problem, held_out) if held_out else None,
        "worst_node": {"node": nodes[worst], "objective": float(objectives[1 + worst])},
        "node_objectives": objectives[1:].tolist(),
        "engine": job.options.engine,
        "nodes": len(plan.shards.sizes),
        "topology": job.options.topology,
        "sigma": partition.topology.sigma,
        "processes": partition.size,
        "ranks": list(payloads),
        "lost": lost,
        "graph_fell_apart": _fell_apart(job, nodes, coordinator),
        "epochs": plan.epochs,
        "steps": engine.done,
        "batch_size": plan.request.batch_size,
        "rounds": rounds,
        "settings": asdict(plan.settings),
        "bytes_sent": messages * averages[0].nbytes,
        "bytes_between_processes": sum(payload.note["bytes"] for payload in payloads.values()),
    }
    return TrainedNodes(nodes, averages, summary)


def write(job: Job, results: TrainedNodes, closing: dict[str, Any]) -> dict[str, Any] | None:
    """Write the results and return the summary, unless another rank has on this disk."""
    plan = job.plan
    averages = results.averages.copy()
    averages[:, :, -1] += plan.history.target_mean
    with folder.locked(job.folder):
        place = folder.place_for_results(job.folder, closing["run_id"], results.summary["ranks"])
        if place is None:
            return None
        model = model_from_scaled(job.encoding, plan.problem.loss, averages.mean(axis=0))
        save_model(place / "model.safetensors", model)
        save_nodes(place / "nodes.safetensors", job.encoding, averages, results.nodes)
        summary = results.summary | closing
        summary |= {"out": str(place), "tensorboard": str(job.folder / "tensorboard")}
        write_atomically(Path(place, "summary.json"), json.dumps(summary, indent=2) + "\n")
    return summary


def _sums(problem: Problem, models: Floats, rows: Any) -> dict[str, Any]:
    """Return sums that add up over processes: the models', and the targets' own."""
    chosen = slice(None) if rows is None else rows
    targets = problem.targets[chosen].astype(np.float64)
    weight = len(targets) if problem.row_weights is None else problem.row_weights[chosen].sum()
    own = np.array([len(targets), weight, targets.sum(), np.sum(targets**2)])
    return {"sums": problem.loss_sums(models, rows), "targets": own}


def _score(problem: Problem, sums: dict[str, Any]) -> float | None:
    """Return the first model's accuracy or R². A constant target has no R²."""
    rows, _, total, squares = sums["targets"]
    whole = squares - total**2 / rows if problem.loss == "squared" else rows
    return float(1 - sums["sums"][1, 0] / whole) if whole > 0 else None


def _fell_apart(job: Job, nodes: list[int], coordinator: Coordinator) -> bool:
    """Return whether the nodes of the ranks not seen to fail are disconnected."""
    if not coordinator.losses:
        return False
    cut_off = any(not each["failed"] for each in coordinator.losses.values())
    alive = set(nodes)
    topology = job.plan.partition.topology
    adjacent = [
        [j for j in topology.neighbors(i) if j in alive] for i in range(node_count(topology))
    ]
    return cut_off or len(distances(adjacent, nodes[0])) < len(nodes)
