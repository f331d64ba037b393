"""A Trainer for processes that `tvw train` or a launcher has already started."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from ipaddress import ip_address
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment

from ..distributed.gpus import deal_gpus, visible_gpus
from ..distributed.process_groups import end_group, start_default_group
from ..distributed.rendezvous import Rendezvous
from ..errors import InputError, PeerLostError
from ..lightning import GossipStrategy
from .job import Job


def require_accelerator(name: str) -> None:
    """Refuse a GPU that isn't there."""
    if name not in ("cpu", "auto") and not torch.cuda.device_count():
        raise InputError("torch finds no CUDA GPU on this machine. Leave out --accelerator.")


@contextmanager
def gossip_trainer(job: Job, callbacks: list[Any]) -> Iterator[Trainer]:
    """Yield a Trainer for this process's node, inside a process group of all of them."""
    settings = job.plan.settings
    strategy = GossipStrategy(
        job.plan.partition.topology,
        mode=settings.mode,
        gossip_every=settings.gossip_every,
        correct_drift=settings.correct_drift,
        timeout=timedelta(seconds=job.options.timeout),
        cluster_environment=_Launched(job.plan.partition.rank),
    )
    torch.set_num_threads(job.plan.request.threads)
    gpus = [] if job.options.accelerator == "cpu" else visible_gpus()
    # Unlike torch's own start-up, which follows, this names a rank that has died.
    placement = deal_gpus(job.plan.partition.concatenate([gpus]))
    with _quiet_lightning(), _process_group(job, placement.nccl):
        yield Trainer(
            accelerator="cuda" if placement.indices else "cpu",
            devices=[placement.indices[job.plan.partition.rank]] if placement.indices else 1,
            num_nodes=job.plan.partition.size,
            strategy=strategy,
            callbacks=callbacks,
            precision="64-true",
            max_epochs=1,
            barebones=True,
        )


class _Launched(LightningEnvironment):
    """The processes are running already, and each counts as a host with one device."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def node_rank(self) -> int:
        return self._rank

    def local_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """Keep WORLD_SIZE, or the next run in this process would launch ranks of its own."""


@contextmanager
def _process_group(job: Job, nccl: bool) -> Iterator[None]:
    partition = job.plan.partition
    rendezvous = partition.rendezvous or Rendezvous.alone(timedelta(seconds=job.options.timeout))
    # NCCL prefers any interface to loopback. Those who launch a job may name their own.
    if nccl and rendezvous.local:
        os.environ["NCCL_SOCKET_IFNAME"] = "=lo"
    elif nccl and ip_address(rendezvous.address).is_loopback:
        os.environ.setdefault("NCCL_SOCKET_IFNAME", "=lo")
    try:
        start_default_group(rendezvous, nccl=nccl)
    except PeerLostError:
        partition.gather(None)  # If a rank has died, that is the better explanation.
        raise
    try:
        yield
    except BaseException:
        end_group(None, after_fault=True)
        raise
    end_group(None, after_fault=False)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and tips, which are for a script's author."""
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)
