"""What the power flows of an unbalanced network share, and the one that has no losses. Only the ports are solved for.

With u the ports' voltages, w those with no drive at the ports, Z the impedances among the ports, y their nominal
admittances and s their injections, the AC power flow is the fixed point of

    u = w + Z (y u + conj(s / u))

Sensitivities run the same iteration backwards. LinDistFlow takes every current as it would be in the unloaded network.
Monitored quantities are read only when a limit asks, since a search needs few at each point.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from netsim.phases import NEUTRAL
from netsim.physics.flow import Coordinates, SolvedFlow
from netsim.physics.injections import EVERY, InjectionLaw
from netsim.physics.three_phase.impedances import MonitoredImpedances, Weighted
from netsim.physics.three_phase.monitors import Monitors

MOST_STEPS = 150
# A point that has come no nearer to rest in this many steps has no solution. Inverters get twice as many.
PATIENCE = 30
# The last step, as a share of a voltage and of a row's largest sensitivity. What is left is about a tenth of that.
VOLTAGE_ACCURACY = 1e-10
SENSITIVITY_ACCURACY = 1e-5

Drawn = Callable[[np.ndarray, np.ndarray | slice], np.ndarray]
"""From the ports' voltages at some points, and those points, to the current that each port draws."""


class ThreePhaseFlow(SolvedFlow):
    _drive: np.ndarray
    _base_drive: np.ndarray
    """The drive at which sensitivities are taken, where the ports are at `_port_kv`."""
    _port_kv: np.ndarray

    def __init__(self, monitors: Monitors, law: InjectionLaw, conditions: Conditions, given: Coordinates) -> None:
        super().__init__(monitors, law, conditions, given)
        self._monitors = monitors
        self._ports = monitors.ports
        self._every = np.arange(len(conditions))
        # The column of zeros gives `unique` something to compare on a feeder with no tap changer.
        taps, self._setting = np.unique(np.c_[conditions.taps, 0 * self._every], return_inverse=True, axis=0)
        self._impedances = [monitors.at(each[:-1]) for each in taps]
        self._sources = self._source_pu(monitors.feeder.source_pu)
        self.injections = self._injections()
        self._solve()
        self.place_voltage = abs(self._port_kv)

    def _settle(self, drawn_ka: Drawn, start_kv: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the drive and the ports' voltages, for currents that depend on those voltages and on the point."""
        count = len(self._ports)
        drive = np.hstack([np.zeros((len(self._every), count), complex), self._sources])
        port_kv = np.full((len(drive), count), np.nan, complex)
        rows = self._every
        trial = drive.copy()
        drive[:] = np.nan
        voltage = self._at_ports(trial, rows) if start_kv is None else start_kv
        per_kv = 1 / np.maximum(abs(voltage).max(initial=0, axis=0), np.finfo(float).tiny)
        earlier = np.full(len(rows), np.inf)
        patience = PATIENCE * (1 + self.injections.must_settle)
        for step in range(MOST_STEPS if len(rows) else 0):
            with np.errstate(all="ignore"):
                trial[:, :count] = self._ports.nominal * voltage - drawn_ka(
                    voltage, EVERY if len(rows) == len(drive) else rows
                )
                before = voltage
                voltage = self._at_ports(trial, rows)
                change = (abs(voltage - before) * per_kv).max(axis=1, initial=0)
                change = np.maximum(change, self.injections.follow(voltage, rows))
            done = change <= VOLTAGE_ACCURACY
            going = change > VOLTAGE_ACCURACY
            if step % patience == 0:
                going &= change < earlier[rows]
                earlier[rows] = change
            if going.all():
                continue
            drive[rows[done]] = trial[done]
            port_kv[rows[done]] = voltage[done]
            rows, trial, voltage = (each[going] for each in (rows, trial, voltage))
            if not len(rows):
                break
        return drive, port_kv

    def _at_ports(self, drive: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Points at different taps are iterated together, since the injection law costs more than the network."""
        if len(self._impedances) == 1:
            return self._impedances[0].at_ports(drive)
        voltage = np.empty((len(points), len(self._ports)), complex)
        for impedances, at in self._by_taps(points):
            voltage[at] = impedances.at_ports(drive[at])
        return voltage

    def _by_taps(self, points: np.ndarray) -> Iterator[tuple[MonitoredImpedances, np.ndarray]]:
        """Yield the network at each set of taps, with the positions among `points` that have it."""
        setting = self._setting[points]
        return ((self._impedances[number], np.flatnonzero(setting == number)) for number in np.unique(setting))

    @cached_property
    def solved(self) -> np.ndarray:
        return np.isfinite(self._drive).all(axis=1)

    @cached_property
    def voltage_pu(self) -> np.ndarray:
        return self._voltages(self._every[:, None], np.arange(len(self._monitors.area)))[1]

    @cached_property
    def supply_mva(self) -> np.ndarray:
        feeder = self._monitors.feeder
        in_area = feeder.area[:, None] == np.arange(feeder.source_area.max() + 1)
        injected = self.injections.mva(self.place_voltage) @ in_area[self._ports.node]
        return np.asarray(self._taken_mva("branches_and_shunts") @ in_area - injected)

    def monitored(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._phasor_voltage_and_power(points, limits)[1:]

    def branch_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The limits cannot serve here, since they keep only one of the conductors that always carry the same."""
        feeder = self._monitors.feeder
        conductors = feeder.conductors
        current_ka = np.empty((len(self._every), len(conductors)), complex)
        for impedances, at in self._by_taps(self._every):
            current_ka[at] = self._node_kv[at] @ (feeder.currents @ impedances.end_currents).T
        power = self._node_kv[:, conductors.node.to_numpy(int)] * current_ka.conj()
        limit_ka, rating_mva = conductors[["limit_ka", "rating_mva"]].where(lambda each: each > 0).to_numpy(float).T
        labels = pd.MultiIndex.from_frame(conductors[["element", "phase"]])
        loading = pd.DataFrame(100 * np.fmax(abs(current_ka) / limit_ka, abs(power) / rating_mva).T, labels)
        # Each conductor is listed at its from end first. A neutral has a loading, but no power of its own.
        first = ~labels.duplicated() & (conductors.phase != NEUTRAL).to_numpy()
        at_from_ends = pd.DataFrame(power[:, first], columns=labels[first]).sort_index(axis=1)
        return at_from_ends, loading.groupby(level=labels.names).max().T

    def _read(self, state: np.ndarray, points: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        in_pairs = np.ndim(points) == 1
        points = points.ravel()
        values = np.empty(len(points) if in_pairs else (len(points), len(quantities)), complex)
        for impedances, at in self._by_taps(points):
            if in_pairs:
                values[at] = impedances.read_pairs(state, points[at], quantities[at])
            else:
                values[at] = impedances.read(state[points[at]], quantities)
        return values

    @cached_property
    def _state(self) -> np.ndarray:
        return self._state_at(self._drive)

    def _state_at(self, drive: np.ndarray) -> np.ndarray:
        parts = [impedances.state(drive[at]) for impedances, at in self._by_taps(self._every)]
        return np.vstack(parts)[self._setting.argsort(kind="stable").argsort()] if parts else drive

    def _phasor_voltage_and_power(
        self, points: np.ndarray, limits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        table = self.limits
        phasor, voltage_pu = self._voltages(points, table.node[limits])
        power = np.zeros_like(phasor)
        if (rated := table.is_rating[limits]).any():
            at = points if np.ndim(points) == 2 else points[rated]
            power[..., rated] = phasor[..., rated] * self._read(self._state, at, table.branch[limits[rated]]).conj()
        if (supplied := table.on_supply[limits]).any():
            power = np.where(supplied, self.supply_mva[points, self._monitors.area[table.node[limits]]], power)
        return phasor, voltage_pu, power

    @np.errstate(invalid="ignore")
    def excess_sensitivities(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        per_pu, per_power = self._weights(points, limits)
        at_nodes = self._at_nodes(points, self._per_node_voltage(points, limits, per_pu, per_power))
        return at_nodes - self._supplied(limits, per_power, self._monitors.area)

    @np.errstate(invalid="ignore")
    def _at_places(
        self, points: np.ndarray, limits: np.ndarray, per_pu: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        weighted = self._per_quantity(points, limits, per_pu, per_power)
        per_current = np.empty((len(limits), len(self._ports)), complex)
        for impedances, at in self._by_taps(points):
            direct = impedances.per_port_of([(quantities[at], weight[at]) for quantities, weight in weighted])
            if (supplied := self.limits.on_supply[limits[at]]).any():
                pairs = (each[at[supplied]] for each in (points, limits, per_pu, per_power))
                direct[supplied] = impedances.per_port(self._per_node_voltage(*pairs))
            per_current[at] = self._adjoint(impedances, points[at], direct)[0]
        return per_current / self._port_kv[points].conj() - self._supplied(limits, per_power, self._monitors.port_area)

    def _per_quantity(
        self, points: np.ndarray, limits: np.ndarray, per_pu: np.ndarray, per_power: np.ndarray
    ) -> Weighted:
        """Return each limit's two quantities, with the weights on them. A supply's are zero."""
        phasor, voltage_pu, power = self._phasor_voltage_and_power(points, limits)
        per_power = np.where(self.limits.is_rating[limits], per_power, 0)
        per_phasor = per_pu * phasor.conj() / voltage_pu
        # A linear flow reads each power at the unloaded voltage, which does not move.
        if not isinstance(self, ThreePhaseLinearFlow):
            per_phasor += per_power.conj() * power / phasor
        return [(self.limits.node[limits], per_phasor), (self.limits.branch[limits], per_power * phasor.conj())]

    def _per_node_voltage(
        self, points: np.ndarray, limits: np.ndarray, per_pu: np.ndarray, per_power: np.ndarray
    ) -> np.ndarray:
        weighted = self._per_quantity(points, limits, per_pu, per_power)
        per_voltage = np.empty((len(limits), self._monitors.feeder.size), complex)
        for impedances, at in self._by_taps(points):
            per_voltage[at] = impedances.per_voltage_of(
                [(quantities[at], weight[at]) for quantities, weight in weighted]
            )
        if (supplied := self.limits.on_supply[limits]).any():
            parts = self._supplied(limits[supplied], per_power[supplied], self._monitors.feeder.area)
            per_voltage[supplied] = self._supply_weights(points[supplied], parts)
        return per_voltage

    def _supplied(self, limits: np.ndarray, per_power: np.ndarray, area: np.ndarray) -> np.ndarray | float:
        """Return the weight of each limit on a supply at all that lies in its own area, and zero elsewhere."""
        if not (on_supply := self.limits.on_supply[limits]).any():
            return 0.0
        return (per_power * on_supply)[:, None] * (area == self._monitors.area[self.limits.node[limits], None])

    def _adjoint(
        self, impedances: MonitoredImpedances, points: np.ndarray, direct: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add to weights on the ports' currents all that follows from them. Return those on their voltages too."""
        along, crossed = (part[points] for part in self._drive_slopes)
        accuracy = SENSITIVITY_ACCURACY * abs(direct).max(axis=1, initial=0, keepdims=True)
        weight = direct
        port_kv = self._port_kv[points]
        feedback = self.injections.feedback(port_kv, points)
        for _ in range(MOST_STEPS):
            per_voltage = weight * along + (weight * crossed).conj()
            if feedback is not None:
                per_voltage += feedback.step(weight / port_kv.conj())
            before = weight
            weight = direct + impedances.from_ports(per_voltage)
            if not (abs(weight - before) > accuracy).any():
                break
        return weight, per_voltage

    def _at_nodes(self, points: np.ndarray, per_voltage: np.ndarray) -> np.ndarray:
        """Turn weights on the network's voltages into sensitivities to the power at each terminal and site."""
        monitors = self._monitors
        found = np.zeros((len(points), len(monitors.area)), complex)
        for impedances, at in self._by_taps(points):
            following = self._adjoint(impedances, points[at], impedances.per_port(per_voltage[at]))[1]
            per_current = impedances.per_current(per_voltage[at] + following @ self._ports.across) @ monitors.across.T
            per_mva = per_current / (self._node_kv[points[at]] @ monitors.across.T).conj()
            found[at, : monitors.inlets.shape[0]] = per_mva @ monitors.inlets.T
        return found

    @cached_property
    def _node_kv(self) -> np.ndarray:
        voltages = np.empty((len(self._every), self._monitors.feeder.size), complex)
        for impedances, at in self._by_taps(self._every):
            voltages[at] = impedances.voltages(self._base_drive[at])
        return voltages

    def _taken_mva(self, matrix: str) -> np.ndarray:
        """Return points by nodes: the power that goes into the elements of this admittance matrix."""
        taken = np.empty_like(self._node_kv)
        for impedances, at in self._by_taps(self._every):
            admittance, usual_kv = getattr(impedances, matrix), impedances.usual_kv
            # A switch's admittance magnifies rounding to watts. Split so, most of that is the same at every point.
            current_ka = (self._node_kv[at] - usual_kv) @ admittance.T + admittance @ usual_kv
            taken[at] = self._node_kv[at] * current_ka.conj()
        return taken

    @np.errstate(invalid="ignore")
    def supply_sensitivities(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        points = self._every[points]
        return self._at_nodes(points, self._supply_weights(points, part)) - part

    @abstractmethod
    def _solve(self) -> None: ...

    @abstractmethod
    def _voltages(self, points: np.ndarray, quantities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the phasors at which sensitivities are taken, and the magnitudes."""

    @property
    @abstractmethod
    def _drive_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """How a port's part of the drive follows its voltage, and the conjugate of its voltage."""

    @abstractmethod
    def _supply_weights(self, points: np.ndarray, parts: np.ndarray | complex) -> np.ndarray:
        """Return weights on the voltages for the dot product of `parts` and the power that each node is supplied."""


class ThreePhaseLinearFlow(ThreePhaseFlow):
    """LinDistFlow: one step from the unloaded network, with squared voltages and no losses."""

    def _solve(self) -> None:
        self._base_drive, self._port_kv = self._settle(lambda port_kv, _: 0 * port_kv)
        drawn_ka = self.injections.admittance(self._port_kv) * self._port_kv
        self._drive = self._settle(lambda _, points: drawn_ka[points])[0]

    def _voltages(self, points: np.ndarray, quantities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unloaded = self._read(self._unloaded, points, quantities)
        squared = 2 * (unloaded.conj() * self._read(self._state, points, quantities)).real - abs(unloaded) ** 2
        return unloaded, np.sqrt(np.where(squared > 0, squared, np.nan))

    @cached_property
    def _unloaded(self) -> np.ndarray:
        return self._state_at(self._base_drive)

    @cached_property
    def _drive_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._ports.nominal + 0 * self._port_kv, 0 * self._port_kv

    def _supply_weights(self, points: np.ndarray, parts: np.ndarray | complex) -> np.ndarray:
        return np.zeros((len(points), self._monitors.feeder.size), complex)

    def squared_rise(self) -> np.ndarray:
        """Return monitored voltages by sites, at the first point."""
        impedances = self._impedances[self._setting[0]]
        injected = self._ports.of_sites.toarray() / self._port_kv[0].conj()
        drive = np.pad(injected, ((0, 0), (0, self._sources.shape[1])))
        for _ in range(MOST_STEPS):
            drive[:, : len(self._ports)] = injected + self._ports.nominal * impedances.at_ports(drive)
        voltages = np.arange(len(self._monitors.area))
        rise = impedances.read(impedances.state(drive), voltages)
        return 2 * (impedances.read(self._unloaded[:1], voltages).conj() * rise).real.T
