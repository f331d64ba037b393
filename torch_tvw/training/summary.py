"""The results of a run: its summary, with what the user must hear, and the models' files."""

import json
import math
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._support.files import put_in_place, write_atomically
from .._support.matrices import Floats
from ..distributed.communicator import Purpose, RanksLost
from ..distributed.partition import Partition
from ..linear.model import Uncertainty, model_from_scaled
from ..linear.model_file import save_model, save_nodes
from ..linear.standard_errors import covariance_of
from ..solvers.polish.likelihood import MaximumLikelihood, name_columns
from ..solvers.polish.solver import COSTLY_BIAS, Polish
from ..solvers.solve import Engine, describe_bias_cost, describe_shortfall, is_costly
from ..topology.graph import distances
from . import folder
from .evaluation import Trained, evaluate, pool_nodes
from .job import Job

FORMAT = 1
_DISAGREEMENT = 0.1  # The share by which the worst node's objective may exceed the model's.
_VANISHED = 0.05  # The root mean square of a class's scores, without the bias.
_THIN_TAIL = 0.1  # The share of the greatest count, over that of the commonest.


def summarize(
    job: Job, engine: Engine, polish: Polish | None, lost_at: dict[int, int], run_id: str
) -> tuple[Trained, dict[str, Any]]:
    """Score the model, and without a polish each node's average too, on every node's rows."""
    communicator, tol = job.communicator, job.options.target_gap
    if polish and tol:
        value, rows = polish.certificate.value, polish.objective.rows
        at_zero = polish.objective.at_zero
        biases = polish.model[:, -1] + job.plan.history.target_mean
        every_node = np.full(len(job.plan.partition.live_nodes()), value)
        proven = polish.certificate.proves(tol)
        uncertainty = _uncertainty(job, polish) if proven else None
        trained = Trained(
            polish.model, biases, rows, value, at_zero, every_node, rows, None, uncertainty
        )
        warnings = [] if proven else [describe_shortfall(polish, tol, "--max-iter")]
    else:
        trained = communicator.retry(lambda: pool_nodes(job, engine.averages(), run_id))
        proven, warnings = False, _warn_of_gossip(trained)
    # Ranks that are lost from here on have had their part in the model.
    ranks, nodes = communicator.members, job.plan.partition.live_nodes()
    lost = {r: lost_at.get(r, engine.done) for r in range(communicator.size) if r not in ranks}
    warnings += _warn_of_bias(job, trained, polish) + _warn_of_collinear(job, polish)
    scores = communicator.retry(lambda: evaluate(job, trained.model))
    advice = (_advise(polish) if polish else []) + _advise_of_counts(
        job, scores.pop("class_shares", [])
    )
    gap = polish.certificate.gap if polish else math.inf
    worst = int(trained.node_objectives.argmax())
    return trained, {
        "format": FORMAT,
        "version": __version__,
        **_task(job, trained.rows),
        "objective": float(trained.objective),
        "gap": gap if math.isfinite(gap) else None,
        "tol": tol,
        "converged": bool(proven),
        "polish_iterations": polish.iterations if polish else 0,
        "warnings": warnings,
        "advice": advice,
        **scores,
        "worst_node": {"node": nodes[worst], "objective": float(trained.node_objectives[worst])},
        "node_objectives": trained.node_objectives.tolist(),
        "node_objective_rows": trained.node_rows,
        "engine": job.options.engine,
        **_network(job, ranks, nodes, lost),
        **_work(job, engine, nodes),
        "run_id": run_id,
    }


