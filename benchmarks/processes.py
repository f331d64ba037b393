"""The time and the memory of a whole command, as Linux tells them."""

import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_LIMIT_SECONDS = 1800


class Usage(NamedTuple):
    """The peaks, in bytes, are those of the command's largest process."""

    seconds: float
    resident: int  # With the libraries, and the pages of mapped files.
    own: int  # What the kernel could not drop.

    def __str__(self) -> str:
        sizes = f"{self.resident / 1e6:,.0f} MB resident, {self.own / 1e6:,.0f} MB its own"
        return f"{self.seconds:.1f} s, {sizes}"


def measure(*words: object) -> Usage:
    """Run Python with these arguments."""
    start, peaks = time.perf_counter(), {"VmHWM": 0, "RssAnon": 0}
    process = psutil.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL)
    family, looks = [process], 0
    while process.poll() is None:
        if time.perf_counter() - start > _LIMIT_SECONDS:
            process.terminate()
            raise TimeoutError(words)
        with suppress(psutil.Error, OSError):
            if (looks := looks + 1) % 25 == 0:
                family = [process, *process.children(recursive=True)]
            for member in family:
                status = Path(f"/proc/{member.pid}/status").read_text()
                for name, size in re.findall(r"(VmHWM|RssAnon):\s+(\d+)", status):
                    peaks[name] = max(peaks[name], int(size) * 1024)
        time.sleep(0.01)
    assert process.returncode == 0, words
    return Usage(time.perf_counter() - start, *peaks.values())


def tvw(*words: object) -> Usage:
    """Run the command."""
    return measure("-m", "torch_tvw", *words)
