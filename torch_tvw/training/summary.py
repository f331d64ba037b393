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
from ..linear.plan import Plan
from ..linear.polish.solver import Polish
from ..linear.problem import Floats
from ..topology.graph import distances
from . import folder
from .coordinator import Coordinator, Trained
from .diagnostics import advise_on, warn_of_gossip, warn_of_polish
from .job import Job
from .judging import judge

FORMAT = 1
_WHEN = "after the last step"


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
    partition, plan = job.plan.partition, job.plan
    models = polish.model[None] if polish else _mean_and_averages(partition, engine)
    ranks, nodes = partition.members, partition.live_nodes()
    coordinator.note_losses(engine.done)
    if polish:
        rows, objectives, tol = polish.objective.rows, np.array([polish.value]), plan.request.tol
        warnings = warn_of_polish(polish, tol) if tol else []
    else:
        rows, objectives, at_zero = _objectives(plan, models)
        warnings = warn_of_gossip(objectives, at_zero)
    node_objectives = np.broadcast_to(objectives[-len(nodes) :], len(nodes))
    worst = int(node_objectives.argmax())
    summary = {
        "format": FORMAT,
        "version": __version__,
        **_task(job, rows),
        "objective": float(objectives[0]),
        **_proof(polish, plan.request.tol),
        "warnings": warnings,
        "advice": advise_on(polish) if polish else [],
        **judge(job, models[0]),
        "worst_node": {"node": nodes[worst], "objective": float(node_objectives[worst])},
        "node_objectives": node_objectives.tolist(),
        "engine": job.options.engine,
        **_network(job, ranks, nodes, coordinator.lost_at),
        **_work(plan, engine, nodes, coordinator.polish_bytes),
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


def _mean_and_averages(partition: Partition, engine: Trained) -> Floats:
    """Return the mean of all nodes' averages, followed by each."""
    payloads = partition.gather(None, {"averages": engine.averages()}, _WHEN).values()
    averages = np.ascontiguousarray(np.concatenate([arrays["averages"] for _, arrays in payloads]))
    return np.concatenate([averages.mean(axis=0, keepdims=True), averages])


def _objectives(plan: Plan, models: Floats) -> tuple[int, Floats, float]:
    """Return the live nodes' rows, each model's objective on them, and f(0)."""
    problem, partition = plan.problem, plan.partition
    rows = np.sort(np.concatenate(plan.shards.rows)) if partition.size > 1 else None
    chosen = slice(None) if rows is None else rows
    targets = problem.targets[chosen].astype(np.float64)
    own = [len(targets), problem.weights[chosen].sum(), np.sum(targets**2)]
    sums = {"sums": np.append(own, problem.loss_sums(models, rows))}
    count, weight, squares, *losses = np.sum(
        [arrays["sums"] for _, arrays in partition.gather(None, sums, _WHEN).values()], axis=0
    )
    objectives = np.array(losses) / weight + problem.penalties(models)
    return int(count), objectives, loss_at_zero(problem.loss, problem.outputs, squares / weight)


def _task(job: Job, rows: int) -> dict[str, Any]:
    problem = job.plan.problem
    return {
        "data": job.options.data,
        "rows": rows,
        "features": problem.width,
        "spilled": job.spilled,
        "shuffled_by_blocks": job.plan.request.by_blocks,
        "classes": job.encoding.classes,
        "columns": list(job.notes),
        "scale": job.encoding.scale,
        "loss": problem.loss,
        "lam": problem.lam,
        "lam_path": asdict(job.lam_path) if job.lam_path else None,
        "l1": problem.l1,
    }


def _network(
    job: Job, ranks: list[int], nodes: list[int], lost_at: dict[int, int]
) -> dict[str, Any]:
    partition = job.plan.partition
    lost = [_loss(partition, rank, step) for rank, step in sorted(lost_at.items())]
    return {
        "nodes": partition.node_count,
        "topology": job.options.topology,
        "sigma": partition.topology.sigma,
        "processes": partition.size,
        "ranks": ranks,
        "lost": lost,
        "lost_links": _lost_links(partition, ranks),
        "graph_fell_apart": _fell_apart(partition, nodes, lost),
    }


def _work(plan: Plan, engine: Trained, nodes: list[int], polish_bytes: int) -> dict[str, Any]:
    partition, problem = plan.partition, plan.problem
    rounds = engine.done // plan.settings.gossip_every if partition.node_count > 1 else 0
    messages = rounds * sum(len(partition.topology.neighbors(node)) for node in nodes)
    payloads = partition.gather(engine.bytes_sent + polish_bytes, when=_WHEN).values()
    return {
        "epochs": plan.epochs,
        "steps": engine.done,
        "batch_size": plan.request.batch_size,
        "rounds": rounds,
        "settings": asdict(plan.settings),
        "bytes_sent": messages * 8 * problem.outputs * (problem.width + 1),
        "bytes_between_processes": sum(sent for sent, _ in payloads),
    }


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
