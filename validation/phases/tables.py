"""What a three-phase replay keeps of each interval, phase by phase and for each bus and branch as a whole."""

import numpy as np
import pandas as pd

from validation.findings import branch_rows
from validation.phases.engine import Solution
from validation.phases.limits import PhaseLimits, PhaseReadings


class PhaseRecord:
    """Arrays have a row per interval. A bus or branch stands for its phase nearest to or furthest past a limit."""

    def __init__(self, limits: PhaseLimits, times: pd.DatetimeIndex) -> None:
        # A result keeps this and may be pickled, so it holds nothing of the engine.
        self._band, self._times = limits.band, times
        terminals, self._conductors = limits.engine.terminals, limits.engine.conductors
        self._labels = pd.MultiIndex.from_frame(terminals[["bus", "phase"]])
        self.buses = limits.feeder.net.bus.index.rename("bus")
        self.branches = self._conductors.drop_duplicates("element")[["element", "from_bus", "to_bus"]]
        self._of_bus = _members(self.buses.get_indexer(terminals.bus), len(self.buses))
        self._of_branch = _members(pd.factorize(self._conductors.element)[0], len(self.branches))
        count = len(times)
        self.voltage_pu = np.empty((count, len(terminals)), complex)
        self._power_mva = np.empty((count, 2, len(self._conductors)), complex)
        self._current_ka = np.empty(self._power_mva.shape)
        self._loading = np.empty((count, len(self._conductors)))
        self.vm_pu, self.slack_mw = np.empty((count, len(self.buses))), np.empty(count)
        self.source_mva: list[np.ndarray] = []
        self.loading_percent, self.loss_mw = np.empty((2, count, len(self.branches)))

    def keep(self, block: slice, solution: Solution, readings: PhaseReadings) -> None:
        blank = np.where(readings.summary.resolved, 1.0, np.nan)
        self.voltage_pu[block] = np.where(np.isnan(readings.vm_pu), np.nan, solution.voltage_pu)
        self._power_mva[block] = solution.power_mva
        np.abs(solution.current_ka, out=self._current_ka[block])
        self._power_mva[block][np.isnan(blank)], self._current_ka[block][np.isnan(blank)] = complex("nan+nanj"), np.nan
        self._loading[block], self.slack_mw[block] = readings.loading_percent, solution.slack_mva.real * blank
        self.source_mva.append(solution.source_mva * blank[:, None])
        low, high = self._band
        beyond = _grouped(np.maximum(readings.vm_pu - high, low - readings.vm_pu), self._of_bus, np.nan)
        worst = np.nan_to_num(beyond, nan=-np.inf).argmax(axis=-1, keepdims=True)
        self.vm_pu[block] = np.take_along_axis(_grouped(readings.vm_pu, self._of_bus, np.nan), worst, -1)[..., 0]
        self.loading_percent[block] = np.fmax.reduce(_grouped(readings.loading_percent, self._of_branch, np.nan), -1)
        self.loss_mw[block] = self._branch_power(block).real.sum(axis=1)

    def phase_voltages(self) -> pd.DataFrame:
        return pd.DataFrame(np.abs(self.voltage_pu), self._times, self._labels)

    def branch_table(self, intervals: slice = slice(None)) -> pd.DataFrame:
        power, loss, loading = self._branch_power(intervals), self.loss_mw[intervals], self.loading_percent[intervals]
        return branch_rows(self._times[intervals], self.branches, power[:, 0], power[:, 1], loss, loading)

    def conductor_table(self, intervals: slice = slice(None)) -> pd.DataFrame:
        """Coupling moves power between conductors, so only a branch as a whole has a loss."""
        power, current, loading = self._power_mva[intervals], self._current_ka[intervals], self._loading[intervals]
        table = branch_rows(self._times[intervals], self._conductors, power[:, 0], power[:, 1], loading, loading)
        return table.drop(columns="loss_mw").assign(i_from_ka=current[:, 0].ravel(), i_to_ka=current[:, 1].ravel())

    def _branch_power(self, intervals: slice) -> np.ndarray:
        return _grouped(self._power_mva[intervals], self._of_branch, 0).sum(axis=-1)


def _members(group: np.ndarray, count: int) -> np.ndarray:
    """Groups by the positions of their members, filled up with -1."""
    rank = pd.Series(group).groupby(group).cumcount().to_numpy(int)
    members = np.full((count, rank.max(initial=0) + 1), -1)
    members[group, rank] = np.arange(len(group))
    return members


def _grouped(values: np.ndarray, members: np.ndarray, fill: float) -> np.ndarray:
    grouped = values.take(members, axis=-1)
    grouped[..., members < 0] = fill
    return grouped
