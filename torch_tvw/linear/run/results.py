"""The end of a run: the model, its figures, and the files."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...files import write_atomically
from ...topology import distances
from ..model import model_from_scaled, save_model, save_nodes
from ..problem import Floats, Problem
from . import folder
from .overseer import Engine, Job, Overseer

FORMAT = 1


@dataclass(frozen=True)
class Results:
    """The averages of the `nodes` that finished, and what summary.json says of them."""

    nodes: list[int]
    averages: Floats
    summary: dict[str, Any]


def collect(job: Job, engine: Engine, overseer: Overseer) -> Results:
    """Pool all nodes' averages, and score them and their mean on every node's rows."""
    crew, plan, when = job.crew, job.plan, "after the last step"
    note = {"bytes": engine.bytes_sent, "lost": crew.links.lost if crew.links else {}}
    parcels = crew.gather(note, {"averages": engine.averages()}, when)
    overseer.note_losses(engine.done, {rank: each.note["lost"] for rank, each in parcels.items()})
    nodes = [node for rank in parcels for node in crew.nodes_of(rank)]
    averages = np.concatenate([parcel.arrays["averages"] for parcel in parcels.values()])
    averages = np.ascontiguousarray(averages)
    models = np.concatenate([averages.mean(axis=0, keepdims=True), averages])

    mine = np.sort(np.concatenate(plan.shards.rows)) if crew.size > 1 else None
    tally = _tally(plan.problem, models, mine)
    theirs = [each.arrays for each in crew.gather(None, tally, when).values()]
    tally = {name: sum(each[name] for each in theirs) for name in tally}
    objectives = tally["sums"][0] / tally["targets"][1] + plan.problem.penalties(models)
    worst = int(objectives[1:].argmax())
    held_out = _tally(plan.test, models[:1], None) if plan.test else None

    rounds = engine.done // plan.settings.gossip_every if len(plan.shards.sizes) > 1 else 0
    messages = rounds * sum(len(crew.topology.neighbors(node)) for node in nodes)
    lost = [each | {"nodes": list(crew.nodes_of(r))} for r, each in sorted(overseer.losses.items())]
    summary = {
        "format": FORMAT,
        "version": __version__,
        "data": job.options.data,
        "rows": int(tally["targets"][0]),
        "features": plan.problem.width,
        "classes": plan.encoding.classes,
        "columns": list(plan.notes),
        "scale": plan.encoding.scale,
        "loss": plan.problem.loss,
        "lam": plan.problem.lam,
        "objective": float(objectives[0]),
        "score": "r2" if plan.problem.loss == "squared" else "accuracy",
        "train_score": _score(plan.problem, tally),
        "test_score": _score(plan.problem, held_out) if held_out else None,
        "worst_node": {"node": nodes[worst], "objective": float(objectives[1 + worst])},
        "node_objectives": objectives[1:].tolist(),
        "engine": job.options.engine,
        "nodes": len(plan.shards.sizes),
        "topology": job.options.topology,
        "sigma": crew.topology.sigma,
        "processes": crew.size,
        "ranks": list(parcels),
        "lost": lost,
        "graph_fell_apart": _fell_apart(job, nodes, overseer),
        "epochs": plan.epochs,
        "steps": engine.done,
        "batch_size": plan.batch_size,
        "rounds": rounds,
        "settings": asdict(plan.settings),
        "bytes_sent": messages * averages[0].nbytes,
        "bytes_between_processes": sum(parcel.note["bytes"] for parcel in parcels.values()),
    }
    return Results(nodes, averages, summary)


def write(job: Job, results: Results, closing: dict[str, Any]) -> dict[str, Any] | None:
    """Write the results and return the summary, unless another rank has on this disk."""
    plan = job.plan
    averages = results.averages.copy()
    averages[:, :, -1] += plan.target_mean
    with folder.locked(job.folder):
        place = folder.place_for_results(job.folder, closing["run_id"], results.summary["ranks"])
        if place is None:
            return None
        model = model_from_scaled(plan.encoding, plan.problem.loss, averages.mean(axis=0))
        save_model(place / "model.safetensors", model)
        save_nodes(place / "nodes.safetensors", plan.encoding, averages, results.nodes)
        summary = results.summary | closing
        summary |= {"out": str(place), "tensorboard": str(job.folder / "tensorboard")}
        write_atomically(Path(place, "summary.json"), json.dumps(summary, indent=2) + "\n")
    return summary


def _tally(problem: Problem, models: Floats, rows: Any) -> dict[str, Any]:
    """Return sums that add up over processes: the models', and the targets' own."""
    chosen = slice(None) if rows is None else rows
    targets = problem.targets[chosen].astype(np.float64)
    weight = len(targets) if problem.row_weights is None else problem.row_weights[chosen].sum()
    own = np.array([len(targets), weight, targets.sum(), np.sum(targets**2)])
    return {"sums": problem.tally(models, rows), "targets": own}


def _score(problem: Problem, tally: dict[str, Any]) -> float | None:
    """Return the first model's accuracy or R². A constant target has no R²."""
    rows, _, total, squares = tally["targets"]
    whole = squares - total**2 / rows if problem.loss == "squared" else rows
    return float(1 - tally["sums"][1, 0] / whole) if whole > 0 else None


def _fell_apart(job: Job, nodes: list[int], overseer: Overseer) -> bool:
    """Return whether the nodes of the ranks not seen to fail are disconnected."""
    if not overseer.losses:
        return False
    cut_off = any(not each["failed"] for each in overseer.losses.values())
    alive = set(nodes)
    topology = job.crew.topology
    adjacent = [[j for j in topology.neighbors(i) if j in alive] for i in range(topology._size)]
    return cut_off or len(distances(adjacent, nodes[0])) < len(nodes)
