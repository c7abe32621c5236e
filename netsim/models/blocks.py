"""Many power flows in blocks that are small enough to stay in a core's cache."""

from collections.abc import Callable

import numpy as np

from netsim.cores import in_parallel
from netsim.physics import Physics
from netsim.progress import Meter

BLOCK_CELLS = 100_000


def in_blocks(
    physics: Physics, count: int, work: Callable[[slice], tuple[np.ndarray, ...]], cells: int | None = None
) -> list[np.ndarray]:
    """Call `work` on slices of `count` rows, and join each of the arrays that it returns.

    A row works on so many `cells`, by default those of one search.
    """
    step = max(1, BLOCK_CELLS // (cells or physics.cells_per_search))
    blocks = [slice(start, start + step) for start in range(0, max(count, 1), step)]
    found = (in_parallel if physics.is_thread_safe else map)(work, blocks)
    counted = Meter(len(blocks), "batches of power flows solved").counting(found)
    return [np.concatenate(parts) for parts in zip(*counted, strict=True)]
