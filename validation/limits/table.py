"""All limits of a feeder and its sites in one table, and where solved points stand against them.

A limit's *exceedance* is how far its value is beyond the limit and its tolerance, in spans. Above zero it is broken.
A point's *severity* is the highest exceedance among the limits that can tell one point from another.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.phases import ALL_PHASES, NEUTRAL
from validation.circuit.quantities import Quantities
from validation.engines.protocol import Engine
from validation.limits.monitored import Phasors, monitored_table, unbalance_of_buses
from validation.limits.power import ROUNDING_MVA, PowerLimits, Undelivered, Unsupplied, site_terminals
from validation.points import Coordinates, Points, Powers, Solution

# The figures that sum a point up, each with the kind of limit that it is of and the way in which it gets worse.
EXTREMES = {
    "v_min_pu": ("undervoltage", -1),
    "v_max_pu": ("overvoltage", 1),
    "max_loading_percent": ("overload", 1),
    "max_unbalance_percent": ("unbalance", 1),
}


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` and `exceedance` are points by limits, and `of_quantities` points by the monitored quantities.

    `summary` holds for each point whether it is `resolved`, and whether it is `failing`, as an unresolved one always
    is. It holds the `EXTREMES` too, the `severity`, that of overvoltage alone, and the `added_severity`, which is
    beyond what the feeder does by itself. An unresolved point has NaN for all that needs a power flow.
    """

    of_quantities: np.ndarray
    values: np.ndarray
    exceedance: np.ndarray
    summary: dict[str, np.ndarray]


class Limits:
    """`table` has a row for each limit. The first `monitored` rows are those of the monitored quantities.

    The sites' own limits come last, so that all others have the same rows for any sites that leave the same buses
    `banded`. `InputError`, in the name of `source`, if a site is on a phase that its bus lacks.
    """

    def __init__(
        self, engine: Engine, coordinates: Coordinates, further: Sequence[PowerLimits] = (), source: str = "schedule"
    ) -> None:
        self.engine = engine
        self.coordinates = coordinates
        self.further = further
        self.site_terminals = site_terminals(engine, coordinates, source)
        self.banded = engine.feeder.serving(coordinates.buses).banded
        monitored, self.quantities, self.phasors = monitored_table(engine, self.banded)
        self.monitored = len(monitored)
        self._unbalance = None
        if engine.in_phases and not (monitored.kind == "unbalance").any():
            self._unbalance, further_phasors = _reported_unbalance(engine, self.phasors.shape[0])
            self.phasors = sparse.vstack([self.phasors, further_phasors], format="csr")
        every = [
            Unsupplied(engine, self.site_terminals),
            *further,
            Undelivered(engine, coordinates, self.site_terminals),
        ]
        self._of_power = [each for each in every if len(each.table)]
        tables = [each.table.assign(direction=1, phase=each.table.get("phase", ALL_PHASES)) for each in self._of_power]
        self.table = pd.concat([monitored, *tables], ignore_index=True)
        self.direction = self.table.direction.to_numpy(float)
        self.rows_of: dict[str, np.ndarray] = self.table.groupby("kind", sort=False).indices

        # The value at which a violation of each monitored limit begins, and the spans in one of its units.
        self.edge = (monitored.limit + monitored.direction * monitored.tolerance).to_numpy(float)
        self.spans_per_unit = (monitored.direction / monitored.span).to_numpy(float)
        self.allowance = monitored.allowance.to_numpy(float)
        self._of_state = self.phasors @ engine.probes.stacked
        self._at_source = np.flatnonzero(monitored.at_source)
        self._of_lost_power = np.flatnonzero(self.table.kind.isin(["unsupplied", "undelivered"]))
        self._sources_stay = engine.has_stiff_sources and not coordinates.elements

    @property
    def names(self) -> pd.Series:
        """Each limit's element, with its phase if it has one."""
        on = (" on phase " + self.table.phase).mask(self.table.phase == NEUTRAL, " in the neutral")
        return self.table.element + on.mask(self.table.phase == ALL_PHASES, "")

    def read(self, points: Points, solution: Solution, own_exceedance: np.ndarray | None = None) -> Readings:
        return self.read_phasors(points, solution.read(self._of_state), solution, own_exceedance)

    def read_phasors(
        self, points: Points, phasors: np.ndarray, powers: Powers, own_exceedance: np.ndarray | None = None
    ) -> Readings:
        of_quantities = self.quantities.read(phasors, orient=True)
        values, exceedance = np.empty((2, len(self.table), len(points))).mT
        values[:, : self.monitored] = monitored = self.quantities.by_limit(of_quantities)
        exceedance[:, : self.monitored] = self.exceedance_of(monitored)
        first = self.monitored
        for each in self._of_power:
            found = each.read(points, powers)
            rows = slice(first, first + found[0].shape[1])
            values[:, rows], exceedance[:, rows] = found
            first = rows.stop
        # A value that is no number would pass every comparison as safe.
        resolved = powers.resolved & np.isfinite(values.sum(axis=1))
        if not resolved.all():
            values[~resolved, : self.monitored] = exceedance[~resolved, : self.monitored] = np.nan

        ranked = self.ranked(exceedance)
        ranked[:, self._of_lost_power] = -np.inf
        severity = ranked.max(axis=1, initial=-1.0)
        # Lost power outranks any margin, without hiding which of two such points is otherwise worse.
        lost = np.maximum(exceedance[:, self._of_lost_power], 0).sum(axis=1)
        severity = np.where(lost > 0, np.maximum(severity, 0) + lost, severity)
        added = severity if own_exceedance is None else (ranked - own_exceedance).max(axis=1, initial=-1.0)
        summary = {
            "resolved": resolved,
            "failing": (exceedance > 0).any(axis=1) | ~resolved,
            "severity": np.where(resolved, severity, np.nan),
            "added_severity": np.where(resolved, added, np.nan),
            "overvoltage_severity": _extreme(ranked[:, self._run_of("overvoltage")], 1, resolved),
        }
        for name, (kind, direction) in EXTREMES.items():
            if kind != "unbalance" or kind in self.rows_of:
                summary[name] = _extreme(values[:, self._run_of(kind)], direction, resolved)
        if self._unbalance is not None:
            summary["max_unbalance_percent"] = _extreme(self._unbalance.read(phasors, orient=True), 1, resolved)
        return Readings(of_quantities, values, exceedance, summary)

    def exceedance_of(self, monitored_values: np.ndarray) -> np.ndarray:
        return (monitored_values - self.edge) * self.spans_per_unit

    def ranked(self, exceedance: np.ndarray) -> np.ndarray:
        """A source's voltage cannot tell which point is worst if it never moves, or if it breaks no limit."""
        ranked = exceedance.copy(order="K")
        held = ranked[..., self._at_source]
        ranked[..., self._at_source] = (
            -np.inf if self._sources_stay else np.where(held <= 0, np.minimum(held, -1), held)
        )
        return ranked

    def is_worse(self, limits: np.ndarray, values: np.ndarray, than: np.ndarray) -> np.ndarray:
        """Say whether the values of these limits are further on than others, by more than the tolerance."""
        tolerance = self.table.tolerance.to_numpy(float)[limits]
        share = self.engine.feeder.tolerance.loading_percent / 100
        tolerance = np.where(np.isnan(tolerance), share * np.abs(than) + ROUNDING_MVA, tolerance)
        return (values - than) * self.direction[limits] > tolerance

    def _run_of(self, kind: str) -> slice:
        """The rows of a monitored kind follow one another."""
        rows = self.rows_of.get(kind)
        return slice(0) if rows is None else slice(rows[0], rows[-1] + 1)


