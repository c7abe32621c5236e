"""Judging many unrelated points at once, which is the piece underneath all sampling.

Points are solved by the quick engine, or on its ports for as long as it agrees with them.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.microgrid_connections import SIDES
from validation.engines.protocol import Reduction
from validation.engines.tap_range import taps_before
from validation.limits.monitored import AGREEMENT_PERCENT
from validation.limits.power import ROUNDING_MVA
from validation.limits.table import EXTREMES, Readings, summary_table
from validation.points import Points, Powers, blocks
from validation.proof.prover import Prover
from validation.replay import FeederJudge

DISAGREEMENT = "the engine finds other voltages or currents than the circuit that the proof is made on"
# A call to an engine has a fixed cost, so it takes about this many blocks at a time.
BLOCKS_AT_ONCE = 12


@dataclass(frozen=True, eq=False)
class Screening:
    """What became of each point, in the order given. `taps` are those at which it is worst.

    `summary` is as in `Readings`, and `broken` is points by limits. An unresolved point is never safe, though it breaks
    no limit on a voltage or a loading.
    """

    summary: pd.DataFrame
    broken: sparse.csr_array
    taps: np.ndarray

    @property
    def resolved(self) -> np.ndarray:
        return self.summary.resolved.to_numpy()

    @property
    def safe(self) -> np.ndarray:
        return ~self.summary.failing.to_numpy()


class Screener:
    """The caller has the `judge` recheck the worst of all its points. `notes` gathers what the engine had to say."""

    def __init__(self, judge: FeederJudge) -> None:
        self.judge = judge
        self.limits = judge.limits
        self.engine = judge.engine.quick
        self.notes = dict.fromkeys(self.engine.notes)
        self._records: dict[object, float] = {}

    @cached_property
    def reduction(self) -> Reduction:
        return self.engine.reduction(self.limits.coordinates, self.limits.quantities, self.limits.phasors)

    @property
    def prover(self) -> Prover:
        return Prover(self.limits, self.reduction)

    def before_taps(self, series: Points) -> Points:
        """Give each of these consecutive intervals the taps where the last one left them."""
        if not self.engine.changers:
            return series
        return series.tapped(taps_before(series.conditions.taps, self.engine.moved_taps(series, "follow")[0]))

    def screen(self, points: Points, own: tuple[np.ndarray, np.ndarray] | None = None) -> Screening:
        """Judge each point before the controllers react and after, at the worse. One that hunts is unresolved."""
        before = self.screen_at_taps(points, own)
        if not self.engine.changers:
            return before
        taps, hunting = self.engine.moved_taps(points, "settle")
        if (taps == before.taps).all() and not hunting.any():
            return before
        after = self.screen_at_taps(points.tapped(taps), own)
        both = pd.concat([before.summary, after.summary]).groupby(level=0)
        summary = both.max().assign(resolved=both.resolved.min() & ~hunting, v_min_pu=both.v_min_pu.min())
        summary["failing"] |= ~summary.resolved
        is_worse_after = (after.summary.severity > before.summary.severity).to_numpy()
        return Screening(summary, before.broken + after.broken, np.where(is_worse_after[:, None], taps, before.taps))

    def screen_at_taps(self, points: Points, own: tuple[np.ndarray, np.ndarray] | None = None) -> Screening:
        """Judge points with their taps held. `own` is `Boxes.own_exceedance`, and the box of each point."""
        width = len(self.limits.table)
        if self.engine.samples_on_ports and (reduction := self.reduction).is_complete:
            found = self._screened(self._on_ports, points, own, width)
            if self._engine_agrees(points[self._to_repeat(points, found.summary)]):
                return found
            reduction.is_complete = False
            reduction.uncovered = DISAGREEMENT
        return self._screened(self._by_engine, points, own, width // BLOCKS_AT_ONCE)

    def _screened(
        self,
        read: Callable[[Points, np.ndarray | None], Iterable[Readings]],
        points: Points,
        own: tuple[np.ndarray, np.ndarray] | None,
        width: int,
    ) -> Screening:
        summaries, broken = [], []
        for block in blocks(len(points), width):
            for readings in read(points[block], None if own is None else own[0][own[1][block]]):
                summaries.append(readings.summary)
                broken.append(sparse.csr_array(readings.exceedance > 0))
        return Screening(summary_table(summaries), sparse.vstack(broken, format="csr"), points.conditions.taps)

    def _by_engine(self, points: Points, own_exceedance: np.ndarray | None) -> Iterator[Readings]:
        solution = self.engine.solve(points, "hold")
        self.notes |= dict.fromkeys(solution.notes)
        for block in blocks(len(points), len(self.limits.table) // 3):
            own = None if own_exceedance is None else own_exceedance[block]
            yield self.limits.read(points[block], solution[block], own)

    def _on_ports(self, points: Points, own_exceedance: np.ndarray | None) -> Iterator[Readings]:
        """The engine takes the points that the ports cannot solve."""
        readings = self._read_ports(points, own_exceedance)[0]
        if len(lost := np.flatnonzero(~readings.summary["resolved"])):
            again = list(self._by_engine(points[lost], None if own_exceedance is None else own_exceedance[lost]))
            readings.exceedance[lost] = np.vstack([each.exceedance for each in again])
            for name, column in readings.summary.items():
                column[lost] = np.concatenate([each.summary[name] for each in again])
        yield readings

    def _read_ports(self, points: Points, own_exceedance: np.ndarray | None) -> tuple[Readings, np.ndarray]:
        """Return what the sources give too."""
        reduction = self.reduction
        groups = list(points.sharing_a_model())
        flows = [
            reduction.at(group.conditions).sample(group.values, plant_mw=group.plant_mw)
            for group in (points[rows] for rows in groups)
        ]
        order = np.argsort(np.concatenate(groups))
        phasors = flows[0].phasors if len(flows) == 1 else np.vstack([flow.phasors for flow in flows])[order]
        source_mva, behind_mva = reduction.supply.of(phasors, np.vstack([flow.power for flow in flows])[order])
        # Ports that leave nothing out have no power at a dead bus, and each delivers its own.
        powers = Powers(np.isfinite(source_mva).all(axis=1), source_mva, behind_mva, points.power_mva, np.zeros(1))
        return self.limits.read_phasors(points, phasors, powers, own_exceedance), source_mva

    def _to_repeat(self, points: Points, table: pd.DataFrame) -> np.ndarray:
        """The engine repeats each point that is the worst so far for its interval and taps, or sets an extreme."""
        conditions = points.conditions
        summary = {name: column.to_numpy() for name, column in table.items()}
        contests: list[tuple[object, np.ndarray, np.ndarray]] = [
            ((conditions.row[rows[0]], *conditions.taps[rows[0]]), rows, summary["added_severity"][rows])
            for rows in points.sharing_a_model()
        ]
        every = np.arange(len(points))
        contests += [(name, every, way * summary[name]) for name, (_, way) in EXTREMES.items() if name in summary]
        chosen = set()
        for key, rows, scores in contests:
            if np.fmax.reduce(scores) > self._records.get(key, -np.inf):
                self._records[key] = np.nanmax(scores)
                chosen.add(rows[np.nanargmax(scores)])
        return np.array(sorted(chosen), int)

    def _engine_agrees(self, points: Points) -> bool:
        limits = self.limits
        for block in blocks(len(points), len(limits.table)):
            ours, source_mva = self._read_ports(points[block], None)
            if not len(solved := np.flatnonzero(ours.summary["resolved"])):
                continue
            theirs = np.vstack([readings.values for readings in self._by_engine(points[block][solved], None)])
            gap = np.abs(theirs - ours.values[solved])
            of_supply = gap[:, limits.table.kind.isin(list(SIDES))]
            allowed_mva = AGREEMENT_PERCENT / 100 * np.abs(source_mva[solved]).max() + 10 * ROUNDING_MVA
            if not ((gap[:, : limits.monitored] <= limits.allowance).all() and (of_supply <= allowed_mva).all()):
                return False
        return True
