"""The limits of a feeder phase by phase, and where any solved points stand against them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.phases import ALL_PHASES, PAIRS, SINGLE_PHASES
from netsim.schedule import site_phases
from validation.inputs import sites as names_and_buses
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

    `sites` labels the columns of the points' power. `position` is that of a terminal, a conductor, a site, or for
    unbalance a row of `triples`. `InputError` if a site is on a phase that its bus lacks.
    """

    def __init__(self, feeder: Feeder, engine: PhaseEngine, sites: pd.Index, source: str = "schedule") -> None:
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
        self.table = pd.concat(tables, ignore_index=True)
        self._bounds = self.table[["limit", "direction", "tolerance", "span"]].to_numpy(float).T
        self.direction = self._bounds[1]
        self._of_power = self.table.kind.isin(["unsupplied", "undelivered"]).to_numpy()

    def read(self, points: PhasePoints, solution: Solution) -> PhaseReadings:
        """`summary` holds each point's extremes and its `severity`, which is above zero past a limit."""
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
        live, rated = vm_pu[:, self._live], loading[:, self.rated]
        values = np.hstack([live, live, rated, unbalance[:, self._bounded], lost, short])
        # A value that is no number would pass every comparison as safe.
        resolved = solution.resolved & np.isfinite(values).all(axis=1)
        for table in (values, vm_pu, loading, unbalance, live, rated):
            table[~resolved] = np.nan
        vm_pu[:, self._dead] = np.nan
        limit, direction, tolerance, span = self._bounds
        past = ((values - limit) * direction - tolerance) / span
        severity, missing = past[:, ~self._of_power].max(axis=1), np.maximum(past[:, self._of_power], 0).sum(axis=1)
        summary = {
            "resolved": resolved,
            "failing": (past > 0).any(axis=1) | ~resolved,
            "severity": np.where(missing > 0, np.maximum(severity, 0) + missing, severity),
            "v_min_pu": live.min(axis=1),
            "v_max_pu": live.max(axis=1),
            "max_loading_percent": rated.max(axis=1) if len(self.rated) else np.nan,
            "max_unbalance_percent": unbalance.max(axis=1) if len(self.triples) else np.nan,
        }
        worst_end = np.nan_to_num(by_end[:, 1], nan=-1) > np.nan_to_num(by_end[:, 0], nan=-1)
        return PhaseReadings(vm_pu, loading, values, past, pd.DataFrame(summary), worst_end)

    def worse(self, limits: np.ndarray, values: np.ndarray, than: np.ndarray) -> np.ndarray:
        """Whether the values of these limits are further on than others, by more than the tolerance."""
        return (values - than) * self.direction[limits] > self._bounds[2][limits]

    def phasors(self, solution: Solution) -> np.ndarray:
        """Points by all that limits bound the size of: voltages, currents at both ends, and negative sequences."""
        voltage, current = solution.voltage_pu, solution.current_ka
        return np.hstack([voltage, current[:, 0], current[:, 1], voltage[:, self.triples] @ TO_SEQUENCES[:, 2]])

    def phasor_of(self, readings: PhaseReadings, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """For pairs of a point and a limit, the column of `phasors`. It is -1 for power that does not arrive."""
        terminals, conductors = len(self.engine.terminals), len(self.engine.conductors)
        first = {"overvoltage": 0, "undervoltage": 0, "overload": terminals, "unbalance": terminals + 2 * conductors}
        position, flows = self.table.position.to_numpy()[limits], (self.table.kind == "overload").to_numpy()[limits]
        column = self.table.kind.map(first).fillna(0).to_numpy(int)[limits] + position
        column[flows] += conductors * readings.worst_end[points[flows], position[flows]]
        return np.where(self._of_power[limits], -1, column)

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
