"""One process's way through a run, from the files to the output folder."""

import os
import time
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from .._support.signals import Interrupted, Interrupts, handling
from ..distributed.partition import Partition, local_processes
from ..errors import PeerLostError
from ..kernels.compiler.threads import available_threads, one_blas_thread
from ..objective.problem import Floats
from ..solvers.plan import require_rounds, with_lam
from ..solvers.solve import run_gossip, run_polish
from ..topology.edge_list import topology_from
from ..topology.graph import Topology, fingerprint, node_count
from . import folder, summary
from .checkpoint_file import saved_note
from .checkpoints import Checkpoint
from .coordinator import Coordinator, Show, Trained
from .job import Job, make_job
from .lam_search import search_lam
from .options import TrainOptions, flag
from .resume import resume, saved_nodes

if TYPE_CHECKING:
    from ..distributed.rendezvous import Rendezvous


def train(
    options: TrainOptions,
    topology: Topology,
    rendezvous: "Rendezvous | None",
    show: Show,
    began: float,
) -> dict[str, Any] | None:
    """Train, calling `show` on the way. Return the summary if this rank wrote it."""
    if rendezvous is not None:
        topology = _agree(options, topology, rendezvous)
    partition = Partition(topology, rendezvous)
    try:
        with one_blas_thread():
            return _train(options, partition, show, began)
    except Interrupted:
        partition.leave(f"Rank {partition.rank} was interrupted.")
        raise
    except Exception as error:
        partition.leave(f"Rank {partition.rank} failed: {error}")
        raise
    finally:
        partition.leave()


def _agree(options: TrainOptions, topology: Topology, rendezvous: "Rendezvous") -> Topology:
    """Refuse ranks that differ. Return the graph, which an empty disk sizes by the others."""
    facts = {"the version of torch-tvw": __version__, **options.shared()}
    if options.resume and options.nodes is None:
        rendezvous.agree(facts)
        nodes = next(filter(None, rendezvous.share(saved_nodes(options))), None)
        if nodes and nodes != node_count(topology):
            topology = topology_from(options.topology, None, nodes)
    graph = {"the nodes": node_count(topology), "the graph": fingerprint(topology)}
    rendezvous.agree(facts | graph)
    return topology


def _train(
    options: TrainOptions, partition: Partition, show: Show, began: float
) -> dict[str, Any] | None:
    proposal = [options.out or folder.default_folder(options), os.urandom(8).hex()]
    first_out, run_id = partition.gather(proposal)[0].note
    out = Path(options.out or first_out)
    folder.require_usable(out, options)
    if options.engine == "lightning":
        from .lightning_trainer import require_accelerator

        require_accelerator(options.accelerator)
    threads = max(available_threads() // local_processes(), 1)
    notes = partition.concatenate(saved_note(out)) if options.resume else []
    job = make_job(options, out, partition, threads, notes[0] if notes else None)
    if not options.resume:
        require_rounds(job.plan, flag)
    partition.gather(None)  # Nothing is touched until every rank has found its input good.
    with folder.claimed(out, options, partition.rank):
        return _finish(*_begin(job), show, (run_id, began))


def _begin(job: Job) -> tuple[Job, Checkpoint]:
    """Make the folder this run's. Return the job, with the state to go on from."""
    options, partition, start = job.options, job.plan.partition, Checkpoint()
    if options.resume:
        job, start = resume(job)
        plan = job.plan
        require_rounds(plan, flag)
        # A run that is given more epochs keeps a rate of gossip that they would not choose.
        every = plan.settings.gossip_every
        options = replace(options, epochs=plan.epochs, gossip_every=every, tol=plan.request.tol)
        if start.step:  # The default follows the processes, which may be others now.
            options = replace(options, nodes=partition.node_count)
    # On a shared disk, all ranks look before any removes, and all remove before any writes.
    partition.gather(None)
    folder.clear(job.folder, everything=options.overwrite)
    partition.gather(None)
    folder.write_config(job.folder, options)
    return job, start


def _finish(
    job: Job, start: Checkpoint, show: Show, origin: tuple[str, float]
) -> dict[str, Any] | None:
    run_id, began = origin
    interrupts, partition = Interrupts(), job.plan.partition
    try:
        with handling(interrupts):
            sent_before = partition.bytes_sent
            if job.options.lam == "auto" and job.lam_path is None:
                path = search_lam(job, interrupts, show)
                job = replace(job, plan=with_lam(job.plan, path.chosen), lam_path=path)
            path_bytes = partition.bytes_sent - sent_before
            # Only now, so that every checkpoint holds its λ.
            coordinator = Coordinator(job, start, show, interrupts)
            coordinator.polish_bytes += path_bytes
            with closing(coordinator.curves):
                show(start.step, coordinator.steps)
                engine, polish = _run_engine(job, coordinator, start), None
                if job.plan.request.tol is not None:
                    saved = {} if start.weights_only else start.polish
                    polish = run_polish(coordinator, engine.averages(), saved, start.iterations)
                collected = summary.collect(job, engine, polish, coordinator, run_id)
                times = {"seconds": time.time() - began, "training_seconds": coordinator.seconds}
                return summary.write(job, collected, times | {"run_id": run_id})
    except (Interrupted, PeerLostError, OSError) as error:
        error.add_note(f"To go on from the last checkpoint in {job.folder}, add --resume.")
        raise


def _run_engine(job: Job, coordinator: Coordinator, start: Checkpoint) -> Trained:
    job.allow_losses()
    if coordinator.rejoined:  # Gossip's state was lost with a host, so all nodes hold one model.
        model = start.polish["best"].reshape(job.plan.problem.outputs, -1)
        nodes = len(job.plan.partition.nodes)
        return _Finished(start.step, np.broadcast_to(model, (nodes, *model.shape)))
    if job.options.engine == "lightning":
        from .lightning_engine import LightningEngine, saved_averages

        if start.step == coordinator.steps:
            return _Finished(start.step, saved_averages(start.gossip))
        plugin = LightningEngine(job, coordinator, start.step, start.gossip)
        plugin.fit()
        return plugin
    engine = run_gossip(coordinator, start.step, start.gossip)
    coordinator.end_gossip(engine)  # It may have had no step left to take.
    return engine


@dataclass
class _Finished:
    """Stands in for an engine that has no step left to take."""

    done: int
    models: Floats
    bytes_sent = 0

    def averages(self) -> Floats:
        return self.models
