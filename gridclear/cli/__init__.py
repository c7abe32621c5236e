"""The command line."""

import atexit
import gc
import io
import os
import signal
import sys

from gridclear.cli.commands import app

OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # An exception, unlike the default for this signal, lets a half-written folder be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # The libraries make half a million lasting objects, which the collector would search over and over, and at exit.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    # Our matrices are too small to share out. OpenBLAS's threads only wait for each other, and long if a core is busy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(prog_name="gridclear")
