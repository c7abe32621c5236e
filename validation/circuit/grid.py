"""A pandapower feeder made ready for power flows: its circuit at any taps, and what is injected into it."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.tap_changers import TapCurves
from validation.circuit.admittances import Circuit
from validation.circuit.caveats import caveats
from validation.circuit.conversion import UNSUPPLIED, convert
from validation.circuit.inverters import Inverters
from validation.circuit.laws import Plants, PortPower
from validation.circuit.own_power import GENERATION, PORTS, RATED_PU, OwnPower, port_shares, read_own_power
from validation.circuit.ports import Directions
from validation.circuit.refusals import require_replayable
from validation.circuit.tables import in_service, named
from validation.points import Coordinates, Points, equal_rows

MOST_CIRCUITS_KEPT = 512
_KEEPING = threading.Lock()


@dataclass(frozen=True, eq=False)
class Grid:
    """`circuit` has the stored taps. `branches` describes the user's energised branches, by their position in it.

    `has_neutral` marks the buses of a feeder that is judged in three phases, and is None in balance.
    """

    feeder: Feeder
    circuit: Circuit
    node_of_bus: np.ndarray
    node_kv: np.ndarray
    branches: pd.DataFrame
    has_neutral: np.ndarray | None = None
    _circuits: dict[bytes, Circuit] = field(default_factory=dict, init=False)
    _injections: WeakKeyDictionary = field(default_factory=WeakKeyDictionary, init=False)

    @classmethod
    def from_feeder(cls, feeder: Feeder) -> "Grid":
        require_replayable(feeder)
        return cls(feeder, *convert(feeder.net, feeder.name))

    @cached_property
    def buses(self) -> pd.Index:
        return self.feeder.net.bus.index.rename("bus")

    @cached_property
    def supplied(self) -> np.ndarray:
        return self.node_of_bus != UNSUPPLIED

    @cached_property
    def own(self) -> OwnPower:
        return read_own_power(self.feeder, self.has_neutral)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        cut_off = ~self.supplied & self.feeder.net.bus.in_service.to_numpy(bool)
        plants = self.own.parts[(self.own.parts.role == GENERATION) & self.own.has_power]
        idle = ~self.supplied & np.isin(np.arange(len(self.buses)), plants.bus)
        sentences = {"no path to a slack, so no voltage": cut_off, "unsupplied, so its generation is left out": idle}
        own = [f"{named('bus', self.buses[where])}: {text}." for text, where in sentences.items() if where.any()]
        return (*self.feeder.notes, *caveats(self.feeder, self.has_neutral is not None), *own)

    def nodes_of(self, buses: Any) -> np.ndarray:
        return self.node_of_bus[self.buses.get_indexer(buses)]

    def injections(self, coordinates: Coordinates, own_generation: bool = True) -> "Injections":
        """These are kept for as long as the coordinates are, since a judge asks for them at every power flow."""
        known = self._injections.setdefault(coordinates, {})
        if own_generation not in known:
            known[own_generation] = Injections(self, coordinates, own_generation)
        return known[own_generation]

    @cached_property
    def tapped_branches(self) -> np.ndarray:
        """The branches whose taps can move."""
        return self.branches.index.to_numpy()[self._changer_of_branch >= 0]

    def circuit_at(self, taps: np.ndarray) -> Circuit:
        if not len(self.tapped_branches):
            return self.circuit
        with _KEEPING:
            if (key := taps.tobytes()) not in self._circuits:
                if len(self._circuits) == MOST_CIRCUITS_KEPT:
                    del self._circuits[next(iter(self._circuits))]
                parameters = self._tap_curves.at(taps[None])[:, 0]
                self._circuits[key] = self.circuit.with_branches(self.tapped_branches, parameters)
            return self._circuits[key]

    def circuits_of(self, conditions: Conditions) -> Iterator[tuple[Circuit, np.ndarray]]:
        """Yield each circuit, with the points that have its taps."""
        for rows in equal_rows(conditions.taps) if len(conditions) else ():
            yield self.circuit_at(conditions.taps[rows[0]]), rows

    def slack_vm_pu(self, points: Points) -> np.ndarray | None:
        """Return the voltage of each slack at each point, or None if all have that of `circuit`."""
        profiles = self._slack_profiles
        if profiles is None and not points.coordinates.elements:
            return None
        forecast = np.abs(self.circuit.slack_voltage) if profiles is None else profiles[points.conditions.row]
        return forecast + points.values @ self.injections(points.coordinates).directions.source.T

    def slack_voltage(self, points: Points) -> np.ndarray:
        stored = self.circuit.slack_voltage
        vm_pu = self.slack_vm_pu(points)
        return np.tile(stored, (len(points), 1)) if vm_pu is None else vm_pu * np.exp(1j * np.angle(stored))

    @cached_property
    def _changer_of_branch(self) -> np.ndarray:
        changers = self.feeder.changers
        return changers.owners(self.branches.element) if len(changers) else np.full(len(self.branches), -1)

    @cached_property
    def _tap_curves(self) -> TapCurves:
        def parameters(net: Any) -> np.ndarray:
            return convert(net, name).circuit.branch_parameters[:, tapped]

        name = self.feeder.name
        tapped = self.tapped_branches
        changer = self._changer_of_branch
        return TapCurves(self.feeder.changers, self.feeder.net, parameters, changer[changer >= 0])

    @cached_property
    def _slack_profiles(self) -> np.ndarray | None:
        """Rows of the profiles by slacks, or None if no slack has a profile."""
        profiles = self.feeder.profiles.table("ext_grid", "vm_pu")
        if profiles.columns.empty:
            return None
        vm_pu = np.tile(np.abs(self.circuit.slack_voltage), (len(profiles), 1))
        first_at: dict[int, int] = {}
        grids = in_service(self.feeder.net, "ext_grid")
        for grid, node in zip(grids.itertuples(), self.nodes_of(grids.bus), strict=True):
            if node == UNSUPPLIED:
                continue
            slack = int(np.searchsorted(self.circuit.slack_nodes, node))
            values = profiles.get(grid.Index, grid.vm_pu)
            if first_at.setdefault(slack, grid.Index) != grid.Index and not np.allclose(vm_pu[:, slack], values):
                raise InputError(
                    f"{self.feeder.name}, ext_grid {grid.Index}: its voltage profile differs from that of ext_grid "
                    f"{first_at[slack]}, with no impedance between them"
                )
            vm_pu[:, slack] = values
        return vm_pu


class Injections:
    """All that the feeder's own elements and the sites inject, by the ports in use.

    Port k is the entry `kind[k]` of `PORTS` at `node[k]`. Power at a bus with no supply is left out, and
    `loses_power` says whether any but generation is. `own_shares` is the feeder's own `inverters` by its parts.
    """

    def __init__(self, grid: Grid, coordinates: Coordinates, own_generation: bool) -> None:
        self._own = own = grid.own
        is_plant = own.parts.role.to_numpy() == GENERATION
        part_node = grid.node_of_bus[own.parts.bus.to_numpy()]
        parts = np.flatnonzero(own.has_power & (part_node != UNSUPPLIED))
        bus = grid.buses.get_indexer(coordinates.buses)
        shares = port_shares(coordinates.phases, None if grid.has_neutral is None else grid.has_neutral[bus])
        site, site_port = np.nonzero(shares * grid.supplied[bus, None])
        self.site_supplied = grid.supplied[bus]
        self.loses_power = not self.site_supplied.all() or (own.has_power & ~is_plant)[part_node == UNSUPPLIED].any()

        # In balance, each held node is a port too, so that its generator's reactive power has a way in.
        held = grid.circuit.held_nodes if grid.has_neutral is None else np.zeros(0, int)
        nodes = np.r_[part_node[parts], grid.node_of_bus[bus[site]], held]
        kinds = np.r_[own.parts.port.to_numpy()[parts], site_port, 0 * held]
        used, port = np.unique(nodes * len(PORTS) + kinds, return_inverse=True)
        self.node, self.kind = np.divmod(used, len(PORTS))
        gather, self.laws = own.gathered(parts, port[: len(parts)], len(used))
        self._gather = gather if own_generation else (gather * ~is_plant).tocsr()

        places = port[len(parts) :][: len(site)], site
        per_mw = sparse.csr_array((shares[site, site_port], places), shape=(gather.shape[0], len(bus)))
        self._site_power = sparse.hstack([per_mw, 1j * per_mw], format="csr")
        self._own_and_sites = sparse.hstack([self._gather @ own.by_weights, self._site_power], format="csr")
        self._deviating = _parts_of(own, coordinates)
        source = np.c_[np.zeros((len(grid.circuit.slack_nodes), 2 * len(bus))), _slacks_of(grid, coordinates)]
        source = np.pad(source, ((0, 0), (0, len(coordinates) - source.shape[1])))
        self.directions = self._directions(sparse.csr_array((gather.shape[0], len(coordinates.elements))), source)

        owners, of_parts = _own_inverters(grid.feeder, own, parts[is_plant[parts] <= own_generation])
        self._own_output = (of_parts @ own.by_weights).real
        self.own_shares = (of_parts / of_parts.sum(axis=1)[:, None]).tocsr()
        own_shares = self.own_shares @ gather[: len(used)].T
        self.inverters = Inverters.of(
            grid.feeder, coordinates, per_mw[: len(used)].T.tocsr(), RATED_PU[self.kind], owners, own_shares
        )

    def own_output_mw(self, conditions: Conditions) -> np.ndarray:
        """Return the forecast of each of the feeder's own plants that has an inverter."""
        return (self._own_output @ self._own.weights(conditions)).T

    def forecast_mw(self, conditions: Conditions) -> np.ndarray:
        """Return what each deviating element injects at its forecast."""
        return ((self._deviating.T @ self._own.by_weights).real @ self._own.weights(conditions)).T

    def plants(self, points: Points) -> Plants:
        assert self.inverters
        return self.inverters.plants(points.values, self.own_output_mw(points.conditions), points.plant_mw)

    def power(self, points: Points, voltage: np.ndarray) -> np.ndarray:
        """Return the power of each port at these voltages across them, with all that the inverters add."""
        added = self.plants(points).added(self.inverters.voltage(voltage)) if self.inverters else None
        return self.nominal(points, added).at(voltage)

    def directions_at(self, conditions: Conditions) -> Directions:
        """`directions` leaves out the feeder's own elements, whose forecast is that of the first of these points."""
        if not self._deviating.nnz:
            return self.directions
        forecast_mva = self._own.by_weights @ self._own.weights(conditions[:1])
        return self._directions(self._gather @ (self._deviating * forecast_mva), self.directions.source)

    def nominal_directions(self, conditions: Conditions) -> sparse.csr_array:
        """Return the power that one unit of each coordinate adds at each port, at its rated voltage."""
        return self.directions_at(conditions).at_ports(self.laws, RATED_PU[self.kind])

    @property
    def coordinate_ports(self) -> np.ndarray:
        """These are the ports at which some coordinate can inject."""
        rows = np.r_[self._site_power.nonzero()[0], (self._gather @ self._deviating).nonzero()[0]]
        return np.unique(np.r_[np.arange(len(self.node)), self.laws.port][rows])

    def nominal(self, points: Points, added: np.ndarray | None = None) -> PortPower:
        """`added` is what each inverter adds, by default nothing."""
        weights = self._own.weights(points.conditions)
        power = self._own_and_sites @ np.concatenate([weights, points.values.T[: self._site_power.shape[1]]])
        if self._deviating.nnz:
            power += self._gather @ ((self._own.by_weights @ weights) * (self._deviating @ points.deviations.T))
        if self.inverters and added is not None:
            power[: len(self.node)] += self.inverters.at_ports(added).T
        return PortPower(self.laws, power[: len(self.node)].T, power[len(self.node) :].T)

    def _directions(self, of_elements: sparse.sparray, source: np.ndarray) -> Directions:
        every = sparse.hstack([self._site_power, of_elements], format="csr")
        every.resize((every.shape[0], source.shape[1]))
        return Directions(every[: len(self.node)], every[len(self.node) :], source)


