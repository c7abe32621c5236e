"""Following batteries through given outputs, with no solver."""

import numpy as np

from markets.devices.battery import Batteries


def gain_mwh(batteries: Batteries, output_mw: np.ndarray, step_hours: float) -> np.ndarray:
    return np.asarray(-step_hours * output_mw * np.where(output_mw > 0, 1 / batteries.efficiency, batteries.efficiency))


def output_for(batteries: Batteries, gained_mwh: np.ndarray, step_hours: float) -> np.ndarray:
    return np.asarray(
        -gained_mwh / step_hours * np.where(gained_mwh < 0, batteries.efficiency, 1 / batteries.efficiency)
    )


def stored_mwh(batteries: Batteries, output_mw: np.ndarray, step_hours: float) -> np.ndarray:
    """Intervals by sites, at the end of each interval, whether or not that fits into the battery."""
    return batteries.start_share * batteries.energy_mwh + gain_mwh(batteries, output_mw, step_hours).cumsum(axis=0)


def reachable_end_mwh(batteries: Batteries, step_hours: float, low_mw: np.ndarray, high_mw: np.ndarray) -> np.ndarray:
    """The charge nearest to `end_share` that outputs within these bounds can leave."""
    size_mwh = batteries.energy_mwh
    emptiest = fullest = batteries.start_share * size_mwh
    for least, most in zip(*_gains(batteries, step_hours, low_mw, high_mw), strict=True):
        emptiest, fullest = np.clip(emptiest + least, 0, size_mwh), np.clip(fullest + most, 0, size_mwh)
    return np.asarray(np.clip(batteries.end_share * size_mwh, emptiest, fullest))


def steer(
    batteries: Batteries, step_hours: float, wanted_mw: np.ndarray, low_mw: np.ndarray, high_mw: np.ndarray
) -> np.ndarray:
    """Outputs that follow `wanted_mw`, and leave it only as late as the bounds and the final charge allow.

    They always keep the batteries' own limits. They keep the bounds if any outputs can.
    """
    size_mwh, (least, most) = batteries.energy_mwh, _gains(batteries, step_hours, low_mw, high_mw)
    floor, ceiling = np.empty((2, *wanted_mw.shape))
    floor[-1] = ceiling[-1] = reachable_end_mwh(batteries, step_hours, low_mw, high_mw)
    for interval in range(len(wanted_mw) - 1, 0, -1):
        floor[interval - 1] = np.clip(floor[interval] - most[interval], 0, size_mwh)
        ceiling[interval - 1] = np.clip(ceiling[interval] - least[interval], 0, size_mwh)
    stored, gains = batteries.start_share * size_mwh, gain_mwh(batteries, wanted_mw, step_hours)
    for interval, wanted in enumerate(gains):
        aim = np.clip(wanted, floor[interval] - stored, ceiling[interval] - stored)
        gains[interval] = np.clip(np.clip(aim, least[interval], most[interval]), -stored, size_mwh - stored)
        stored = stored + gains[interval]
    return output_for(batteries, gains, step_hours)


def _gains(
    batteries: Batteries, step_hours: float, low_mw: np.ndarray, high_mw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most in each interval."""
    least, most = (np.clip(mw, -batteries.power_mw, batteries.power_mw) for mw in (high_mw, low_mw))
    return gain_mwh(batteries, least, step_hours), gain_mwh(batteries, most, step_hours)
