"""The end of a run: the model, its figures, and the files."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._support.files import put_in_place, write_atomically
from ..distributed.partition import Partition
from ..linear.model import model_from_scaled
from ..linear.model_file import save_model, save_nodes
from ..objective.problem import Floats
from ..solvers.plan import Plan
from ..solvers.polish.solver import Polish
from ..topology.graph import distances
from . import folder
from .coordinator import Coordinator, Trained
from .diagnostics import advise_on, warn_of_gossip, warn_of_polish
from .job import AT_THE_END, Job
from .judging import judge
from .node_models import pool_nodes

FORMAT = 1


@dataclass(frozen=True)
class TrainedNodes:
    """The `nodes` that finished, and what summary.json says of them."""

    nodes: list[int]
    model: Floats  # For the targets as they were given.
    draft: Path | None  # Of nodes.safetensors. After a polish, all nodes hold `model`.
    summary: dict[str, Any]


def collect(
    job: Job, engine: Trained, polish: Polish | None, coordinator: Coordinator, run_id: str
) -> TrainedNodes:
    """Score the model, and without a polish each node's average too, on every node's rows."""
    partition, plan = job.plan.partition, job.plan
    if polish:
        centred, draft, tol = polish.model, None, plan.request.tol
        biases = centred[:, -1] + plan.history.target_mean
        objective, rows, node_rows = polish.value, polish.objective.rows, polish.objective.rows
        node_objectives = np.full(len(partition.live_nodes()), objective)
        warnings = warn_of_polish(polish, tol) if tol else []
    else:
        pooled = pool_nodes(job, engine.averages(), run_id)
        centred, biases, draft, scored = pooled.mean, pooled.biases, pooled.draft, pooled.objectives
        objective, rows, node_rows = scored.model, scored.rows, scored.node_rows
        node_objectives, warnings = scored.nodes, warn_of_gossip(scored)
    ranks, nodes = partition.members, partition.live_nodes()
    coordinator.note_losses(engine.done)
    worst = int(node_objectives.argmax())
    summary = {
        "format": FORMAT,
        "version": __version__,
        **_task(job, rows),
        "objective": float(objective),
        **_proof(polish, plan.request.tol),
        "warnings": warnings,
        "advice": advise_on(polish) if polish else [],
        **judge(job, centred),
        "worst_node": {"node": nodes[worst], "objective": float(node_objectives[worst])},
        "node_objectives": node_objectives.tolist(),
        "node_objective_rows": node_rows,
        "engine": job.options.engine,
        **_network(job, ranks, nodes, coordinator.lost_at),
        "rejoined": coordinator.rejoined,
        **_work(plan, engine, nodes, coordinator.polish_bytes),
    }
    return TrainedNodes(nodes, np.column_stack([centred[:, :-1], biases]), draft, summary)


def write(job: Job, results: TrainedNodes, closing: dict[str, Any]) -> dict[str, Any] | None:
    """Write the results and return the summary, unless another rank has on this disk."""
    with folder.locked(job.folder):
        place = folder.place_for_results(job.folder, closing["run_id"], results.summary["ranks"])
        if place is None:
            if results.draft:
                results.draft.unlink(missing_ok=True)
            return None
        model = model_from_scaled(job.encoding, job.plan.problem.loss, results.model)
        save_model(place / "model.safetensors", model)
        _place_nodes(job, results, place / "nodes.safetensors")
        summary = results.summary | closing
        summary |= {"out": str(place), "tensorboard": str(job.folder / "tensorboard")}
        write_atomically(Path(place, "summary.json"), json.dumps(summary, indent=2) + "\n")
    return summary


def _place_nodes(job: Job, results: TrainedNodes, path: Path) -> None:
    if results.draft is None:
        every_node = np.broadcast_to(results.model, (len(results.nodes), *results.model.shape))
        save_nodes(path, job.encoding, every_node, results.nodes)
    elif results.draft.exists() or not path.exists():  # A rank may have died after renaming it.
        put_in_place(results.draft, path)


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
    payloads = partition.gather(engine.bytes_sent + polish_bytes, when=AT_THE_END).values()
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