def write_results(job: Job, trained: Trained, summary: dict[str, Any]) -> dict[str, Any] | None:
    """Write the results and return the summary, unless another rank has on this disk."""
    with folder.locked(job.folder):
        place = folder.place_for_results(job.folder, summary["run_id"], summary["ranks"])
        if place is None:
            if trained.draft:
                trained.draft.unlink(missing_ok=True)
            return None
        loss, model = job.options.loss, np.column_stack([trained.model[:, :-1], trained.biases])
        saved = model_from_scaled(job.encoding, loss, model, trained.uncertainty)
        save_model(place / "model.safetensors", saved)
        _place_nodes(job, summary["ranks"], model, trained.draft, place / "nodes.safetensors")
        summary = summary | {"out": str(place), "tensorboard": str(job.folder / "tensorboard")}
        write_atomically(Path(place, "summary.json"), json.dumps(summary, indent=2) + "\n")
    return summary


def _place_nodes(job: Job, ranks: list[int], model: Floats, draft: Path | None, path: Path) -> None:
    if draft is None:
        nodes = [node for rank in ranks for node in job.plan.partition.nodes_of(rank)]
        save_nodes(path, job.encoding, np.broadcast_to(model, (len(nodes), *model.shape)), nodes)
    elif draft.exists() or not path.exists():  # A rank may have died after renaming it.
        put_in_place(draft, path)


def _task(job: Job, rows: int) -> dict[str, Any]:
    problem = job.plan.problem
    return {
        "data": job.options.data,
        "rows": rows,
        "features": problem.rows.width,
        "spilled": job.spilled,
        "shuffled_by_blocks": job.plan.resources.by_blocks,
        "classes": job.encoding.classes,
        "columns": list(job.notes),
        "scale": job.encoding.scale,
        "loss": problem.loss.name,
        "lam": problem.penalty.lam,
        "lam_path": asdict(job.lam_path) if job.lam_path else None,
        "l1": problem.penalty.l1,
        "penalize_bias": not problem.penalty.free_bias,
    }


def _network(
    job: Job, ranks: list[int], nodes: list[int], lost_at: dict[int, int]
) -> dict[str, Any]:
    partition = job.plan.partition
    lost = [_lost_rank(partition, rank, step) for rank, step in lost_at.items()]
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


def _work(job: Job, engine: Engine, nodes: list[int]) -> dict[str, Any]:
    plan, partition, sent = job.plan, job.plan.partition, job.communicator.bytes_sent
    rounds = engine.done // plan.settings.gossip_every if partition.node_count > 1 else 0
    messages = rounds * sum(len(partition.topology.neighbors(node)) for node in nodes)
    own_bytes = engine.bytes_sent + sent[Purpose.POLISH] + sent[Purpose.LAM]
    return {
        "epochs": plan.epochs,
        "steps": engine.done,
        "batch_size": job.options.rows_a_step,
        "rounds": rounds,
        "settings": asdict(plan.settings),
        "bytes_sent": messages * 8 * math.prod(plan.problem.shape),
        "bytes_between_processes": sum(job.communicator.all_gather(own_bytes, Purpose.PROGRESS)),
    }


def _lost_rank(partition: Partition, rank: int, step: int) -> dict[str, Any]:
    reasons = [why for (_, peer), why in partition.communicator.dead_links.items() if peer == rank]
    return {
        "rank": rank,
        "step": step,
        "reason": reasons[-1] if reasons else "no path leads to it any more",
        "failed": bool(reasons),
        "nodes": list(partition.nodes_of(rank)),
    }


def _lost_links(partition: Partition, ranks: list[int]) -> list[dict[str, Any]]:
    """Return the links that died between ranks that other paths still join."""
    links = {tuple(sorted(ends)): why for ends, why in partition.communicator.dead_links.items()}
    return [{"ranks": [*ends], "reason": why} for ends, why in links.items() if {*ends} <= {*ranks}]


def _fell_apart(partition: Partition, nodes: list[int], lost: list[dict[str, Any]]) -> bool:
    """Return whether the nodes of the ranks not seen to fail are disconnected."""
    if not lost:
        return False
    alive, neighbors = set(nodes), partition.topology.neighbors
    adjacent = [[j for j in neighbors(i) if j in alive] for i in range(partition.node_count)]
    cut_off = any(not each["failed"] for each in lost)
    return cut_off or len(distances(adjacent, nodes[0])) < len(nodes)


