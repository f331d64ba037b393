"""A full disk is named as the cause, and the file that was being unpacked is not blamed."""

import errno
import io
import os

import numpy as np
import pandas as pd
import pytest

from tests.data.files import npz, write, zipped
from torch_tvw._support.allocator import Allocator, DiskError
from torch_tvw.data.loading import load_training
from torch_tvw.data.options import ReadOptions, Recipe
from torch_tvw.data.readers import streams


def full(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def load(folder, content):
    allocator = Allocator(1 << 20, str(folder))
    with pytest.raises(DiskError, match="No space left") as caught:
        load_training([write(folder, content)], ReadOptions(), Recipe(), allocator=allocator)
    assert caught.value.filename == str(folder)


@pytest.mark.parametrize("pack", [bytes, lambda content: zipped({"a.npz": content})])
def test_a_large_array_finds_no_room(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    load(tmp_path, pack(npz(np.savez_compressed, X=np.zeros((2, 1 << 20)), y=[0, 1])))


def test_the_last_bytes_of_an_unpacked_file_find_no_room(tmp_path, monkeypatch):
    class FullDisk(io.BytesIO):
        write = full

    monkeypatch.setattr(
        streams, "SpooledTemporaryFile", lambda *_, **__: io.BufferedRandom(FullDisk())
    )
    load(tmp_path, zipped({"a.parquet": pd.DataFrame({"x": [1, 2], "y": [0, 1]}).to_parquet()}))