def _own_inverters(feeder: Feeder, own: OwnPower, parts: np.ndarray) -> tuple[list[tuple[str, int]], sparse.csr_array]:
    """Return the elements among these parts that have an inverter, and a row for each that marks its parts."""
    row_of: dict[tuple[str, int], int] = {}
    elements = (
        zip(parts, own.parts.table.iloc[parts], own.parts.id.iloc[parts], strict=True) if feeder.inverters else ()
    )
    places = [
        (row_of.setdefault((table, id_), len(row_of)), part)
        for part, table, id_ in elements
        if (table, id_) in feeder.inverters
    ]
    rows, columns = np.array(places, int).reshape(-1, 2).T
    return list(row_of), sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(row_of), len(own.parts)))


def _parts_of(own: OwnPower, coordinates: Coordinates) -> sparse.csr_array:
    """Mark the parts of each element that deviates."""
    column_of = {element: column for column, element in enumerate(coordinates.elements)}
    parts = zip(own.parts.table, own.parts.id, strict=True) if column_of else ()
    column = np.array([column_of.get(part, -1) for part in parts], int)
    rows = np.flatnonzero(column >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, column[rows])), (len(own.parts), len(coordinates.elements)))


def _slacks_of(grid: Grid, coordinates: Coordinates) -> np.ndarray:
    """Mark the slack of each element that deviates, if it is an external grid or a slack generator."""
    nodes = np.full(len(coordinates.elements), UNSUPPLIED)
    for column, (table, id_) in enumerate(coordinates.elements):
        rows = grid.feeder.net[table]
        if (table == "ext_grid" or (table == "gen" and rows.slack[id_])) and rows.in_service[id_]:
            nodes[column] = grid.nodes_of([rows.bus[id_]])[0]
    return grid.circuit.slack_nodes[:, None] == nodes
