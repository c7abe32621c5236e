"""Batteries, which start and end half full unless they are told otherwise.

With the one-way efficiency e, an interval of h hours that charges c MW and discharges d MW adds h (e c - d / e) MWh.
A plan with no mode may do both at once, which wastes energy and so pays where energy costs less than nothing. The
mode `charging` forbids that: where it is true a battery may only charge, and elsewhere it may only discharge.
"""

from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

from markets.devices.device import Device, DevicePlan, Headroom, Mode, PowerRange, State, scaled
from markets.devices.leeway import Leeway

START_SHARE = 0.5
# A final charge on the very edge of what is possible is drawn in by this share of the way back to the start.
END_MARGIN = 1e-5
# A battery's exchange with the grid is found to within its power, halved this many times.
HALVINGS = 14
# As a share of a battery's power or energy.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class BatteryPlan(DevicePlan):
    """`stored_mwh` is the energy at the end of each interval, and `gain_mwh` its rise in that interval."""

    charge_mw: cp.Expression
    discharge_mw: cp.Expression
    stored_mwh: cp.Expression
    gain_mwh: cp.Expression


@dataclass(frozen=True, eq=False)
class Batteries(Device):
    """`start_share` and `end_share` say how full each battery is before the first interval and after the last.

    `most_switches` bounds the changes between charging and discharging in a plan with binaries.
    `cost_per_mwh` is the wear for each MWh that is charged or discharged.
    """

    MODE = "charging"
    RESPONDS = True

    power_mw: np.ndarray
    energy_mwh: np.ndarray
    efficiency: np.ndarray
    most_switches: np.ndarray | None = None
    start_share: np.ndarray | float = START_SHARE
    end_share: np.ndarray | float = START_SHARE
    cost_per_mwh: np.ndarray | float = 0.0

    @property
    def start_mwh(self) -> np.ndarray:
        return self.start_share * self.energy_mwh

    @property
    def end_mwh(self) -> np.ndarray:
        return self.end_share * self.energy_mwh

    def power_range(self, intervals: int, step_hours: float) -> PowerRange:
        power_mw = np.tile(self.power_mw, (intervals, 1))
        return PowerRange(-power_mw, power_mw, 0 * power_mw, 0 * power_mw)

    def in_use(self, power: PowerRange) -> np.ndarray:
        return (self.power_mw > 0) & (self.energy_mwh > 0)

    def plan(self, intervals: int, step_hours: float, mode: Mode = None) -> BatteryPlan:
        shape = (intervals, len(self))
        charge = cp.Variable(shape)
        discharge = cp.Variable(shape)
        stored = cp.Variable(shape)
        constraints = [charge >= 0, discharge >= 0, stored >= 0, stored <= 1, stored[-1] == self.end_share]
        if isinstance(mode, cp.Variable):
            constraints += [charge <= mode, discharge <= 1 - mode, *self._switch_limits(mode)]
        else:
            constraints += [charge + discharge <= 1]
        # A forbidden direction gets no power, so that it is exactly zero, not zero to the solver's accuracy.
        may_charge = mode if isinstance(mode, np.ndarray) else True
        may_discharge = ~mode if isinstance(mode, np.ndarray) else True
        charge_mw = scaled(self.power_mw * may_charge, charge)
        discharge_mw = scaled(self.power_mw * may_discharge, discharge)
        gain_mwh = step_hours * (scaled(self.efficiency, charge_mw) - scaled(1 / self.efficiency, discharge_mw))
        start = np.broadcast_to(self.start_share, (1, len(self)))
        before = cp.vstack([start, stored[:-1]]) if intervals > 1 else start
        constraints.append(stored == before + scaled(1 / self.energy_mwh, gain_mwh))
        throughput_mw = discharge_mw + charge_mw
        return BatteryPlan(
            discharge_mw - charge_mw,
            constraints,
            charge_mw,
            discharge_mw,
            scaled(self.energy_mwh, stored),
            gain_mwh,
            cost=self._wear(throughput_mw, step_hours),
            effort_mw=throughput_mw,
        )

    def cost(self, p_mw: cp.Expression, step_hours: float) -> cp.Expression | None:
        return self._wear(cp.abs(p_mw), step_hours)

    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        return {
            "charge_mw": np.maximum(-p_mw, 0),
            "discharge_mw": np.maximum(p_mw, 0),
            "stored_mwh": np.clip(self.stored_mwh(p_mw, step_hours), 0, self.energy_mwh),
        }

    def headroom(self, plan: BatteryPlan, step_hours: float) -> Headroom:
        """The stored energy, and the room that is left, must cover a call that lasts the interval."""
        per_mwh = self.efficiency / step_hours
        up_mw = [self.power_mw[None] - plan.p_mw, scaled(per_mwh, plan.stored_mwh)]
        down_mw = [self.power_mw[None] + plan.p_mw, scaled(per_mwh, self.energy_mwh[None] - plan.stored_mwh)]
        return Headroom(self.power_mw, up_mw, down_mw)

    def leeway(self, planned_mw: np.ndarray, rows: slice, step_hours: float, scheduled: bool) -> Leeway:
        before_mwh = self.gain_mwh(planned_mw[: rows.start], step_hours).sum(axis=0)
        power_mw = self.power_mw + 0 * planned_mw[rows]
        leeway = Leeway(planned_mw[rows], -power_mw, power_mw, "the battery's power at", "the battery's power at")
        causes = "the battery's free capacity at", "the battery's stored energy at"
        return leeway.keeping(lambda p_mw: before_mwh + self.stored_mwh(p_mw, step_hours), 0, self.energy_mwh, *causes)

    def with_reachable_end(self, low_mw: np.ndarray, high_mw: np.ndarray, step_hours: float) -> Self:
        end_mwh = self._reachable_end_mwh(low_mw, high_mw, step_hours)
        end_mwh = np.where(end_mwh == self.end_mwh, end_mwh, end_mwh + END_MARGIN * (self.start_mwh - end_mwh))
        return replace(self, end_share=self._share(end_mwh))

    def carry_out(self, set_point_mw: np.ndarray, step_hours: float) -> np.ndarray:
        least_mw = np.maximum(-self.power_mw, self._power_for(self.energy_mwh - self.start_mwh, step_hours))
        most_mw = np.minimum(self.power_mw, self._power_for(-self.start_mwh, step_hours))
        return np.asarray(np.clip(set_point_mw, least_mw, most_mw))

    def state_after(self, p_mw: np.ndarray, step_hours: float) -> State:
        return {"start_share": np.clip(self._share(self.start_mwh + self.gain_mwh(p_mw, step_hours)), 0, 1)}

    def gain_mwh(self, p_mw: np.ndarray, step_hours: float) -> np.ndarray:
        return np.asarray(-step_hours * p_mw * np.where(p_mw > 0, 1 / self.efficiency, self.efficiency))

    def stored_mwh(self, p_mw: np.ndarray, step_hours: float) -> np.ndarray:
        """Return the energy at the end of each interval, whether or not that fits into the battery."""
        return np.asarray(self.start_mwh + self.gain_mwh(p_mw, step_hours).cumsum(axis=0))

    def steer(self, wanted_mw: np.ndarray, low_mw: np.ndarray, high_mw: np.ndarray, step_hours: float) -> np.ndarray:
        """Follow `wanted_mw` with no solver, and leave it only as late as the bounds and the final charge allow.

        The powers always keep the batteries' own limits. They keep the bounds if any powers can.
        """
        least, most = self._gain_range(low_mw, high_mw, step_hours)
        floor, ceiling = np.empty((2, *wanted_mw.shape))
        floor[-1] = ceiling[-1] = self._reachable_end_mwh(low_mw, high_mw, step_hours)
        for interval in range(len(wanted_mw) - 1, 0, -1):
            floor[interval - 1] = np.clip(floor[interval] - most[interval], 0, self.energy_mwh)
            ceiling[interval - 1] = np.clip(ceiling[interval] - least[interval], 0, self.energy_mwh)
        stored = self.start_mwh
        gains = self.gain_mwh(wanted_mw, step_hours)
        for interval, wanted in enumerate(gains):
            aim = np.clip(wanted, floor[interval] - stored, ceiling[interval] - stored)
            gains[interval] = np.clip(np.clip(aim, least[interval], most[interval]), -stored, self.energy_mwh - stored)
            stored = stored + gains[interval]
        return self._power_for(gains, step_hours)

    def serve(self, needed_mw: np.ndarray, low_mw: np.ndarray, high_mw: np.ndarray, step_hours: float) -> np.ndarray:
        """Cover the owner's net demand and store its surplus, as far as the final charge allows.

        A battery that emptied itself and then refilled from the grid would make a peak for no gain. So it charges from
        the grid, or feeds into it, only for the bounds or the final charge, and at the least power that will do.
        """
        unhindered_mw = self.steer(needed_mw, low_mw, high_mw, step_hours)
        end_mwh = self.stored_mwh(unhindered_mw, step_hours)[-1]

        def with_exchange(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return the powers, and whether they keep their bounds and reach the final charge."""
            least_mw = np.clip(np.minimum(needed_mw, 0) - share * self.power_mw, low_mw, high_mw)
            most_mw = np.clip(np.maximum(needed_mw, 0) + share * self.power_mw, low_mw, high_mw)
            p_mw = self.steer(needed_mw, least_mw, most_mw, step_hours)
            keeps = (abs(p_mw - np.clip(p_mw, least_mw, most_mw)) <= ROUNDING * self.power_mw).all(axis=0)
            ends = abs(self.stored_mwh(p_mw, step_hours)[-1] - end_mwh) <= ROUNDING * self.energy_mwh
            return p_mw, keeps & ends

        too_little = np.zeros(len(self))
        p_mw, will_do = with_exchange(too_little)
        enough = np.where(will_do | (self.power_mw == 0), 0.0, 1.0)
        best_mw = np.where(will_do, p_mw, unhindered_mw)
        for _ in range(HALVINGS if enough.any() else 0):
            share = (too_little + enough) / 2
            p_mw, will_do = with_exchange(share)
            best_mw = np.where(will_do, p_mw, best_mw)
            too_little = np.where(will_do, too_little, share)
            enough = np.where(will_do, share, enough)
        return best_mw

    def _wear(self, throughput_mw: cp.Expression, step_hours: float) -> cp.Expression | None:
        return scaled(step_hours * self.cost_per_mwh, throughput_mw) if np.any(self.cost_per_mwh) else None

    def _switch_limits(self, charging: cp.Variable) -> list[cp.Constraint]:
        """An idle battery may keep either flag, so a pause is no switch."""
        if self.most_switches is None or not len(limited := np.flatnonzero(self.most_switches < charging.shape[0] - 1)):
            return []
        switches = cp.abs(charging[1:, limited] - charging[:-1, limited])
        return [cp.sum(switches, axis=0) <= self.most_switches[limited]]

    def _share(self, stored_mwh: np.ndarray) -> np.ndarray:
        return np.asarray(stored_mwh / np.where(self.energy_mwh > 0, self.energy_mwh, 1))

    def _power_for(self, gain_mwh: np.ndarray, step_hours: float) -> np.ndarray:
        return np.asarray(-gain_mwh / step_hours * np.where(gain_mwh < 0, self.efficiency, 1 / self.efficiency))

    def _gain_range(self, low_mw: np.ndarray, high_mw: np.ndarray, step_hours: float) -> list[np.ndarray]:
        """Return the least and the most energy that powers within these bounds add in each interval."""
        return [self.gain_mwh(np.clip(mw, -self.power_mw, self.power_mw), step_hours) for mw in (high_mw, low_mw)]

    def _reachable_end_mwh(self, low_mw: np.ndarray, high_mw: np.ndarray, step_hours: float) -> np.ndarray:
        emptiest = fullest = self.start_mwh
        for least, most in zip(*self._gain_range(low_mw, high_mw, step_hours), strict=True):
            emptiest = np.clip(emptiest + least, 0, self.energy_mwh)
            fullest = np.clip(fullest + most, 0, self.energy_mwh)
        return np.asarray(np.clip(self.end_mwh, emptiest, fullest))
