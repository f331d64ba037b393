"""One process's way through a run, from the files to the output folder."""

import os
import time
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from .._support.matrices import Floats
from .._support.payloads import Arrays
from .._support.signals import Interrupted, Interrupts, handling
from ..distributed.communicator import Purpose
from ..distributed.partition import Partition
from ..errors import PeerLostError
from ..kernels.compiler.threads import one_blas_thread
from ..solvers.cross_validation import choose_lam
from ..solvers.polish.likelihood import ColumnsError
from ..solvers.polish.solver import Polish
from ..solvers.solve import Callback, Engine, Gossip, polish_nodes
from ..topology.edge_list import topology_from
from ..topology.graph import Topology, fingerprint, node_count
from . import folder
from .callbacks import Progress, Show, Stopping, StoppingAtOnce, Votes
from .checkpoints import Checkpoint, Checkpointing, saved_metadata
from .curves import Curves
from .job import Job, make_job
from .options import TrainOptions, flag
from .resume import resume, saved_nodes
from .summary import summarize, write_results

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
    partition, interrupts = Partition(topology, rendezvous, private=options.private), Interrupts()
    with partition.communicator as communicator, one_blas_thread():
        proposal = [options.out or folder.default_folder(options), os.urandom(8).hex()]
        first_out, run_id = communicator.all_gather(proposal, Purpose.SETUP)[0]
        job = _read(options, Path(options.out or first_out), partition)
        with folder.claimed(job.folder, options, partition.rank):
            job, start = _begin(job)
            try:
                with handling(interrupts):
                    if options.lam == "auto" and job.lam_path is None:
                        job = _choose_lam(job, interrupts, show)
                    return _fit(job, start, interrupts, show, run_id, began)
            except ColumnsError as error:
                raise error.named(job.encoding.schema.feature_names()) from None
            except (Interrupted, PeerLostError, OSError) as error:
                error.add_note(f"To go on from the last checkpoint in {job.folder}, add --resume.")
                raise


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


def _read(options: TrainOptions, out: Path, partition: Partition) -> Job:
    """Return the job, once every rank has found its input good. Nothing is touched before."""
    communicator, saved = partition.communicator, None
    folder.require_usable(out, options)
    if options.engine == "lightning":
        from .lightning_engine import require_accelerator

        require_accelerator(options.accelerator)
    if options.resume:
        everyone = communicator.all_gather(saved_metadata(out), Purpose.CHECKPOINTS)
        saved = next(filter(None, everyone), None)
    communicator.stage = "while reading the data"
    job = make_job(options, out, partition, saved)
    if not options.resume:
        job.plan.require_rounds(flag)
    communicator.barrier(Purpose.SETUP)
    communicator.stage = "before the first step"
    return job


def _begin(job: Job) -> tuple[Job, Checkpoint]:
    """Make the folder this run's. Return the job, with the state to go on from."""
    options, start = job.options, Checkpoint()
    if options.resume:
        job, start = resume(job)
        job.plan.require_rounds(flag)
        # A run that is given more epochs keeps a rate of gossip that they would not choose.
        epochs, every, tol = job.plan.epochs, job.plan.settings.gossip_every, job.options.target_gap
        if epochs:
            options = replace(options, epochs=epochs, gossip_every=every)
        options, problem = replace(options, tol=tol), job.plan.problem
        if options.frees_bias(problem.loss, options.lam) != problem.penalty.free_bias:
            options = replace(options, penalize_bias=not problem.penalty.free_bias)
        if start.position:  # The default follows the processes, which may be others now.
            options = replace(options, nodes=job.plan.partition.node_count)
    # On a shared disk, all ranks look before any removes, and all remove before any writes.
    job.communicator.barrier(Purpose.SETUP)
    folder.clear(job.folder, everything=options.overwrite)
    job.communicator.barrier(Purpose.SETUP)
    folder.write_config(job.folder, options)
    return job, start