def _reported_unbalance(engine: Engine, first_phasor: int) -> tuple[Quantities, sparse.csr_array]:
    """Three phases report the unbalance even where it has no limit. Its phasors are numbered from this one on."""
    phasors = Phasors(engine)
    _, measure = unbalance_of_buses(engine, phasors)
    quantities, used = Quantities.of([(0, *measure)]).renumbered()
    numbered = replace(quantities, first=first_phasor + quantities.first, second=first_phasor + quantities.second)
    return numbered, phasors.of_probes[used]


def _extreme(values: np.ndarray, direction: int, resolved: np.ndarray) -> np.ndarray:
    if not values.shape[1]:
        return np.full(len(values), np.nan)
    return np.where(resolved, values.max(axis=1) if direction > 0 else values.min(axis=1), np.nan)


def summary_table(summaries: Iterable[dict[str, np.ndarray] | pd.DataFrame]) -> pd.DataFrame:
    """Join the summaries of some blocks of points."""
    return pd.concat(map(pd.DataFrame, summaries), ignore_index=True)


def extremes(summary: pd.DataFrame) -> dict[str, float | None]:
    """Return the extremes over all resolved points, as plain JSON values."""
    found = {name: way * (way * summary[name]).max() for name, (_, way) in EXTREMES.items() if name in summary}
    return {name: None if np.isnan(value) else float(value) for name, value in found.items()}


def status_of(summary: dict[str, np.ndarray] | pd.DataFrame) -> str:
    if not summary["resolved"].all():
        return "unresolved"
    return "violations" if summary["failing"].any() else "safe"
