"""news20's 1.24 million weights to a gap of 1e-2, on 4 hosts whose links carry 100 Mbit/s.

    python -m benchmarks.bandwidth DATA_FOLDER

It needs root, and a kernel with the token bucket filter of `tc`.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
import torch.distributed as dist
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

from benchmarks.network import HOSTS, on_hosts
from benchmarks.timing import report
from tests.hosts import Hosts
from torch_tvw import TVW, GossipHook, TimeWeightedAverage, Topology

LAM, CLASSES, OPTIMUM, GAP, RATE = 1e-4, 20, 0.0, 1e-2, "100mbit"
DDP = {"batch": 3983, "lr": 100.0, "momentum": 0.5, "exchanges": 10}
GOSSIP = {"batch": 64, "max_lr": 30.0, "period": 30, "exchanges": 10}
PLANS: dict[str, dict[str, Any]] = {
    "plugin, int8": GOSSIP | {"compression": "int8"},
    "plugin": GOSSIP | {"compression": None},
    "DDP, fp16_compress_hook": DDP | {"halve": True},
    "DDP": DDP | {"halve": False},
}