def _choose_lam(job: Job, interrupts: Interrupts, show: Show) -> Job:
    """Return the job at the λ that its folds choose. It comes first, so every checkpoint has it."""
    _tolerate_lost_ranks(job)
    job.communicator.stage = "while choosing λ"
    callbacks = [StoppingAtOnce(interrupts)]
    choose = partial(choose_lam, job.plan, callbacks, lambda fits, lam: show(fits, 0, lam=lam))
    path = job.communicator.retry(choose)
    job.communicator.stage = "before the first step"
    return replace(job, plan=job.plan.tuned_for(path.chosen), lam_path=path)


def _fit(
    job: Job, start: Checkpoint, interrupts: Interrupts, show: Show, run_id: str, began: float
) -> dict[str, Any] | None:
    """Gossip, polish, and write the results."""
    # In this start or an earlier one.
    rejoined = start.weights_only or bool(start.step and not start.gossip)
    with closing(Curves(job, start.position)) as curves:
        votes = Votes(job, start.step, interrupts, curves.flush)
        checkpointing, progress = Checkpointing(job, start, votes, curves), Progress(job, show)
        callbacks = [progress, curves, votes, checkpointing, Stopping(job, votes)]
        _tolerate_lost_ranks(job)
        engine: Engine
        lost_at: dict[int, int] = {}
        if rejoined or not job.plan.epochs:
            engine = _without_gossip(job, start)
        else:
            gossip = Gossip(job.plan, callbacks, start.step)
            show(start.step, gossip.steps)
            engine, lost_at = _gossip(job, gossip, start, interrupts), gossip.lost_at
        for callback in callbacks:
            callback.on_gossip_end(engine)
        polish = _polish(job, engine, start, callbacks) if job.options.target_gap else None
        job.communicator.stage = "after the last step"
        trained, summary = summarize(job, engine, polish, lost_at, run_id)
        times = {"seconds": time.time() - began, "training_seconds": progress.seconds}
        return write_results(job, trained, summary | {"rejoined": rejoined} | times)


def _tolerate_lost_ranks(job: Job) -> None:
    """From now on, go on without a lost rank, if the user has asked for that."""
    if links := job.communicator.links:
        links.tolerant = job.options.on_peer_loss == "continue"


def _gossip(job: Job, gossip: Gossip, start: Checkpoint, interrupts: Interrupts) -> Engine:
    if job.options.engine == "compiled":
        return gossip.run(start.step, start.gossip)
    from .lightning_engine import LightningEngine, saved_averages

    if start.step == gossip.steps:
        return _Finished(start.step, saved_averages(start.gossip), start.gossip)
    plugin = LightningEngine(job, gossip, interrupts, start.step, start.gossip)
    plugin.fit()
    return plugin


def _without_gossip(job: Job, start: Checkpoint) -> Engine:
    """All nodes hold the polish's best model, or zeros, if gossip's state is lost or never was."""
    model = start.polish["best"].reshape(job.plan.problem.shape) if start.polish else 0.0
    shape = len(job.plan.partition.nodes), *job.plan.problem.shape
    return _Finished(start.step, np.broadcast_to(model, shape), {})


def _polish(job: Job, engine: Engine, start: Checkpoint, callbacks: list[Callback]) -> Polish:
    job.communicator.stage, make_passes = "in the polish", None
    if job.options.engine == "lightning":
        from ..solvers.polish.torch_passes import TorchPasses
        from .lightning_engine import place_on_gpus

        if gpus := place_on_gpus(job).indices:
            make_passes = partial(TorchPasses.on_device, f"cuda:{gpus[job.communicator.rank]}")
    state = None if start.weights_only else start.polish
    return polish_nodes(
        job.plan, engine.averages(), callbacks,
        state=state, iterations=start.iterations, make_passes=make_passes,
    )  # fmt: skip


@dataclass
class _Finished:
    """Stands in for an engine that has no step left to take."""

    done: int
    models: Floats
    state: Arrays
    bytes_sent: int = 0

    def averages(self) -> Floats:
        return self.models

    def errors(self) -> Floats:
        return np.zeros(len(self.models))

    def state_dict(self) -> Arrays:
        return self.state
