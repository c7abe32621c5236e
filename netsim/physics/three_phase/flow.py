"""The exact power flow, as a fixed point of the ports' currents. Tangents are the same iteration run backwards."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from netsim.conditions import Conditions
from netsim.physics.interface import EVERY, Flow
from netsim.physics.three_phase.circuit import Circuit
from netsim.physics.three_phase.impedances import Metered
from netsim.physics.three_phase.meters import Meters
from netsim.physics.three_phase.ports import Ports

MOST_STEPS = 150
# Shares of a voltage, and of a tangent's largest entry.
VOLTAGE_ACCURACY, TANGENT_ACCURACY = 1e-10, 1e-7


class AcFlow(Flow):
    """Only the ports are solved for. Meters are read when a limit asks, since a search needs few at each point."""

    def __init__(
        self,
        circuit: Circuit,
        ports: Ports,
        meters: Meters,
        curvature: Callable[[], np.ndarray],
        at_taps: Callable[[tuple[float, ...]], Metered],
        conditions: Conditions,
        injection: np.ndarray,
    ) -> None:
        self._circuit, self._ports, self._meters, self._curvature = circuit, ports, meters, curvature
        self.limits, self._every = meters.limits, np.arange(len(conditions))
        taps, self._setting = np.unique(np.c_[conditions.taps, 0 * self._every], False, True, axis=0)
        self._settings = [at_taps(tuple(each[:-1])) for each in taps]
        scale = np.where(circuit.loads.scaled.to_numpy(bool), conditions.load_scale[:, None], 1.0)
        self._load_mva, self._injected = scale * circuit.load_mva[conditions.row], injection @ ports.of_sites
        self._steady_mva, self._sources = ports.loads.at_ports(self._load_mva), circuit.source_pu[conditions.row]
        self._solve()

    def _solve(self) -> None:
        self.drive, self._port_kv = self._settle(lambda rows, kv: (self._drawn_mva(rows, kv) / kv).conj())
        self._anchor = self.drive

    def _drawn_mva(self, rows: np.ndarray, port_kv: np.ndarray) -> np.ndarray:
        own = self._ports.loads.drawn_mva(self._load_mva[rows], self._steady_mva[rows], abs(port_kv))
        return np.asarray(own - self._injected[rows])

    def _settle(self, drawn_ka: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The drive, and the ports' voltages."""
        count, nominal = len(self._ports), self._ports.nominal
        drive = np.hstack([np.zeros((len(self._every), count), complex), self._sources])
        port_kv = np.full((len(drive), count), np.nan, complex)
        for setting, rows in self._by_setting(self._every):
            here = drive[rows]
            voltage, drive[rows] = setting.at_ports(here), np.nan
            accuracy = VOLTAGE_ACCURACY * abs(voltage).max(initial=0, axis=0)
            for _ in range(MOST_STEPS):
                with np.errstate(all="ignore"):
                    here[:, :count] = nominal * voltage - drawn_ka(rows, voltage)
                    before, voltage = voltage, setting.at_ports(here)
                    if not (done := (abs(voltage - before) <= accuracy).all(axis=1)).any():
                        continue
                drive[rows[done]], port_kv[rows[done]] = here[done], voltage[done]
                rows, here, voltage = rows[~done], here[~done], voltage[~done]
                if not len(rows):
                    break
        return drive, port_kv

    def _by_setting(self, points: np.ndarray) -> Iterator[tuple[Metered, np.ndarray]]:
        """With the positions among `points` that have it."""
        setting = self._setting[points]
        return ((self._settings[number], np.flatnonzero(setting == number)) for number in np.unique(setting))

    @cached_property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.drive).all(axis=1)

    def _read(self, drive: np.ndarray, points: np.ndarray, meters: np.ndarray) -> np.ndarray:
        """A column of points against a row of meters, or pairs."""
        crossed = np.ndim(points) == 2
        points = points[:, 0] if crossed else points
        values = np.empty((len(points), len(meters)) if crossed else len(points), complex)
        for setting, at in self._by_setting(points):
            here = drive[points[at]]
            values[at] = (
                setting.read(here, meters) if crossed else np.einsum("ij,ij->i", setting.rows(meters[at]), here)
            )
        return values

    def _size(self, points: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The phasor that tangents are taken at, and the voltage's size."""
        phasor = self._read(self.drive, points, nodes)
        return phasor, abs(phasor)

    def _readings(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `_size`, and the power."""
        table = self.limits
        phasor, size = self._size(points, table.node[limits])
        power, rated, supplied = np.zeros_like(phasor), table.is_rating[limits], table.on_supply[limits]
        if rated.any():
            current = self._read(
                self.drive, points if np.ndim(points) == 2 else points[rated], table.branch[limits[rated]]
            )
            power[..., rated] = phasor[..., rated] * current.conj()
        if supplied.any():
            area = self._circuit.area[self._meters.joint[table.node[limits]]]
            power = np.where(supplied, self.supply_mva[points, area], power)
        return phasor, size, power

    @cached_property
    def voltage_pu(self) -> np.ndarray:  # type: ignore[override]
        return self._size(self._every[:, None], np.arange(len(self._meters.joint)))[1]

    def excess_of(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return self.limits.excess(limits, *self._readings(points, limits)[1:])

    def rated_power(self, points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, size, power = self._readings(points, limits)
        return power, self.limits.rating_mva(limits, size)

    @np.errstate(invalid="ignore")
    def excess_tangents(self, points: np.ndarray, limits: np.ndarray, nodes: slice | np.ndarray = EVERY) -> np.ndarray:
        table, sites = self.limits, self._meters.site_nodes
        phasor, size, power = self._readings(points, limits)
        per_pu, per_power = table.slopes(limits, size, power)
        on_meters = np.where(table.is_rating[limits], per_power, 0)
        weights = (
            (
                table.node[limits],
                self._per_phasor(per_pu * phasor.conj() / size, on_meters * power.conj() / phasor.conj()),
            ),
            (table.branch[limits], on_meters * phasor.conj()),
        )
        at_sites = not isinstance(nodes, slice) and np.array_equal(nodes, sites)
        tangents = np.empty((len(limits), len(sites) if at_sites else len(self._meters.joint)), complex)
        for setting, at in self._by_setting(points):
            if at_sites:
                per_drive = sum(weight[at, None] * setting.rows(meters[at]) for meters, weight in weights)
                per_current, _ = self._adjoint(setting, points[at], np.asarray(per_drive)[:, : len(self._ports)])
                tangents[at] = (per_current / self._port_kv[points[at]].conj()) @ self._ports.of_sites.T
            else:
                per_voltage = sum(weight[at, None] * setting.meters[meters[at]].toarray() for meters, weight in weights)
                tangents[at] = self._at_nodes(setting, points[at], np.asarray(per_voltage))
        tangents = tangents if at_sites else tangents[:, nodes]
        area = self._circuit.area[self._meters.joint]
        for along in np.unique(table.along[limits[table.on_supply[limits]]]):
            at = np.flatnonzero(table.along[limits] == along)
            fed = area[nodes] == area[table.node[limits[at]], None]
            tangents[at] = self.supply_tangents(along, points[at])[:, nodes] * fed
        return tangents

    def _per_phasor(self, through_size: np.ndarray, through_power: np.ndarray) -> np.ndarray:
        return through_size + through_power.conj()

    @cached_property
    def _load_slope(self) -> np.ndarray:
        return self._ports.loads.slope(self._load_mva, abs(self._port_kv))

    @cached_property
    def _following(self) -> tuple[np.ndarray, np.ndarray]:
        """How a port's part of the drive follows its voltage, and the conjugate of that."""
        voltage, half_slope = self._port_kv, self._load_slope.conj() / (2 * abs(self._port_kv))
        crossed = (self._drawn_mva(self._every, voltage) / voltage**2).conj() - half_slope * voltage / voltage.conj()
        return self._ports.nominal - half_slope, crossed

    def _adjoint(self, setting: Metered, points: np.ndarray, direct: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights on the ports' currents with all that follows from them, and those on their voltages that add it."""
        along, crossed = (part[points] for part in self._following)
        weight, accuracy = direct, TANGENT_ACCURACY * abs(direct).max(axis=1, initial=0, keepdims=True)
        for _ in range(MOST_STEPS):
            per_voltage = weight * along + (weight * crossed).conj()
            before, weight = weight, direct + setting.from_ports(per_voltage)
            if not (abs(weight - before) > accuracy).any():
                break
        return weight, per_voltage

    def _at_nodes(self, setting: Metered, points: np.ndarray, per_voltage: np.ndarray) -> np.ndarray:
        """The tangents of weights on the joints' voltages. They are zero at a node that is no place to inject."""
        meters, tangents = self._meters, np.zeros((len(points), len(self._meters.joint)), complex)
        following = self._adjoint(setting, points, setting.per_drive(per_voltage)[:, : len(self._ports)])[1]
        per_current = setting.per_current(per_voltage + following @ self._ports.across) @ meters.across.T
        at_ports = per_current / (self._joint_kv[points] @ meters.across.T).conj()
        tangents[:, : meters.inlets.shape[0]] = at_ports @ meters.inlets.T
        return tangents

    @cached_property
    def _joint_kv(self) -> np.ndarray:
        voltages = np.empty((len(self._every), self._circuit.size), complex)
        for setting, at in self._by_setting(self._every):
            voltages[at] = setting.voltages(self._anchor[at])
        return voltages

    def _taken_mva(self, matrix: str) -> np.ndarray:
        """Points by joints: what goes into the elements of that matrix."""
        taken = np.empty_like(self._joint_kv)
        for setting, at in self._by_setting(self._every):
            taken[at] = self._joint_kv[at] * (self._joint_kv[at] @ getattr(setting, matrix).T).conj()
        return taken

    def _taken_tangents(self, matrix: str, part: complex, points: np.ndarray, per_port: np.ndarray) -> np.ndarray:
        tangents = np.empty((len(points), len(self._meters.joint)), complex)
        for setting, at in self._by_setting(points):
            voltage, admittance = self._joint_kv[points[at]], getattr(setting, matrix)
            weight = (part * (voltage @ admittance.T)).conj() + (part * voltage.conj()) @ admittance
            tangents[at] = self._at_nodes(setting, points[at], weight + per_port[at] @ self._ports.across)
        return tangents

    def loss_mw(self) -> np.ndarray:
        return self._taken_mva("branches").real.sum(axis=1)

    @np.errstate(invalid="ignore")
    def loss_tangents(self) -> np.ndarray:
        return self._taken_tangents("branches", 1, self._every, 0 * self._port_kv)

    def loss_curvature(self) -> np.ndarray:
        return np.tile(self._curvature(), (len(self._every), 1))

    @cached_property
    def supply_mva(self) -> np.ndarray:  # type: ignore[override]
        in_area = self._circuit.area[:, None] == np.arange(self._circuit.source_area.max() + 1)
        drawn = self._drawn_mva(self._every, self._port_kv)
        return np.asarray(self._taken_mva("passive") @ in_area + drawn @ in_area[self._ports.joint])

    @np.errstate(invalid="ignore")
    def supply_tangents(self, part: complex = 1, points: slice | np.ndarray = EVERY) -> np.ndarray:
        points = self._every[points]
        voltage = self._port_kv[points]
        per_port = (np.conj(part) * self._load_slope[points]).real * voltage.conj() / abs(voltage)
        return self._taken_tangents("passive", part, points, per_port) - part
