"""The limits of soft open points: each terminal's power, and the balance of both with their true losses.

The power flow takes a terminal for any other injection, so it cannot see a converter that makes or destroys power.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from netsim.feeder import Feeder
from netsim.phases import SINGLE_PHASES
from netsim.schedule import Schedule
from validation.limits.terminals import find_terminals
from validation.verdict import Verdict

CONVERTER_KINDS = ("converter overload", "reactive overload", "power imbalance")
# A solver's rounding: as a share of the most power that the terminals carry, and of their rating.
BALANCE_TOLERANCE, NEGLIGIBLE = 1e-4, 1e-6
# A rating above this may stand for no limit, and must not excuse more.
MOST_SCALE_MVA = 100.0
HIDDEN = "whose terminals cannot be told from other power in the schedule"


class Injections(Protocol):
    """Points, in balance or in three phases."""

    @property
    def buses(self) -> np.ndarray: ...

    @property
    def power_mva(self) -> np.ndarray: ...


class ConverterLimits:
    """For points with the `buses` of the schedule's own `points`. Any others leave the converters idle.

    A terminal that is not in the schedule is idle, unless it may be hidden among other participants. Then its soft
    open point is `unjudged`. Each phase of a terminal has a third of its rating.
    """

    def __init__(self, feeder: Feeder, schedule: Schedule, points: Injections) -> None:
        self._terminals, self._buses = find_terminals(feeder, schedule), points.buses
        shares = [[(phase in phases) / len(phases) for phases in schedule.phases] for phase in SINGLE_PHASES]
        self._on_phases = np.array(shares)[:, None]
        self.unjudged = tuple(f"soft open point {each.point.name}" for each in self._terminals if each.hidden_at)
        margin, rows = feeder.tolerance.loading_percent / 100, []
        for each in self._terminals:
            point, name, q_mvar = each.point, f"soft open point {each.point.name}", each.point.q_limit_mvar
            noise = NEGLIGIBLE * min(point.rating_mva, MOST_SCALE_MVA)
            balance = np.inf if each.hidden_at else BALANCE_TOLERANCE * abs(points.power_mva @ each.sites).max() + noise
            for kind, limit, unit, tolerance in (
                (CONVERTER_KINDS[0], 100.0, "%", 100 * margin),
                (CONVERTER_KINDS[1], q_mvar, "Mvar", margin * q_mvar + noise),
            ):
                rows += [(kind, f"{name} at bus {bus}", limit, unit, tolerance, point.name) for _, bus in point.sites]
            rows.append((CONVERTER_KINDS[2], name, 0.0, "MW", balance, point.name))
        self.table = pd.DataFrame(rows, columns=["kind", "element", "limit", "unit", "tolerance", "owner"]).assign(
            position=0
        )

    def read(self, points: Injections, voltage: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Points by limits, as in `Readings`. An imbalance is positive where power vanishes, beyond the true losses."""
        columns = []
        for each in self._terminals:
            running = points.buses is self._buses
            by_phase = (
                points.power_mva * self._on_phases @ each.sites if running else np.zeros((3, len(points.power_mva), 2))
            )
            power = by_phase.sum(axis=0)
            lost_mw = each.point.loss_factor * abs(by_phase).sum(axis=0)
            imbalance_mw = -(power.real + lost_mw).sum(axis=1, keepdims=True)
            columns += [300 * abs(by_phase).max(axis=0) / each.point.rating_mva, abs(power.imag), imbalance_mw]
        values, (limit, tolerance) = np.hstack(columns), self.table[["limit", "tolerance"]].to_numpy(float).T
        return values, np.maximum((abs(values) - limit - tolerance) / np.maximum(limit, 1.0), -1.0)

    def added_to(self, verdict: Verdict, points: Injections, step_hours: float) -> Verdict:
        return replace(
            verdict,
            status="unresolved" if self.unjudged and verdict.status == "safe" else verdict.status,
            figures=verdict.figures | self._figures(points, step_hours),
            notes=(*verdict.notes, *self._notes()),
            not_judged=(*verdict.not_judged, *(f"{name}, {HIDDEN}" for name in self.unjudged)),
        )

    def _figures(self, points: Injections, step_hours: float) -> dict[str, float | None]:
        if not self._terminals:
            return {}
        values, kind = self.read(points)[0], self.table.kind.to_numpy()
        lost_mw = sum(each.point.loss_factor * abs(points.power_mva @ each.sites).sum() for each in self._terminals)
        figures = {
            "converter_loss_mwh": step_hours * lost_mw,
            "converter_loading_percent": values[:, kind == CONVERTER_KINDS[0]].max(),
            "converter_imbalance_mw": abs(values[:, kind == CONVERTER_KINDS[2]]).max(),
        }
        return {name: None if self.unjudged else float(value) for name, value in figures.items()}

    def _notes(self) -> Iterator[str]:
        if idle := [each.point.name for each in self._terminals if not (each.sites.any() or each.hidden_at)]:
            yield (
                "Soft open points taken as idle, since the schedule has no participant of their name, and no other "
                f"power than background at their buses: {', '.join(idle)}."
            )
        for each in self._terminals:
            if each.hidden_at:
                name, buses = each.point.name, " and ".join(f"bus {bus}" for bus in each.hidden_at)
                yield (
                    f"The soft open point {name} was not judged: the schedule has power at {buses}, but no participant "
                    f"{name} there. Give each terminal rows of its own as the participant {name}, with zeros if it "
                    "is idle."
                )
