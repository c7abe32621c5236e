"""Run every benchmark, or those named, each in a fresh process with one thread."""

import os
import subprocess
import sys
from pathlib import Path

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def main(wanted: list[str]) -> int:
    here = Path(__file__)
    names = [path.stem for path in sorted(here.parent.glob("[a-z]*.py")) if "\ndef measure(" in path.read_text("utf-8")]
    if unknown := set(wanted) - set(names):
        sys.exit(f"there is no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    failed = False
    for name in wanted or names:
        print(f"\n== {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        failed |= subprocess.run(command, cwd=here.parent.parent, env=os.environ | ONE_THREAD).returncode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
