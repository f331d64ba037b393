"""One process's way through a run, from the files to the output folder."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from .. import __version__
from .._support.payloads import Arrays
from .._support.signals import Interrupted, handling
from ..distributed.partition import Partition
from ..errors import PeerLostError
from ..linear.fit import gossip
from ..linear.kernels.threads import available_threads
from ..topology.graph import Topology, fingerprint, node_count
from . import folder, summary
from .checkpoints import Checkpoints
from .coordinator import Coordinator, Engine
from .job import Job, make_job
from .options import TrainOptions

if TYPE_CHECKING:
    from ..distributed.rendezvous import Rendezvous

Show = Callable[[int, int], None]


def train(
    options: TrainOptions,
    topology: Topology,
    rendezvous: "Rendezvous | None",
    show: Show,
    began: float,
) -> dict[str, Any] | None:
    """Train, calling `show(done, steps)` on the way. Return the summary if this rank wrote it."""
    if rendezvous is not None:
        facts = {"the version of torch-tvw": __version__, **options.shared()}
        rendezvous.agree(
            facts | {"the nodes": node_count(topology), "the graph": fingerprint(topology)}
        )
    partition = Partition(topology, rendezvous)
    try:
        # NumPy's threads would spin on the cores that the kernels need.
        with threadpool_limits(1, "blas"):
            return _train(options, partition, show, began)
    except Interrupted:
        partition.leave(f"Rank {partition.rank} was interrupted.")
        raise
    except Exception as error:
        partition.leave(f"Rank {partition.rank} failed: {error}")
        raise
    finally:
        partition.leave()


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
    threads = max(available_threads() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 1)
    job = make_job(options, out, partition, threads)
    partition.gather(None)  # Nothing is touched until every rank has found its input good.
    with folder.claimed(out, options, partition.rank):
        job, done, arrays = _begin(job)
        return _finish(job, done, arrays, show, (run_id, began))


def _begin(job: Job) -> tuple[Job, int, Arrays]:
    """Make the folder this run's. Return the job, with the step and the state to go on from."""
    options, partition, plan, done = job.options, job.plan.partition, job.plan, 0
    arrays: Arrays = {}
    if options.resume:
        plan, done, arrays = Checkpoints(job).resume()
        # A run that is given more epochs keeps a rate of gossip that they would not choose.
        options = replace(options, epochs=plan.epochs, gossip_every=plan.settings.gossip_every)
    # On a shared disk, all ranks look before any removes, and all remove before any writes.
    partition.gather(None)
    folder.clear(job.folder, everything=options.overwrite)
    partition.gather(None)
    folder.write_config(job.folder, options)
    job = replace(job, plan=plan)
    Checkpoints(job).write(done, arrays)
    return job, done, arrays


def _finish(
    job: Job, done: int, arrays: Arrays, show: Show, origin: tuple[str, float]
) -> dict[str, Any] | None:
    run_id, began = origin
    coordinator = Coordinator(job, done, show)
    try:
        show(done, coordinator.steps)
        with handling(coordinator.interrupts):
            engine = _run_engine(job, coordinator, done, arrays)
            collected = summary.collect(job, engine, coordinator)
            times = {"seconds": time.time() - began, "training_seconds": coordinator.seconds}
            return summary.write(job, collected, times | {"run_id": run_id})
    except (Interrupted, PeerLostError, OSError) as error:
        error.add_note(f"To go on from the last checkpoint in {job.folder}, add --resume.")
        raise
    finally:
        coordinator.curves.close()


def _run_engine(job: Job, coordinator: Coordinator, done: int, arrays: Arrays) -> Engine:
    if job.options.engine == "lightning":
        from .lightning_engine import LightningEngine

        plugin = LightningEngine(job, coordinator, done, arrays)
        plugin.fit()
        return plugin
    if links := job.plan.partition.links:
        links.tolerant = job.options.on_peer_loss == "continue"
    return gossip(job.plan, coordinator, done, arrays)
