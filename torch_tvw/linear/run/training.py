"""One process's way through a run, from the files to the output folder."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from ... import __version__
from ...errors import PeerLostError
from ...gossip.crew import Crew
from ...interrupts import Interrupted, handling
from ...parcels import Arrays
from ...topology import Topology
from ..compiled import CompiledEngine
from ..threads import available_threads
from . import folder, results
from .checkpoints import Checkpoints
from .options import TrainOptions
from .overseer import Engine, Job, Overseer
from .plan import make_plan

if TYPE_CHECKING:
    from ...gossip.meeting import Meeting

Show = Callable[[int, int], None]


def train(
    options: TrainOptions, topology: Topology, meeting: "Meeting | None", show: Show, began: float
) -> dict[str, Any] | None:
    """Train, calling `show(done, steps)` on the way. Return the summary if this rank wrote it."""
    if meeting is not None:
        facts = {"the version of torch-tvw": __version__, **options.shared()}
        meeting.agree(facts | {"the nodes": topology._size, "the graph": topology._fingerprint})
    crew = Crew(topology, meeting)
    try:
        # NumPy's threads would spin on the cores that the kernels need.
        with threadpool_limits(1, "blas"):
            return _train(options, crew, show, began)
    except Interrupted:
        crew.leave(f"Rank {crew.rank} was interrupted.")
        raise
    except Exception as error:
        crew.leave(f"Rank {crew.rank} failed: {error}")
        raise
    finally:
        crew.leave()


def _train(options: TrainOptions, crew: Crew, show: Show, began: float) -> dict[str, Any] | None:
    proposal = [options.out or folder.default_folder(options), os.urandom(8).hex()]
    first_out, run_id = crew.gather(proposal)[0].note
    out = Path(options.out or first_out)
    folder.require_usable(out, options)
    if options.engine == "lightning":
        from .lightning_trainer import require_accelerator

        require_accelerator(options.accelerator)
    threads = max(available_threads() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 1)
    plan = make_plan(options, crew, threads)
    crew.gather(None)  # Nothing is touched until every rank has found its input good.
    with folder.claimed(out, options, crew.rank):
        job, done, arrays = _begin(Job(options, crew, out, plan, threads))
        return _finish(job, done, arrays, show, (run_id, began))


def _begin(job: Job) -> tuple[Job, int, Arrays]:
    """Make the folder this run's. Return the job, with the step and the state to go on from."""
    options, crew, plan, done = job.options, job.crew, job.plan, 0
    arrays: Arrays = {}
    checkpoints = Checkpoints(job.folder, options, crew)
    if options.resume:
        plan, done, arrays = checkpoints.resume(plan)
        # A run that is given more epochs keeps a rate of gossip that they would not choose.
        options = replace(options, epochs=plan.epochs, gossip_every=plan.settings.gossip_every)
    # On a shared disk, all ranks look before any removes, and all remove before any writes.
    crew.gather(None)
    folder.clear(job.folder, everything=options.overwrite)
    crew.gather(None)
    folder.write_config(job.folder, options)
    checkpoints.write(plan, done, arrays)
    return replace(job, plan=plan), done, arrays


def _finish(
    job: Job, done: int, arrays: Arrays, show: Show, origin: tuple[str, float]
) -> dict[str, Any] | None:
    run_id, began = origin
    overseer = Overseer(job, done, show)
    try:
        show(done, overseer.steps)
        with handling(overseer.interrupts):
            engine = _run_engine(job, overseer, done, arrays)
            collected = results.collect(job, engine, overseer)
            times = {"seconds": time.time() - began, "training_seconds": overseer.seconds}
            return results.write(job, collected, times | {"run_id": run_id})
    except (Interrupted, PeerLostError, OSError) as error:
        error.add_note(f"To go on from the last checkpoint in {job.folder}, add --resume.")
        raise
    finally:
        overseer.curves.close()


def _run_engine(job: Job, overseer: Overseer, done: int, arrays: Arrays) -> Engine:
    if job.options.engine == "lightning":
        from .lightning_engine import LightningEngine

        plugin = LightningEngine(job, overseer, done, arrays)
        plugin.fit()
        return plugin
    crew, plan = job.crew, job.plan
    if crew.links is not None:
        crew.links.tolerant = job.options.on_peer_loss == "continue"
    rule = plan.settings.rule(plan.problem, crew.topology)
    engine = CompiledEngine(plan.problem, rule, crew, plan.shards, job.threads)
    if done:
        engine.load(done, arrays)
    while engine.done < overseer.steps:
        engine.run(overseer.next_stop)
        if overseer.visit(engine):
            engine.regroup([node for rank in overseer.members for node in crew.nodes_of(rank)])
    return engine
