"""Runs between hosts that share neither a network stack nor a folder."""

import os
import socket
import time
from contextlib import ExitStack

import pytest
import torch
from pytorch_lightning import Trainer

from tests.cli.runs import (
    LIMIT,
    finish,
    job_variables,
    make_rows,
    model_bytes,
    started,
    tvw,
    wait_for_training,
    write_csv,
)
from tests.hosts import hosts_for_test
from torch_tvw.lightning import GossipStrategy, LinearModel, TimeWeightedAveraging


@pytest.fixture
def hosts(request):
    with hosts_for_test(3, ipv6=getattr(request, "param", "") == "ipv6") as made:
        yield made


@pytest.fixture
def disks(tmp_path):
    """A folder for each host, with that host's shard alone."""
    for host in range(3):
        (tmp_path / str(host)).mkdir()
        for folder in (tmp_path, tmp_path / str(host)):
            write_csv(folder / f"rows-{host}.csv", *make_rows(200 + 50 * host, seed=host))
    return [tmp_path / str(host) for host in range(3)]


def on_hosts(stack, hosts, disks, words, variables):
    return [
        stack.enter_context(
            started(*words(host), python=(), prefix=hosts.prefix(host), cwd=disks[host], env=env)
        )
        for host, env in enumerate(variables)
    ]


def test_under_torchrun_each_host_ends_with_the_model(hosts, disks, tmp_path):
    train = ["--nodes", 2, "--epochs", 20, "--out"]
    torchrun = "-m torch.distributed.run --nnodes 2 --redirects 2 --log-dir logs --master-addr"

    def words(host):
        job = [*torchrun.split(), hosts.addresses[0], "--node-rank", host]
        return [*job, "-m", "torch_tvw", "train", "rows-{node}.csv", *train, "out"]

    with ExitStack() as stack:
        agents = on_hosts(stack, hosts, disks, words, [{}, {}])
        said = [agent.communicate(timeout=LIMIT)[1] for agent in agents]
    assert tvw("train", tmp_path / "rows-{node}.csv", *train, tmp_path / "alone").status == 0
    for agent, err, disk in zip(agents, said, disks, strict=False):
        # The rank's own errors, as torchrun logs one of its own if the other agent leaves first.
        (log,) = (path.read_text() for path in disk.glob("logs/**/stderr.log"))
        assert (agent.returncode, "Traceback" in log) == (0, False), err + log
        assert model_bytes(disk / "out") == model_bytes(tmp_path / "alone")


def test_a_partition_ends_every_rank_within_the_timeout(hosts, disks):
    words = "-m torch_tvw train rows-{node}.csv --nodes 3 --out out --epochs 100000000"
    words += " --gossip-every 100 --timeout 10"
    variables = job_variables(3, hosts.addresses[0])
    assert tvw("train", disks[0] / "rows-0.csv", "--out", disks[0] / "warm").status == 0
    with ExitStack() as stack:
        ranks = on_hosts(stack, hosts, disks, lambda _: words.split(), variables)
        wait_for_training(*(disk / "out" for disk in disks))
        time.sleep(1)
        hosts.cut_off(1)
        first, lonely, last = (finish(each) for each in ranks)
    assert first.status == lonely.status == last.status == 1
    assert "lost its neighbour, rank 1" in first.err
    assert "lost its neighbour, rank 1" in last.err
    assert "silent for 10 s" in lonely.err


SHORT_RUN = ["--nodes", 3, "--epochs", 1, "--gossip-every", 1, "--timeout", 30]


def train_on_host(rank, hosts, disks):
    """Ranks 0 and 1 share the first host. No variable names an interface."""
    host = max(rank - 1, 0)
    hosts.enter(host, disks[host] / "hosts")
    del os.environ["GLOO_SOCKET_IFNAME"], os.environ["TORCHELASTIC_USE_AGENT_STORE"]
    jobs = {"name": ("first", "compiled"), "address": (hosts.addresses[0], "compiled")}
    jobs["plugin"] = "first", "lightning"
    for port, (out, (master, engine)) in enumerate(jobs.items(), start=29500):
        os.environ.update(MASTER_ADDR=master, MASTER_PORT=str(port))
        words = [*SHORT_RUN, "--engine", engine, "--out", disks[host] / out]
        result = tvw("train", disks[0] / "rows-0.csv", *words)
        assert result.status == 0, result.err


@pytest.mark.parametrize("hosts", ["ipv4", "ipv6"], indirect=True)
def test_both_engines_find_the_interface_between_the_hosts(ranks, hosts, disks, tmp_path):
    # As Debian writes them: each host's own name is 127.0.1.1 there.
    own = f"127.0.0.1 localhost\n127.0.1.1 {socket.gethostname()}"
    (disks[0] / "hosts").write_text(f"{own} first\n")
    (disks[1] / "hosts").write_text(f"{own}\n{hosts.addresses[0]} first\n")
    assert tvw("train", disks[0] / "rows-0.csv", *SHORT_RUN, "--out", tmp_path / "a").status == 0
    ranks.run(3, train_on_host, hosts, disks, init=False)
    for out in ("name", "address"):
        assert model_bytes(disks[1] / out) == model_bytes(tmp_path / "a")
    assert model_bytes(disks[1] / "plugin") == model_bytes(disks[0] / "plugin")


def train_on_own_parts(rank, hosts, disks):
    hosts.enter(rank)
    del os.environ["GLOO_SOCKET_IFNAME"], os.environ["TORCHELASTIC_USE_AGENT_STORE"]
    os.environ.update(MASTER_ADDR=hosts.addresses[0], MASTER_PORT="29500")
    os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1", GROUP_RANK=str(rank))
    os.chdir(disks[rank])
    result = tvw("train", "parts", "--nodes", 3, "--timeout", 60, "--out", "out")
    assert result.status == 0, result.err


def test_a_host_never_reads_the_other_hosts_parts(ranks, hosts, disks, tmp_path):
    for folder in (tmp_path, *disks):
        (folder / "parts").mkdir()
    for part in range(6):
        name = f"parts/{part}.csv"
        content = write_csv(tmp_path / name, *make_rows(1000, seed=part)).read_bytes()
        for host, disk in enumerate(disks):
            (disk / name).write_bytes(content if part // 2 == host else b"?" * len(content))
    assert tvw("train", tmp_path / "parts", "--nodes", 3, "--out", tmp_path / "a").status == 0
    ranks.run(3, train_on_own_parts, hosts, disks, init=False)
    for disk in disks:
        assert model_bytes(disk / "out") == model_bytes(tmp_path / "a")


def fit_on_host(rank, hosts, variables):
    hosts.enter(rank)
    os.environ.update(variables[rank], NODE_RANK=str(rank), GLOO_SOCKET_IFNAME="eth0")
    model = LinearModel(1, loss="squared", lam=2.0)
    trainer = Trainer(
        accelerator="cpu", devices=1, num_nodes=2, strategy=GossipStrategy("ring"),
        callbacks=[TimeWeightedAveraging()], max_epochs=1, barebones=True,
    )  # fmt: skip
    trainer.fit(model, torch.utils.data.DataLoader([(torch.zeros(1), 1.0 + 2 * rank)] * 400))
    return model.linear.bias.item()


def test_a_lightning_script_with_num_nodes_gives_each_host_the_model(ranks, hosts):
    variables = job_variables(2, hosts.addresses[0])
    first, second = ranks.run(2, fit_on_host, hosts, variables, init=None)
    assert first == second == pytest.approx(1.0, abs=1e-3)  # minimizes ½Σ(d − b)² + b², d = 1, 3
