"""A Trainer for processes that `tvw train` or a launcher has already started."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment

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
    with _quiet_lightning():
        trainer = _trainer(job, strategy, callbacks)
        with _process_group(job, strategy.root_device):
            yield trainer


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


def _trainer(job: Job, strategy: GossipStrategy, callbacks: list[Any]) -> Trainer:
    gpus = 0 if job.options.accelerator == "cpu" else torch.cuda.device_count()
    return Trainer(
        accelerator="cuda" if gpus else "cpu",
        devices=[int(os.environ.get("LOCAL_RANK", 0)) % gpus] if gpus else 1,
        num_nodes=job.plan.partition.size,
        strategy=strategy,
        callbacks=callbacks,
        precision="64-true",
        max_epochs=1,
        barebones=True,
    )


@contextmanager
def _process_group(job: Job, device: torch.device) -> Iterator[None]:
    rendezvous = job.plan.partition.rendezvous
    if rendezvous is None or rendezvous.local:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    # NCCL refuses two ranks on one GPU.
    crowded = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > torch.cuda.device_count()
    job.plan.partition.gather(None)  # Unlike torch's own start-up, this names a rank that has died.
    try:
        dist.init_process_group(
            "gloo" if device.type == "cpu" or crowded else "nccl",
            store=dist.PrefixStore("lightning", rendezvous.store)
            if rendezvous
            else dist.HashStore(),
            rank=job.plan.partition.rank,
            world_size=job.plan.partition.size,
            timeout=timedelta(seconds=job.options.timeout),
        )
    except RuntimeError as error:
        job.plan.partition.gather(None)
        raise PeerLostError(
            f"Rank {job.plan.partition.rank} could not join Lightning's process group. Set "
            "GLOO_SOCKET_IFNAME to the interface between the hosts. "
            f"torch said: {str(error).splitlines()[0]}"
        ) from None
    try:
        yield
    finally:
        dist.destroy_process_group()


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and tips, which are for a script's author."""
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)
