"""The limits of a feeder phase by phase, and where any solved points stand against them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import SIDES, MicrogridConnection
from netsim.phases import ALL_PHASES, PAIRS, SINGLE_PHASES
from netsim.schedule import site_phases
from validation.inputs import sites as names_and_buses
from validation.limits.connections import ROUNDING_MVA, connection_table, read_supply, without_a_source
from validation.limits.converters import ConverterLimits
from validation.limits.table import FULL_LOADING_PERCENT, NEGLIGIBLE_MVA, branch_names
from validation.phases.engine import PhaseEngine, PhasePoints, Solution
from validation.phases.sequences import TO_SEQUENCES

# A site must deliver its power to this share, or to a watt.
DELIVERY_SHARE, DELIVERY_MVA = 1e-3, 1e-6
RATINGS = ["from_ka", "to_ka", "rating_mva"]


@dataclass(frozen=True, eq=False)
class PhaseReadings:
    """A row per point, NaN where it is unresolved. `values` and `past` are by limits, as in balanced `Readings`."""

    vm_pu: np.ndarray
    loading_percent: np.ndarray
    values: np.ndarray
    past: np.ndarray
    summary: pd.DataFrame
    worst_end: np.ndarray


class PhaseLimits:
    """Every limit is a row of `table`, as in the balanced `Limits`, with a `phase`. It keeps no state between points.

    `sites` labels the columns of the points' power. `position` is that of a terminal, a conductor, a site, a source,
    or for unbalance a row of `triples`. The first `gauged` limits are those on voltages, ratings and unbalance. A grid
    connection's are on its three phases together. `InputError` if a site is on a phase that its bus lacks.
    """

    def __init__(
        self,
        feeder: Feeder,
        engine: PhaseEngine,
        sites: pd.Index,
        source: str = "schedule",
        connections: Sequence[MicrogridConnection] = (),
        converters: ConverterLimits | None = None,
    ) -> None:
        self.connections, self.converters = connections, converters if converters and len(converters.table) else None
        self.feeder, self.engine, self._sites = feeder, engine, sites
        self.participants, self.buses = names_and_buses(pd.DataFrame(columns=sites))
        self.phases = site_phases(sites)
        terminals, conductors, tolerance = engine.terminals, engine.conductors, feeder.tolerance
        supplied = terminals.supplied.to_numpy(bool)
        self._live, self._dead = np.flatnonzero(supplied), np.flatnonzero(~supplied)
        self._at_bus = terminals.groupby("bus", sort=False).indices
        if faults := list(self._misplaced(source)):
            raise InputError(faults)
        self.site_terminals = self._site_terminals()
        self._ratings = conductors[RATINGS].to_numpy(float).T
        self.rated = np.flatnonzero(np.isfinite(self._ratings).any(axis=0))
        self.triples = self._triples()
        self.band = feeder.net.bus.loc[terminals.bus, ["min_vm_pu", "max_vm_pu"]].to_numpy(float).T
        # A site on a dead bus is lost load, which is told by its bus.
        self._fed = np.flatnonzero(self.site_terminals[:, self._dead].sum(axis=1) == 0)

        low, high = self.band[:, self._live]
        bus_names = ("bus " + terminals.bus.astype(str)).to_numpy(object)
        at_terminals = bus_names, terminals.phase.to_numpy(object)
        at_triples = bus_names[self.triples[:, 0]], np.full(len(self.triples), ALL_PHASES)
        at_conductors = branch_names(conductors), conductors.phase.to_numpy(object)
        at_sites = np.array([f"{name} at bus {bus}" for name, bus, *_ in sites], object), self.phases
        most, full, half_band = feeder.phases.max_unbalance_percent, FULL_LOADING_PERCENT, (high - low) / 2
        self._bounded = np.arange(0 if most is None else len(self.triples))
        kinds = [
            ("overvoltage", at_terminals, self._live, high, "pu", 1, tolerance.voltage_pu, half_band),
            ("undervoltage", at_terminals, self._live, low, "pu", -1, tolerance.voltage_pu, half_band),
            ("overload", at_conductors, self.rated, full, "%", 1, tolerance.loading_percent, full),
            ("unbalance", at_triples, self._bounded, most, "%", 1, 100 * tolerance.voltage_pu, most),
            ("unsupplied", at_terminals, self._dead, 0.0, "MVA", 1, NEGLIGIBLE_MVA, 1.0),
            ("undelivered", at_sites, self._fed, 0.0, "MVA", 1, DELIVERY_MVA, 1.0),
        ]
        columns = ["kind", "element", "phase", "position", "limit", "unit", "direction", "tolerance", "span"]
        tables = [
            pd.DataFrame(dict(zip(columns, (kind, names[at], phases[at], at, *rest), strict=True)))
            for kind, (names, phases), at, *rest in kinds
            if len(at)
        ]
        own = pd.concat(tables, ignore_index=True)
        self._bounds = own[["limit", "direction", "tolerance", "span"]].to_numpy(float).T
        self._supplies = connection_table(connections, self._source_of)
        further = [self._supplies, *([self.converters.table] if self.converters else [])]
        further = [each.assign(phase=ALL_PHASES, direction=1) for each in further if len(each)]
        # The sites' limits come last, so that the others have the same rows whatever the sites are.
        self._split = len(own) - len(self._fed)
        self.table = pd.concat([own[: self._split], *further, own[self._split :]], ignore_index=True)
        kind = self.table.kind
        self.direction = self.table.direction.to_numpy(float)
        self.gauged = 2 * len(self._live) + len(self.rated) + len(self._bounded)
        self._of_power = np.flatnonzero(kind.isin(["unsupplied", "undelivered"]))
        sourced = terminals.bus.isin(feeder.net.ext_grid.bus).to_numpy()[self._live]
        self._at_source = np.flatnonzero(np.tile(sourced, 2))

    def read(self, points: PhasePoints, solution: Solution, own_past: np.ndarray | None = None) -> PhaseReadings:
        """`summary` is as in the balanced `Readings`."""
        vm_pu, (from_ka, to_ka, rating_mva) = np.abs(solution.voltage_pu), self._ratings
        by_end = np.abs(solution.current_ka) / np.array([from_ka, to_ka])
        if np.isfinite(rating_mva).any():
            by_end = np.fmax(by_end, np.abs(solution.power_mva) / rating_mva)
        loading = FULL_LOADING_PERCENT * np.fmax(by_end[:, 0], by_end[:, 1])
        with np.errstate(all="ignore"):
            sequences = np.abs(solution.voltage_pu[:, self.triples] @ TO_SEQUENCES[:, 1:])
            # Where a model names its phases the other way round, the two sequences change places.
            unbalance = 100 * sequences.min(axis=2) / sequences.max(axis=2)
        wanted = np.abs(points.power_mva)
        lost = solution.unserved_mva + wanted @ self.site_terminals[:, self._dead]
        short = np.abs(solution.delivered_mva - points.power_mva)
        short = np.where(short <= DELIVERY_SHARE * wanted, 0.0, short)[:, self._fed]
        live = vm_pu[:, self._live]
        values = np.hstack([live, live, loading[:, self.rated], unbalance[:, self._bounded], lost, short])
        # A value that is no number would pass every comparison as safe.
        resolved = solution.resolved & np.isfinite(values).all(axis=1)
        for table in (vm_pu, loading, unbalance):
            table[~resolved] = np.nan
        vm_pu[:, self._dead] = np.nan
        values, past, summary = self._judged(
            points, values, resolved, own_past, (solution.source_mva, solution.behind_mva)
        )
        summary["max_unbalance_percent"] = unbalance.max(axis=1) if len(self.triples) else np.nan
        worst_end = np.nan_to_num(by_end[:, 1], nan=-1) > np.nan_to_num(by_end[:, 0], nan=-1)
        return PhaseReadings(vm_pu, loading, values, past, pd.DataFrame(summary), worst_end)

    def read_gauged(
        self,
        points: PhasePoints,
        gauged: np.ndarray,
        supply: tuple[np.ndarray, np.ndarray],
        own_past: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
        """`values`, `past` and `summary` from the first limits and the `Supply`, where all power is known to arrive."""
        values = np.hstack([gauged, np.zeros((len(gauged), len(self._of_power)))])
        values, past, summary = self._judged(points, values, np.isfinite(gauged.sum(axis=1)), own_past, supply)
        if len(self._bounded):
            summary["max_unbalance_percent"] = gauged[:, -len(self._bounded) :].max(axis=1)
        return values, past, pd.DataFrame(summary)

    def past_of(self, values: np.ndarray) -> np.ndarray:
        """For the values of the first limits."""
        limit, direction, tolerance, span = self._bounds[:, : values.shape[1]]
        past = values - (limit + direction * tolerance)
        past *= direction / span
        return past

    def ranked(self, past: np.ndarray) -> np.ndarray:
        """A source's voltage hardly moves, so unless it breaks its limit it cannot tell which point is worst."""
        past, held = past.copy(), past[:, self._at_source]
        past[:, self._at_source] = np.where(held <= 0, np.minimum(held, -1), held)
        return past

    def worse(self, limits: np.ndarray, values: np.ndarray, than: np.ndarray) -> np.ndarray:
        """Whether the values of these limits are further on than others, by more than the tolerance."""
        tolerance, share = self.table.tolerance.to_numpy(float)[limits], self.feeder.tolerance.loading_percent / 100
        tolerance = np.where(np.isnan(tolerance), share * np.abs(than) + ROUNDING_MVA, tolerance)
        return (values - than) * self.direction[limits] > tolerance

    def phasors(self, solution: Solution) -> np.ndarray:
        """Points by all that limits bound: voltages, currents at both ends, negative sequences and sources' power."""
        voltage, current = solution.voltage_pu, solution.current_ka
        negative = voltage[:, self.triples] @ TO_SEQUENCES[:, 2]
        return np.hstack([voltage, current[:, 0], current[:, 1], negative, solution.source_mva])

    def phasor_of(self, readings: PhaseReadings, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """For pairs of a point and a limit, the column of `phasors`. It is -1 for a limit on the sites' own power."""
        terminals, conductors = len(self.engine.terminals), len(self.engine.conductors)
        first = {"overvoltage": 0, "undervoltage": 0, "overload": terminals, "unbalance": terminals + 2 * conductors}
        first |= dict.fromkeys(SIDES, first["unbalance"] + len(self.triples))
        position, flows = self.table.position.to_numpy()[limits], (self.table.kind == "overload").to_numpy()[limits]
        start = self.table.kind.map(first).fillna(-1).to_numpy(int)[limits]
        column = start + position
        column[flows] += conductors * readings.worst_end[points[flows], position[flows]]
        return np.where(start < 0, -1, column)

    def _judged(
        self,
        points: PhasePoints,
        values: np.ndarray,
        resolved: np.ndarray,
        own_past: np.ndarray | None,
        supply: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray | float]]:
        """The values and `past` of all limits, and the summary."""
        past, further, live = self.past_of(values), [], len(self._live)
        if len(self._supplies):
            at = self._supplies.position.to_numpy(int)
            further.append(read_supply(self.feeder, self._supplies, supply[0][:, at], supply[1][:, at]))
        if self.converters:
            further.append(self.converters.read(points))
        if further:
            values, past = (
                np.hstack([own[:, : self._split], *added, own[:, self._split :]])
                for own, *added in zip((values, past), *further, strict=True)
            )
        values[~resolved] = past[~resolved] = np.nan
        ranked, missing = self.ranked(past), np.maximum(past[:, self._of_power], 0).sum(axis=1)
        ranked[:, self._of_power] = -np.inf
        severity = ranked.max(axis=1)
        severity = np.where(missing > 0, np.maximum(severity, 0) + missing, severity)
        rated = values[:, 2 * live : 2 * live + len(self.rated)]
        summary = {
            "resolved": resolved,
            "failing": (severity > 0) | ~resolved,
            "severity": severity,
            "added_severity": severity if own_past is None else (ranked - own_past).max(axis=1),
            "overvoltage_severity": ranked[:, :live].max(axis=1),
            "v_min_pu": values[:, :live].min(axis=1),
            "v_max_pu": values[:, :live].max(axis=1),
            "max_loading_percent": rated.max(axis=1) if len(self.rated) else np.nan,
        }
        return values, past, summary

    def _source_of(self, connection: MicrogridConnection) -> int:
        if (source := self.engine.source_at(connection.bus)) is None:
            raise without_a_source(self.feeder, connection)
        return source

    def _misplaced(self, source: str) -> Iterator[Fault]:
        labels = self.engine.terminals.phase.to_numpy(object)
        for name, bus, phase in zip(self.participants, self.buses, self.phases, strict=True):
            has = list(labels[self._at_bus.get(bus, [])])
            if phase in has or (len(phase) > 1 and set(phase) <= set("".join(has))):
                continue
            if len(phase) == 1 and phase in "".join(has):
                cause = f"the bus has no neutral, so a site there is between phases; give {' or '.join(has)}"
            else:
                asked = "all three phases, which is the default" if phase == ALL_PHASES else f"phase {phase}"
                cause = f"it is on {asked}, but the bus has only {' and '.join(has) or 'a neutral'}"
            yield Fault(source, f"participant {name} at bus {bus}", cause)

    def _site_terminals(self) -> sparse.csr_array:
        """Sites by terminals: the share of a site's power that each stands for."""
        labels, shares = self.engine.terminals.phase.to_numpy(object), []
        for site, (bus, phase) in enumerate(zip(self.buses, self.phases, strict=True)):
            on = [terminal for terminal in self._at_bus[bus] if set(labels[terminal]) <= set(phase)]
            shares += [(1 / len(on), site, terminal) for terminal in on]
        share, *places = np.array(shares).reshape(-1, 3).T
        return sparse.csr_array((share, tuple(np.array(places, int))), shape=(len(self.buses), len(labels)))

    def _triples(self) -> np.ndarray:
        """The terminals of each live bus that has three, in the order of the phases."""
        terminals, found = self.engine.terminals, []
        labels, supplied = terminals.phase.to_numpy(object), terminals.supplied.to_numpy(bool)
        for rows in self._at_bus.values():
            live = {labels[row]: row for row in rows if supplied[row]}
            found += [[live[phase] for phase in three] for three in (SINGLE_PHASES, PAIRS) if live.keys() >= set(three)]
        return np.array(found, int).reshape(-1, 3)
