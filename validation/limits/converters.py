"""Hold each soft open point's terminal powers in a schedule against its limits and its true losses.

The power flow takes a terminal for any other injection, so it cannot see a converter that makes or destroys power.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from netsim.feeder import Feeder
from netsim.schedule import Schedule
from validation.limits.terminals import Terminals, find_terminals
from validation.verdict import Verdict

# A solver's rounding: as a share of the most power that the terminals carry, and of their rating.
BALANCE_TOLERANCE, NEGLIGIBLE = 1e-4, 1e-6
# A rating above this may stand for no limit, and must not excuse more.
MOST_SCALE_MVA = 100.0


def with_soft_open_points(verdict: Verdict, feeder: Feeder, schedule: Schedule) -> Verdict:
    """The verdict with their violations and figures added.

    A terminal that is not in the schedule is idle, unless it may be hidden among other participants. Then its soft
    open point is `unjudged`, there are no figures, and the verdict cannot be "safe".
    """
    if not (terminals := find_terminals(feeder, schedule)):
        return verdict
    checks = [_Check(each, schedule.p_mw.index, feeder.tolerance.loading_percent / 100) for each in terminals]
    found = [table for check in checks for table in check.violations() if len(table)]
    violations = verdict.violations
    if found:
        violations = pd.concat([violations, *found] if len(violations) else found)
        violations = violations.reindex(columns=verdict.violations.columns)
        violations = violations.sort_values("time", kind="stable", ignore_index=True)
    figures = {
        "converter_loss_mwh": schedule.timeline.step_hours * sum(float(check.loss_mw.sum()) for check in checks),
        "converter_loading_percent": max(float(check.loading_percent.max()) for check in checks),
        "converter_imbalance_mw": max(float(abs(check.imbalance_mw).max()) for check in checks),
    }
    counts = {"violation_count": len(violations), "intervals_in_violation": int(violations.time.nunique())}
    unjudged = tuple(f"soft open point {each.point.name}" for each in terminals if each.hidden_at)
    own_status = "violations" if found else "unresolved" if unjudged else "safe"
    return replace(
        verdict,
        status=own_status if verdict.status == "safe" else verdict.status,
        figures=verdict.figures | counts | (dict.fromkeys(figures) if unjudged else figures),
        violations=violations,
        notes=(*verdict.notes, *_notes(terminals)),
        unjudged=unjudged,
    )


def _notes(terminals: list[Terminals]) -> Iterator[str]:
    if idle := [each.point.name for each in terminals if not (each.named or each.hidden_at)]:
        yield (
            "Soft open points taken as idle, since the schedule has no participant of their name, and no other power "
            f"than background at their buses: {', '.join(idle)}."
        )
    for each in terminals:
        if each.hidden_at:
            name, buses = each.point.name, " and ".join(f"bus {bus}" for bus in each.hidden_at)
            yield (
                f"The soft open point {name} was not judged: the schedule has power at {buses}, but no participant "
                f"{name} there. Give each terminal rows of its own as the participant {name}, with zeros if it is idle."
            )


class _Check:
    """Arrays are intervals by terminals. `imbalance_mw` is positive where power vanishes, beyond the true losses."""

    def __init__(self, terminals: Terminals, times: pd.DatetimeIndex, margin: float) -> None:
        point, power_mva = terminals.point, terminals.power_mva
        self._point, self._times, self._margin, self._complete = point, times, margin, not terminals.hidden_at
        self._q_mvar, self._apparent_mva = power_mva.imag, abs(power_mva)
        self.loading_percent = 100 * self._apparent_mva / point.rating_mva
        self.loss_mw = point.loss_factor * self._apparent_mva
        self.imbalance_mw = -(power_mva.real + self.loss_mw).sum(axis=1)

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
        if not self._complete:
            return tables
        tolerance = BALANCE_TOLERANCE * self._apparent_mva.max() + noise
        return [*tables, self._beyond("power imbalance", name, self.imbalance_mw, 0.0, tolerance, "MW")]

    def _beyond(
        self, kind: str, element: str, values: np.ndarray, limit: float, tolerance: float, unit: str
    ) -> pd.DataFrame:
        table = pd.DataFrame({"time": self._times, "kind": kind, "element": element, "value": values, "limit": limit})
        table = table.assign(
            excess=abs(values) - limit, unit=unit, without_schedule=False, contributors=self._point.name,
            own_value=0.0, worsened=True, before_taps=False,
        )  # fmt: skip
        return table[table.excess > tolerance]
