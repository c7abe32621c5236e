"""Many points in three phases, quickly: on the ports, for as long as the engine agrees with them."""

import numpy as np
import pandas as pd

from netsim.microgrid_connections import SIDES
from validation.limits.connections import ROUNDING_MVA
from validation.limits.recheck import AGREEMENT_PERCENT
from validation.phases.engine import PhasePoints
from validation.phases.gauging import Gauging
from validation.phases.limits import PhaseLimits
from validation.phases.series import solved_blocks

# OpenDSS stops iterating at steps of 1e-7 pu, and may then be some tens of those from its solution.
AGREEMENT_PU = 5e-6
DISAGREEMENT = "the engine finds other voltages or currents than the circuit that the proof is made on"


class ReducedFlow:
    """The engine repeats each point that is the most severe so far for its interval and taps, or sets an extreme.

    It solves all points where the ports leave something out, or once it has disagreed. `uncovered` then says why.
    """

    def __init__(self, limits: PhaseLimits) -> None:
        self._limits, engine = limits, limits.engine
        gauging = Gauging(limits.table, limits.triples, len(engine.terminals), engine.conductors)
        self.reduction = engine.reduction(limits.buses, limits.phases, gauging)
        self.uncovered = self.reduction.uncovered
        gauged = limits.table[: limits.gauged]
        allowed = gauged.kind.map({"overload": AGREEMENT_PERCENT, "unbalance": 100 * AGREEMENT_PU})
        self.allowance = allowed.fillna(AGREEMENT_PU).to_numpy(float)
        self._records: dict[object, float] = {}
        self._of_supply = np.flatnonzero(limits.table.kind.isin(list(SIDES)))

    def read(self, points: PhasePoints, own_past: np.ndarray | None) -> tuple[np.ndarray, pd.DataFrame]:
        """`past` and `summary` as in `PhaseReadings`, with the taps held."""
        limits = self._limits
        if not self.uncovered:
            groups, supply = _groups(points), self.reduction.supply
            gauged = np.empty((len(points), limits.gauged))
            source_mva, behind_mva = np.empty((2, len(points), supply.owner.shape[1]), complex)
            for rows in groups.values():
                model = self.reduction.at(points.conditions[rows])
                voltage, power = model.solve(points.power_mva[rows])
                phasors = model.phasors(voltage, power)
                gauged[rows] = model.gauges.by_limit(model.gauges.read(phasors))
                source_mva[rows], behind_mva[rows] = supply.of(phasors, power)
            values, past, summary = limits.read_gauged(points, gauged, (source_mva, behind_mva.real), own_past)
            lost, chosen = np.flatnonzero(~summary.resolved), self._to_repeat(summary, groups)
            if len(chosen):
                gap = np.abs(self._by_engine(points[chosen], None)[0] - values[chosen])
                supplied = AGREEMENT_PERCENT / 100 * np.abs(source_mva[chosen]).max() + 10 * ROUNDING_MVA
                if not (
                    (gap[:, : limits.gauged] <= self.allowance).all() and (gap[:, self._of_supply] <= supplied).all()
                ):
                    self.uncovered = DISAGREEMENT
        if self.uncovered:
            return self._by_engine(points, own_past)[1:]
        if len(lost):
            _, past[lost], found_again = self._by_engine(points[lost], None if own_past is None else own_past[lost])
            summary = pd.concat([summary[summary.resolved], found_again.set_axis(lost)[summary.columns]]).sort_index()
        return past, summary

    def _to_repeat(self, summary: pd.DataFrame, groups: dict[object, np.ndarray]) -> np.ndarray:
        severity, every = summary.added_severity.fillna(-np.inf).to_numpy(), np.arange(len(summary))
        contests = [(key, rows, severity[rows]) for key, rows in groups.items()]
        for name, sign in (("v_min_pu", -1), ("v_max_pu", 1), ("max_loading_percent", 1)):
            contests.append((name, every, (sign * summary[name]).fillna(-np.inf).to_numpy()))
        chosen = set()
        for key, rows, scores in contests:
            if scores.max() > self._records.get(key, -np.inf):
                self._records[key] = scores.max()
                chosen.add(rows[scores.argmax()])
        return np.array(sorted(chosen), int)

    def _by_engine(
        self, points: PhasePoints, own_past: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
        parts = [
            self._limits.read(points[block], solution, None if own_past is None else own_past[block])
            for block, solution in solved_blocks(self._limits.engine, points, "hold")
        ]
        summary = pd.concat([part.summary for part in parts], ignore_index=True)
        return np.vstack([part.values for part in parts]), np.vstack([part.past for part in parts]), summary


def _groups(points: PhasePoints) -> dict[object, np.ndarray]:
    """The points that share their row of the profiles and their taps."""
    keys, which = np.unique(np.c_[points.conditions.row, points.conditions.taps], axis=0, return_inverse=True)
    return {key.tobytes(): np.flatnonzero(which == number) for number, key in enumerate(keys)}
