"""`python -m benchmarks DATA_FOLDER [NAME …]` runs the named benchmarks, or all."""

import subprocess
import sys

import psutil

NAMES = ("optima", "spark", "polish", "glm", "network_polish")
NAMES += ("fit", "sparse", "command", "step", "scaling", "network")
NAMES += ("sparse_step", "bandwidth", "mixing", "large", "clicks", "precondition", "sweep")

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(NAMES):
        raise SystemExit(f"usage: python -m benchmarks DATA_FOLDER [{' '.join(NAMES)}]")
    failed = []
    for name in sys.argv[2:] or NAMES:
        print(f"\n## {name}\n", flush=True)
        psutil.cpu_times_percent()
        # A process each, so that none inherits another's threads or caches.
        if subprocess.call([sys.executable, "-m", f"benchmarks.{name}", sys.argv[1]]):
            failed.append(name)
        stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
        print(f"The machine's host took back {stolen:.0f}% of the CPU time meanwhile.", flush=True)
    raise SystemExit(f"These failed: {' '.join(failed)}" if failed else 0)
