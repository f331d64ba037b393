"""The end of a run: the model, its figures, and the files."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._support.files import write_atomically
from ..distributed.partition import Partition
from ..linear.losses import loss_at_zero
from ..linear.model import model_from_scaled
from ..linear.model_file import save_model, save_nodes
from ..linear.polish.solver import Polish
from ..linear.problem import Floats, Problem
from ..topology.graph import distances
from . import folder
from .coordinator import Coordinator, Trained
from .diagnostics import advise_on, warn_of_gossip, warn_of_polish
from .job import Job

FORMAT = 1


@dataclass(frozen=True)
class TrainedNodes:
    """The `nodes` that finished, and what summary.json says of them."""

    nodes: list[int]
    node_models: Floats  # After a polish, the one that they share.
    summary: dict[str, Any]


def collect(
    job: Job, engine: Trained, polish: Polish | None, coordinator: Coordinator
) -> TrainedNodes:
    """Score the model, and without a polish each node's average too, on every node's rows."""
    partition, plan, when = job.plan.partition, job.plan, "after the last step"
    if polish:
        models = polish.model[None]
    else:
        payloads = partition.gather(None, {"averages": engine.averages()}, when).values()
        averages = np.ascontiguousarray(
            np.concatenate([arrays["averages"] for _, arrays in payloads])
        )
        models = np.concatenate([averages.mean(axis=0, keepdims=True), averages])
    ranks, nodes = partition.members, partition.live_nodes()
    coordinator.note_losses(engine.done)

    mine = np.sort(np.concatenate(plan.shards.rows)) if partition.size > 1 else None
    sent = engine.bytes_sent + coordinator.polish_bytes
    payloads = partition.gather(sent, _sums(plan.problem, models, mine), when).values()
    sums = {name: sum(arrays[name] for _, arrays in payloads) for name in ("sums", "targets")}
    rows, weight, _, target_squares = sums["targets"]
    objectives = sums["sums"][0] / weight + plan.problem.penalties(models)
    if polish:  # These sums lack any rank that was lost since the proof.
        objectives[0] = polish.value
    at_zero = loss_at_zero(plan.problem.loss, plan.problem.outputs, target_squares / weight)
    node_objectives = np.broadcast_to(objectives[-len(nodes) :], len(nodes))
    worst = int(node_objectives.argmax())
    held_out = _sums(job.test, models[:1], None) if job.test else None

    rounds = engine.done // plan.settings.gossip_every if partition.node_count > 1 else 0
    messages = rounds * sum(len(partition.topology.neighbors(node)) for node in nodes)
    lost = [_loss(partition, rank, step) for rank, step in sorted(coordinator.lost_at.items())]
    summary = {
        "format": FORMAT,
        "version": __version__,
        "data": job.options.data,
        "rows": polish.objective.rows if polish else int(rows),
        "features": plan.problem.width,
        "classes": job.encoding.classes,
        "columns": list(job.notes),
        "scale": job.encoding.scale,
        "loss": plan.problem.loss,
        "lam": plan.problem.lam,
        "l1": plan.problem.l1,
        "objective": float(objectives[0]),
        **_proof(polish, plan.request.tol),
        "warnings": warn_of_polish(polish, plan.request.tol)
        if polish and plan.request.tol
        else warn_of_gossip(objectives, at_zero),
        "advice": advise_on(polish) if polish else [],
        "score": "r2" if plan.problem.loss == "squared" else "accuracy",
        "train_score": _score(plan.problem, sums),
        "test_score": _score(plan.problem, held_out) if held_out else None,
        "worst_node": {"node": nodes[worst], "objective": float(node_objectives[worst])},
        "node_objectives": node_objectives.tolist(),
        "engine": job.options.engine,
        "nodes": partition.node_count,
        "topology": job.options.topology,
        "sigma": partition.topology.sigma,
        "processes": partition.size,
        "ranks": ranks,
        "lost": lost,
        "lost_links": _lost_links(partition, ranks),
        "graph_fell_apart": _fell_apart(partition, nodes, lost),
        "epochs": plan.epochs,
        "steps": engine.done,
        "batch_size": plan.request.batch_size,
        "rounds": rounds,
        "settings": asdict(plan.settings),
        "bytes_sent": messages * models[0].nbytes,
        "bytes_between_processes": sum(sent for sent, _ in payloads),
    }
    return TrainedNodes(nodes, models[-len(nodes) :], summary)


def write(job: Job, results: TrainedNodes, closing: dict[str, Any]) -> dict[str, Any] | None:
    """Write the results and return the summary, unless another rank has on this disk."""
    plan = job.plan
    models = results.node_models.copy()
    models[:, :, -1] += plan.history.target_mean
    with folder.locked(job.folder):
        place = folder.place_for_results(job.folder, closing["run_id"], results.summary["ranks"])
        if place is None:
            return None
        model = model_from_scaled(job.encoding, plan.problem.loss, models.mean(axis=0))
        save_model(place / "model.safetensors", model)
        every_node = np.broadcast_to(models, (len(results.nodes), *models.shape[1:]))
        save_nodes(place / "nodes.safetensors", job.encoding, every_node, results.nodes)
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


def _proof(polish: Polish | None, tol: float | None) -> dict[str, Any]:
    return {
        "gap": polish.gap if polish and math.isfinite(polish.gap) else None,
        "tol": tol,
        "converged": bool(polish and tol and polish.proves(tol)),
        "polish_iterations": polish.iterations if polish else 0,
    }


def _loss(partition: Partition, rank: int, step: int) -> dict[str, Any]:
    reasons = [why for (_, peer), why in partition.dead_links.items() if peer == rank]
    return {
        "rank": rank,
        "step": step,
        "reason": reasons[-1] if reasons else "no path leads to it any more",
        "failed": bool(reasons),
        "nodes": list(partition.nodes_of(rank)),
    }


def _lost_links(partition: Partition, ranks: list[int]) -> list[dict[str, Any]]:
    """Return the links that died between ranks that other paths still join."""
    links = {tuple(sorted(ends)): why for ends, why in partition.dead_links.items()}
    return [
        {"ranks": list(ends), "reason": why}
        for ends, why in links.items()
        if set(ends) <= set(ranks)
    ]


def _fell_apart(partition: Partition, nodes: list[int], lost: list[dict[str, Any]]) -> bool:
    """Return whether the nodes of the ranks not seen to fail are disconnected."""
    if not lost:
        return False
    alive, neighbors = set(nodes), partition.topology.neighbors
    adjacent = [[j for j in neighbors(i) if j in alive] for i in range(partition.node_count)]
    cut_off = any(not each["failed"] for each in lost)
    return cut_off or len(distances(adjacent, nodes[0])) < len(nodes)
