"""Batteries, which start and end half full unless they are told otherwise."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from markets.devices.per_site import PerSite

START_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class BatteryPlan:
    """Intervals by sites. `stored_mwh` is at the end of each interval."""

    charge_mw: cp.Expression
    discharge_mw: cp.Expression
    stored_mwh: cp.Expression
    gain_mwh: cp.Expression
    constraints: list[cp.Constraint]

    @property
    def output_mw(self) -> cp.Expression:
        return self.discharge_mw - self.charge_mw

    @property
    def throughput_mw(self) -> cp.Expression:
        return self.discharge_mw + self.charge_mw

    def charging(self) -> np.ndarray:
        """Of a solved plan: where the stored energy rises."""
        return np.asarray(self.gain_mwh.value) > 0


@dataclass(frozen=True, eq=False)
class Batteries(PerSite):
    """A value per site, zero where there is none. `efficiency` is one-way.

    `most_switches` bounds the changes between charging and discharging in a plan with binaries; infinity is no bound.
    `start_share` and `end_share` say how full each is before the first interval and after the last.
    """

    power_mw: np.ndarray
    energy_mwh: np.ndarray
    efficiency: np.ndarray
    most_switches: np.ndarray | None = None
    start_share: np.ndarray | float = START_SHARE
    end_share: np.ndarray | float = START_SHARE

    def plan(self, intervals: int, step_hours: float, charging: np.ndarray | cp.Variable | None = None) -> BatteryPlan:
        """`charging` says, as flags or as binaries, where a battery may only charge; elsewhere it may only discharge.

        Without it, a battery may do both in one interval, which pays when energy costs less than nothing.
        """
        shape = (intervals, len(self.power_mw))
        present = (self.power_mw > 0) & (self.energy_mwh > 0)
        if not (present.all() or isinstance(charging, cp.Variable)):
            # Variables for the sites that have none would only weigh on the solver.
            if not present.any():
                return BatteryPlan(none := cp.Constant(np.zeros(shape)), none, none, none, [])
            own = self[present].plan(intervals, step_hours, None if charging is None else charging[:, present])
            to_sites = sparse.eye_array(len(present), format="csr")[present]
            amounts = (own.charge_mw, own.discharge_mw, own.stored_mwh, own.gain_mwh)
            charge_mw, discharge_mw, stored_mwh, gain_mwh = (each @ to_sites for each in amounts)
            return BatteryPlan(charge_mw, discharge_mw, stored_mwh, gain_mwh, own.constraints)
        power_mw = np.broadcast_to(self.power_mw * present, shape)
        efficiency = np.where(present, self.efficiency, 1.0)[None, :]
        energy_mwh = np.where(present, self.energy_mwh, 1.0)[None, :]
        charge, discharge, stored = (cp.Variable(shape) for _ in range(3))
        start, end = (np.where(present, share, START_SHARE)[None] for share in (self.start_share, self.end_share))
        constraints = [charge >= 0, discharge >= 0, stored >= 0, stored <= 1, stored[-1] == end[0]]
        if isinstance(charging, cp.Variable):
            constraints += [charge <= charging, discharge <= 1 - charging, *self._switch_limits(charging)]
        else:
            constraints += [charge + discharge <= 1]
        # A forbidden direction gets no power, so that it is exactly zero, not zero to the solver's accuracy.
        may_charge, may_discharge = (charging, ~charging) if isinstance(charging, np.ndarray) else (True, True)
        charge_mw = cp.multiply(power_mw * may_charge, charge)
        discharge_mw = cp.multiply(power_mw * may_discharge, discharge)
        gain_mwh = step_hours * (cp.multiply(efficiency, charge_mw) - cp.multiply(1 / efficiency, discharge_mw))
        before = cp.vstack([start, stored[:-1]]) if intervals > 1 else start
        constraints.append(stored == before + cp.multiply(1 / energy_mwh, gain_mwh))
        return BatteryPlan(charge_mw, discharge_mw, cp.multiply(energy_mwh * present, stored), gain_mwh, constraints)

    def _switch_limits(self, charging: cp.Variable) -> list[cp.Constraint]:
        """An idle battery may keep either flag, so a pause is no switch."""
        if self.most_switches is None or not len(limited := np.flatnonzero(self.most_switches < charging.shape[0] - 1)):
            return []
        switches = cp.abs(charging[1:, limited] - charging[:-1, limited])
        return [cp.sum(switches, axis=0) <= self.most_switches[limited]]
