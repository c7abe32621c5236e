"""Hold each soft open point's terminal powers in a schedule against its limits and its true losses.

The power flow takes a terminal for any other injection, so it cannot see a converter that makes or destroys power.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from netsim.feeder import Feeder
from netsim.schedule import Schedule
from netsim.soft_open_points import SoftOpenPoint, soft_open_points_of
from validation.verdict import Verdict

# A solver's rounding: as a share of the most power that the terminals carry, and of their rating.
BALANCE_TOLERANCE, NEGLIGIBLE = 1e-4, 1e-6
# A rating above this may stand for no limit, and must not excuse more.
MOST_SCALE_MVA = 100.0


def with_soft_open_points(verdict: Verdict, feeder: Feeder, schedule: Schedule) -> Verdict:
    """The verdict with their violations and figures added. A terminal that is not in the schedule is idle."""
    if not (points := soft_open_points_of(feeder.net, feeder.name)):
        return verdict
    checks = [_Check(point, schedule, feeder.tolerance.loading_percent / 100) for point in points]
    found = [table for check in checks for table in check.violations() if len(table)]
    violations = verdict.violations
    if found:
        violations = pd.concat([violations, *found] if len(violations) else found)[violations.columns]
        violations = violations.sort_values("time", kind="stable", ignore_index=True)
    figures = {
        "violation_count": len(violations),
        "intervals_in_violation": int(violations.time.nunique()),
        "converter_loss_mwh": schedule.timeline.step_hours * sum(float(check.loss_mw.sum()) for check in checks),
        "converter_loading_percent": max(float(check.loading_percent.max()) for check in checks),
        "converter_imbalance_mw": max(float(abs(check.imbalance_mw).max()) for check in checks),
    }
    idle = [point.name for point in points if not schedule.p_mw.columns.isin(point.sites).any()]
    note = f"Soft open points taken as idle, since the schedule has no participant of their name: {', '.join(idle)}."
    return replace(
        verdict,
        status="violations" if found and verdict.status == "safe" else verdict.status,
        figures=verdict.figures | figures,
        violations=violations,
        notes=verdict.notes + ((note,) if idle else ()),
    )


class _Check:
    """Arrays are intervals by terminals. `imbalance_mw` is positive where power vanishes, beyond the true losses."""

    def __init__(self, point: SoftOpenPoint, schedule: Schedule, margin: float) -> None:
        self._point, self._times, self._margin = point, schedule.p_mw.index, margin
        p_mw, self._q_mvar = (
            table.reindex(columns=point.sites, fill_value=0.0).to_numpy(float)
            for table in (schedule.p_mw, schedule.q_mvar)
        )
        self._apparent_mva = np.hypot(p_mw, self._q_mvar)
        self.loading_percent = 100 * self._apparent_mva / point.rating_mva
        self.loss_mw = point.loss_factor * self._apparent_mva
        self.imbalance_mw = -(p_mw + self.loss_mw).sum(axis=1)

    def violations(self) -> list[pd.DataFrame]:
        point, margin, tables = self._point, self._margin, []
        name, noise = f"soft open point {point.name}", NEGLIGIBLE * min(point.rating_mva, MOST_SCALE_MVA)
        for side, (_, bus) in enumerate(point.sites):
            terminal, limit = f"{name} at bus {bus}", point.q_limit_mvar
            loading, reactive = self.loading_percent[:, side], abs(self._q_mvar[:, side])
            tables += [
                self._beyond("converter overload", terminal, loading, 100.0, 100 * margin, "%"),
                self._beyond("reactive overload", terminal, reactive, limit, margin * limit + noise, "Mvar"),
            ]
        tolerance = BALANCE_TOLERANCE * self._apparent_mva.max() + noise
        return [*tables, self._beyond("power imbalance", name, self.imbalance_mw, 0.0, tolerance, "MW")]

    def _beyond(
        self, kind: str, element: str, values: np.ndarray, limit: float, tolerance: float, unit: str
    ) -> pd.DataFrame:
        table = pd.DataFrame({"time": self._times, "kind": kind, "element": element, "value": values, "limit": limit})
        table = table.assign(
            excess=abs(values) - limit, unit=unit, without_schedule=False, contributors=self._point.name
        )
        return table[table.excess > tolerance]
