import errno
import os
import stat

import pytest

from torch_tvw._support.files import write_atomically


def test_the_file_is_synced_before_its_rename_and_the_folder_after(tmp_path, monkeypatch):
    path, seen = tmp_path / "model", []
    monkeypatch.setattr(os, "fsync", lambda fd: seen.append((os.fstat(fd).st_ino, path.exists())))
    write_atomically(path, "weights")
    assert seen == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_folder_that_cannot_be_synced_is_no_error_but_a_failing_disk_is(tmp_path, monkeypatch):
    codes = [errno.EINVAL, errno.EIO]

    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(codes.pop(0), "refused")

    monkeypatch.setattr(os, "fsync", sync)
    write_atomically(tmp_path / "model", "weights")
    assert (tmp_path / "model").read_text() == "weights"
    with pytest.raises(OSError, match=r"refused.*model"):
        write_atomically(tmp_path / "model", "others")
