"""The limits of a feeder, and where solved operating points stand against them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from netsim.microgrid_connections import connections_of
from netsim.schedule import BACKGROUND
from validation.circuit.branches import RATINGS
from validation.circuit.grid import Grid, Points
from validation.limits.connections import ROUNDING_MVA, ConnectionLimits
from validation.limits.converters import ConverterLimits

FULL_LOADING_PERCENT = 100.0
# Less than a milliwatt at a dead bus is a solver's rounding, not lost load.
NEGLIGIBLE_MVA = 1e-9


@dataclass(frozen=True, eq=False)
class Readings:
    """A row per point. `values` and `past` have a column for each row of `Limits.table`.

    `past` is how far a value is beyond its limit and tolerance, in spans: half the band, or the rating.
    `added` is the same, but beyond what the feeder does by itself where it breaks that limit.
    """

    resolved: np.ndarray
    vm_pu: np.ndarray
    loading_percent: np.ndarray
    loss_mw: np.ndarray
    values: np.ndarray
    past: np.ndarray
    added: np.ndarray
    summary: pd.DataFrame

    @property
    def broken(self) -> np.ndarray:
        return self.past > 0


class Limits:
    """Every limit is a row of `table`: kind, element, limit, unit, and the position of its bus or branch.

    After the feeder's own come those of each of `further`, which by default are the network's grid connections.
    """

    def __init__(self, grid: Grid, further: Sequence[ConnectionLimits | ConverterLimits] | None = None) -> None:
        self.grid = grid
        further = (
            [ConnectionLimits(grid, connections_of(grid.feeder.net, grid.feeder.name))] if further is None else further
        )
        self._further = [each for each in further if len(each.table)]
        tolerance, band = grid.feeder.tolerance, grid.feeder.net.bus
        self._live, self._dead = np.flatnonzero(grid.supplied), np.flatnonzero(~grid.supplied)
        self.ratings = grid.branches[RATINGS].to_numpy(float).T
        self.rated = np.flatnonzero(~np.isnan(self.ratings).all(axis=0))
        low, high = (band[column].to_numpy(float)[self._live] for column in ("min_vm_pu", "max_vm_pu"))
        buses = np.array([f"bus {bus}" for bus in grid.buses], object)
        full, half_band = FULL_LOADING_PERCENT, (high - low) / 2
        kinds = [
            ("overvoltage", buses, self._live, high, "pu", 1, tolerance.voltage_pu, half_band),
            ("undervoltage", buses, self._live, low, "pu", -1, tolerance.voltage_pu, half_band),
            ("overload", branch_names(grid.branches), self.rated, full, "%", 1, tolerance.loading_percent, full),
            ("unsupplied", buses, self._dead, 0.0, "MVA", 1, NEGLIGIBLE_MVA, 1.0),
        ]
        columns = ["kind", "element", "position", "limit", "unit", "direction", "tolerance", "span"]
        tables = [
            pd.DataFrame(dict(zip(columns, (kind, names[positions], positions, *rest), strict=True)))
            for kind, names, positions, *rest in kinds
        ]
        network = pd.concat([table for table in tables if len(table)], ignore_index=True)
        self._bounds = network[["limit", "direction", "tolerance", "span"]].to_numpy(float).T
        self.table = pd.concat([network, *(each.table for each in self._further)], ignore_index=True)

    def read(self, points: Points, voltage: np.ndarray, participants: np.ndarray | None = None) -> Readings:
        """`summary` holds each point's extremes and its `severity`, which is above zero past a limit."""
        resolved = np.isfinite(voltage).all(axis=1)
        vm_pu = self.grid.bus_vm_pu(voltage)
        at_start, at_end = self.grid.branch_power(points.conditions, voltage)
        loading = self.loading_percent(np.abs(voltage), np.abs(at_start), np.abs(at_end))
        live, rated, lost = vm_pu[:, self._live], loading[:, self.rated], self._unsupplied_mva(points, participants)
        values = np.hstack([live, live, rated, lost])
        limit, direction, tolerance, span = self._bounds
        past = ((values - limit) * direction - tolerance) / span
        for supplied, beyond in (each.read(points, voltage) for each in self._further):
            values, past = np.hstack([values, supplied]), np.hstack([past, beyond])
        severity = past.max(axis=1, where=self.movable, initial=-1.0)
        # Lost load outranks any margin, without hiding which of two such points is otherwise worse.
        severity = np.where((lost > NEGLIGIBLE_MVA).any(axis=1), np.maximum(severity, 0) + lost.sum(axis=1), severity)
        rise = past[:, : len(self._live)].max(axis=1, where=self.movable[: len(self._live)], initial=-np.inf)
        added = past if points.own_past is None else past - points.own_past
        summary = {
            "resolved": resolved,
            "failing": (past > 0).any(axis=1) | ~resolved,
            "severity": np.where(resolved, severity, np.nan),
            "added_severity": np.where(
                resolved, severity if added is past else added.max(axis=1, where=self.movable, initial=-1.0), np.nan
            ),
            "overvoltage_severity": np.where(resolved, rise, np.nan),
            "v_min_pu": live.min(axis=1),
            "v_max_pu": live.max(axis=1),
            "max_loading_percent": rated.max(axis=1) if len(self.rated) else np.nan,
        }
        return Readings(resolved, vm_pu, loading, (at_start + at_end).real, values, past, added, pd.DataFrame(summary))

    def worse(self, limits: np.ndarray, values: np.ndarray, than: np.ndarray) -> np.ndarray:
        """Whether the values of these limits are further on than others, by more than the tolerance."""
        table, share = self.table, self.grid.feeder.tolerance.loading_percent / 100
        tolerance = table.tolerance.to_numpy(float)[limits]
        tolerance = np.where(np.isnan(tolerance), share * np.abs(than) + ROUNDING_MVA, tolerance)
        return (values - than) * self.direction[limits] > tolerance

    @cached_property
    def direction(self) -> np.ndarray:
        return self.table.direction.fillna(1).to_numpy(float)

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Of `table`, for loops in which pandas would take most of the time."""
        return {name: column.to_numpy() for name, column in self.table.items()}

    @cached_property
    def movable(self) -> np.ndarray:
        """A held voltage is the same at every point, so it cannot tell which point is worst."""
        free = np.isin(self.grid.node_of_bus[self._live], self.grid.circuit.pq_nodes)
        return np.r_[free, free, self.table.kind[2 * len(free) :] != "unsupplied"]

    def loading_percent(self, vm_pu: np.ndarray, start_mva: np.ndarray, end_mva: np.ndarray) -> np.ndarray:
        """Points by branches, from voltages by node and the apparent power at both ends."""
        grid, rows = self.grid, self.grid.branches.index.to_numpy()
        start_ka, end_ka, rating_mva = self.ratings
        mva_per_ka = np.sqrt(3) * vm_pu * grid.node_kv
        by_current = np.fmax(
            start_mva / (mva_per_ka[:, grid.circuit.start[rows]] * start_ka),
            end_mva / (mva_per_ka[:, grid.circuit.end[rows]] * end_ka),
        )
        return FULL_LOADING_PERCENT * np.fmax(by_current, np.maximum(start_mva, end_mva) / rating_mva)

    def _unsupplied_mva(self, points: Points, participants: np.ndarray | None) -> np.ndarray:
        """Sites count one by one: a buyer and a seller on a dead bus do not cancel. All background is one site."""
        if not len(self._dead):
            return np.zeros((len(points), 0))
        grid, own = self.grid, self.grid.own
        background = grid.load_shapes(points.conditions) @ sum(part[:, self._dead] for part in own.loads)
        lost = np.abs(grid.shapes(points.conditions) @ own.other_demand[:, self._dead])
        columns = self.grid.buses[self._dead].get_indexer(points.buses)
        for site in np.flatnonzero(columns >= 0):
            if participants is not None and participants[site] == BACKGROUND:
                background[:, columns[site]] += points.power_mva[:, site]
            else:
                lost[:, columns[site]] += np.abs(points.power_mva[:, site])
        return lost + np.abs(background)


def branch_names(branches: pd.DataFrame) -> np.ndarray:
    rows = branches[["element", "from_bus", "to_bus"]].itertuples(index=False)
    return np.array([f"{name} ({'-'.join(str(bus) for bus in ends if pd.notna(bus))})" for name, *ends in rows], object)


def extremes(summary: pd.DataFrame) -> dict[str, float | None]:
    """The extremes over all resolved points, as plain JSON values."""
    ways = {"v_min_pu": "min", "v_max_pu": "max", "max_loading_percent": "max", "max_unbalance_percent": "max"}
    found = summary.agg({name: way for name, way in ways.items() if name in summary})
    return {name: None if np.isnan(value) else float(value) for name, value in found.items()}


def status_of(summary: pd.DataFrame) -> str:
    if not summary.resolved.all():
        return "unresolved"
    return "violations" if summary.failing.any() else "safe"
