"""A local Dask worker, as `python -m gridclear.commands.sweep.worker ADDRESS`. It ends with its standard input."""

import asyncio
import gc
import os
import sys
import tempfile
import threading

import dask
from distributed import Worker

from gridclear.commands.sweep.local_cluster import LOOPBACK, SETTINGS

# By default the libraries are searched for cycles again and again as they load, for a fifth of the start-up.
OBJECTS_BETWEEN_COLLECTIONS = 20_000


def _end_with_parent() -> None:
    """The pipe closes however the parent ends, so that even a kill leaves no worker behind."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


async def _serve(address: str) -> None:
    worker = Worker(
        address,
        host=LOOPBACK,
        nthreads=1,
        memory_limit=0,
        dashboard=False,
        dashboard_address=f"{LOOPBACK}:0",
        local_directory=tempfile.gettempdir(),
    )
    async with worker:
        await worker.finished()


if __name__ == "__main__":
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with dask.config.set(SETTINGS):
        asyncio.run(_serve(sys.argv[1]))
