"""The hosting capacity of every bus of feeder141, against a bisection in plain pandapower."""

import copy
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp

import gridclear
from benchmarks.figures import Figure, show
from cases.feeders import load_feeder

BAND = (0.9, 1.05)
# The bisection is timed on one bus in so many, and scaled to all.
EVERY = 10


def bisected(is_safe: Callable[[float], bool], precision: float = 1e-3, start_mw: float = 1.0) -> float:
    """Double the power until it is unsafe, and then halve the bracket. Below a watt there is no room."""
    low, high = 0.0, start_mw
    while is_safe(high):
        low, high = high, 2 * high
    while high - low > max(precision * high, 1e-6):
        middle = (low + high) / 2
        low, high = (middle, high) if is_safe(middle) else (low, middle)
    return low


def in_pandapower(net: Any, buses: list[int], band: tuple[float, float], precision: float = 1e-3) -> np.ndarray:
    """Return buses by export and import. A limit that the feeder breaks by itself may become no worse."""
    net = copy.deepcopy(net)
    plant = pp.create_sgen(net, buses[0], 0.0)

    def excess() -> np.ndarray:
        pp.runpp(net, numba=False)
        loading = np.r_[net.res_line.loading_percent, net.res_trafo.loading_percent]
        return np.nan_to_num(np.r_[band[0] - net.res_bus.vm_pu, net.res_bus.vm_pu - band[1], loading / 100 - 1])

    def is_safe(bus: int, direction: int, mw: float) -> bool:
        net.sgen.loc[plant, ["bus", "p_mw"]] = bus, direction * mw
        try:
            return bool((excess() <= allowed).all())
        except pp.LoadflowNotConverged:
            return False

    allowed = np.maximum(excess(), 0) + 1e-8
    return np.array([[bisected(partial(is_safe, bus, way), precision) for way in (1, -1)] for bus in buses])


def measure() -> list[Figure]:
    """Both are in CPU time, with the libraries loaded. Ours is the whole command, and the mean of three runs."""
    work = partial(gridclear.hosting, "feeder141", v_min=BAND[0], v_max=BAND[1])
    ours = work().hosting.set_index("bus")[["export_mw", "import_mw"]].iloc[1:]
    start = time.process_time()
    for _ in range(3):
        work()
    seconds = (time.process_time() - start) / 3

    net, some = load_feeder("feeder141").net, ours.iloc[EVERY // 2 :: EVERY]
    start = time.process_time()
    theirs = in_pandapower(net, list(some.index), BAND)
    reference = (time.process_time() - start) * len(ours) / len(some)
    gap = 100 * np.abs(some.to_numpy() / theirs - 1).max()
    return [
        Figure("hosting, every bus of feeder141 (s)", seconds),
        Figure(f"bisection in pandapower to 0.1 %, scaled from {len(some)} buses (s)", reference),
        Figure("hosting, speed over that bisection (times)", reference / seconds, ">= 50", reference >= 50 * seconds),
        Figure("hosting, largest gap from that bisection (%)", gap, "<= 0.5", gap <= 0.5),
    ]


if __name__ == "__main__":
    show(measure())