def _warn_of_gossip(trained: Trained) -> list[str]:
    """Return the warnings for an unproven model."""
    cure = "Add --tol 1e-3 for a polish, which proves the optimum."
    model, worst, at_zero = trained.objective, trained.node_objectives.max(), trained.at_zero
    warnings = []
    if model > at_zero:
        warnings.append(
            f"The model is worse than all zeros: its objective is {model:.4g}, and theirs is "
            f"{at_zero:.4g}. {cure}"
        )
    if worst > (1 + _DISAGREEMENT) * model:
        warnings.append(
            f"The nodes disagree: the worst one's objective is {worst:.4g} and the model's is "
            f"{model:.4g}, so the model may be far from the optimum. {cure}"
        )
    return warnings


def _warn_of_bias(job: Job, trained: Trained, polish: Polish | None) -> list[str]:
    """Return a warning if a penalty on the bias that nobody asked for costs much."""
    penalty, cure, consent = job.plan.problem.penalty, "--penalize-bias no", "--penalize-bias yes"
    if penalty.free_bias or job.options.penalize_bias:
        return []
    if polish:
        with suppress(RanksLost):  # The model stands, and only the warning is lost.
            return [*filter(None, [describe_bias_cost(polish, cure, consent)])]
        return []
    # Freeing the bias saves at least its own penalty.
    cost = penalty.lam / 2 * np.square(trained.model[:, -1]).sum()
    moments = job.plan.history.moments
    untrained = job.plan.problem.loss.at_zero(moments.target_squares / moments.rows)
    squares = moments.column_squares[:-1] / moments.rows
    if not is_costly(cost, trained.objective, untrained, penalty.lam, squares):
        return []
    return [
        f"The bias is penalized like the weights, and that is over {COSTLY_BIAS:.0%} of the "
        f"objective. Free it with {cure}, which takes a polish. To keep it penalized, say "
        f"{consent}."
    ]


def _warn_of_collinear(job: Job, polish: Polish | None) -> list[str]:
    if not (isinstance(polish, MaximumLikelihood) and polish.collinear):
        return []
    columns = name_columns(polish.collinear, job.encoding.schema.feature_names())
    return [f"Left out {columns} as collinear: the bias and earlier columns add up to each."]


def _uncertainty(job: Job, polish: Polish) -> Uncertainty | None:
    """Return that of a plain fit. Class weights distort the likelihood, so they leave none."""
    if not isinstance(polish, MaximumLikelihood) or job.options.class_weight:
        return None
    return Uncertainty(*job.communicator.retry(lambda: covariance_of(polish, job.plan)))


def _advise_of_counts(job: Job, shares: list[float]) -> list[str]:
    """Return a pointer to the Poisson loss, if the labels are 0, 1, 2, … and thin out."""
    labels = job.encoding.labels
    if job.options.loss_given or labels is None or len(shares) < 3:
        return []
    if labels.values.dtype.kind != "i" or labels.values[:3].tolist() != [0, 1, 2]:
        return []
    tail = shares[int(np.argmax(shares)) :]
    if (
        len(tail) < 3
        or max(tail[len(tail) // 2 + 1 :]) > tail[1]
        or tail[-1] > _THIN_TAIL * tail[0]
    ):
        return []
    return ["The labels were taken for classes. If they are counts, use --loss poisson."]


def _advise(polish: Polish) -> list[str]:
    """Return a pointer to the logistic loss, if one class against the rest has failed many."""
    objective, loss = polish.objective, polish.objective.loss
    squares = np.square(polish.model[:, :-1]) @ objective.mean_squares[:-1]
    vanished = np.count_nonzero(squares < _VANISHED**2)
    if loss.smooth or objective.penalty.l1 or vanished < max(2, loss.outputs / 8):
        return []
    return [
        f"The weights of {vanished} of the {loss.outputs} classes vanish at the hinge's "
        "optimum, as no plane parts them from the rest. --loss logistic should score better."
    ]
