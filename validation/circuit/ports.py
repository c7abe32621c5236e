"""A circuit reduced to its ports, which steers the search and carries the proof.

Every load, plant and site is a *port* between two nodes, or a node and earth. All else is linear, so the ports'
voltages u and power s obey

    u = w + Z conj(s / u)

where w is their voltage with no current, and Z the impedance among them. Every monitored phasor is its own value with
no current, plus a transfer matrix times the currents conj(s / u). The power flow is the fixed point of this equation.
The iteration is repelled by the low-voltage solutions, so what it settles on is the feeder's real state.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu, splu

from validation.circuit.admittances import FOR_FEEDERS, Circuit
from validation.circuit.inverters import Inverters
from validation.circuit.laws import Laws, Plants, PortPower
from validation.circuit.quantities import Quantities
from validation.circuit.settling import Response, follow_inverters

# Up to so many ports, and so many values from ports to phasors, dense matrices are quicker and fit in memory.
MOST_DENSE_PORTS = 600
MOST_DENSE_CELLS = 4_000_000
MOST_NETWORKS_KEPT = 32
MOST_TRANSFERS_KEPT = 200
MOST_ITERATIONS = 100
FEWEST_WITH_A_WARM_START = 6
LAST_STEP = 1e-11
# A sample of a large circuit stops here. Its phasors take one more step, so they are well within an engine's agreement.
SAMPLING_STEP = 4e-6
# The inverters settle to so many times the last step, which is well clear of what the iteration leaves.
SETTLED_STEPS = 100
# Each round takes in one more turn of the loads' reaction to the voltage. A sensitivity only has to point the way.
DENSE_ROUNDS = 4
SPARSE_ROUNDS = 2
DEAD_POWER = "there is power at a bus or phase with no supply"


def holding(
    admittance: sparse.sparray, inject: sparse.csr_array, held: np.ndarray
) -> tuple[sparse.sparray, sparse.csr_array]:
    """Return the same equations, but with each `held` part of the state equal to its right-hand side."""
    is_held = np.isin(np.arange(admittance.shape[0]), held)
    free = sparse.diags_array(1.0 * ~is_held)
    return free @ admittance + sparse.diags_array(1.0 * is_held), (free @ inject).tocsr()


class Buses(NamedTuple):
    """The number of each node's bus, and the nodes that are `fed` by a source.

    Where a bus's nodes are its sequences, `to_phases` makes the phases' values of theirs.
    """

    of_node: np.ndarray
    fed: np.ndarray
    to_phases: np.ndarray | None = None


def _compact_factors(matrix: sparse.csc_array) -> SuperLU:
    """Told to drop nothing, `spilu` gives the factors of `splu` in a fraction of the memory. Many are kept."""
    exact = FOR_FEEDERS | {"options": FOR_FEEDERS["options"] | {"ILU_DropRule": 0}}
    return spilu(matrix, drop_tol=0, fill_factor=2, **exact)


class PortNetwork:
    """The linear part. Its state x obeys `admittance @ x = inject @ currents`, on top of the state with no current.

    `across @ x` are the ports' voltages and `measured @ x` the monitored phasors. If x is the voltages of a `balanced`
    circuit, that is given too. `buses` tell a proof whether it is radial.
    """

    def __init__(
        self,
        admittance: sparse.sparray,
        inject: sparse.csr_array,
        across: sparse.csr_array,
        measured: sparse.csr_array,
        balanced: Circuit | None = None,
        buses: Buses | None = None,
    ) -> None:
        self.balanced = balanced
        self.buses = buses
        self.inject = inject.astype(complex)
        self._transfers: dict[int, np.ndarray] = {}
        self.across = across
        self.measured = measured
        self.ports = across.shape[0]
        self.is_dense = self.ports <= MOST_DENSE_PORTS and self.ports * measured.shape[0] <= MOST_DENSE_CELLS
        self.admittance = sparse.csc_array(admittance, dtype=complex)
        self._factors = splu(self.admittance) if self.is_dense else _compact_factors(self.admittance)

    def state(self, sources: np.ndarray) -> np.ndarray:
        """Solve the equations for this right-hand side."""
        return self._factors.solve(sources.astype(complex))

    def moved(self, currents: np.ndarray) -> np.ndarray:
        """Return the change of state, with a column for each row of currents."""
        return self._factors.solve(self.inject @ currents.T)

    @cached_property
    def impedance(self) -> np.ndarray:
        return self.across @ self._per_port

    @cached_property
    def transfer(self) -> np.ndarray:
        """Phasors by ports."""
        return self.measured @ self._per_port

    @cached_property
    def transfer_size(self) -> np.ndarray:
        return np.abs(self.transfer)

    def rise(self, currents: np.ndarray) -> np.ndarray:
        return currents @ self.impedance.T if self.is_dense else (self.across @ self.moved(currents)).T

    def phasors(self, currents: np.ndarray) -> np.ndarray:
        return (self.transfer @ currents.T if self.is_dense else self.measured @ self.moved(currents)).T

    def transfer_to(self, phasors: np.ndarray) -> np.ndarray:
        if self.is_dense:
            return self.transfer[phasors]
        # The same few limits are the tightest at point after point.
        known = self._transfers if len(self._transfers) < MOST_TRANSFERS_KEPT else {}
        if new := sorted({*phasors.tolist()} - known.keys()):
            known = known | dict(zip(new, self.backwards(self.measured[new].toarray()), strict=True))
        self._transfers = known
        return np.reshape([known[phasor] for phasor in phasors.tolist()], (len(phasors), self.ports))

    def through_impedance(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self.impedance if self.is_dense else self.backwards(weights @ self.across)

    def backwards(self, weights: np.ndarray) -> np.ndarray:
        """Return what each port's current adds to these weighted sums of the state."""
        return self._adjoint.solve(weights.T.astype(complex, copy=False)).T @ self.inject

    @cached_property
    def _adjoint(self) -> SuperLU:
        """SuperLU is slower with the transpose of its matrix, so that has factors of its own."""
        return _compact_factors(self.admittance.T.tocsc())

    @cached_property
    def _per_port(self) -> np.ndarray:
        return np.ascontiguousarray(self._factors.solve(self.inject.toarray()))


class Directions(NamedTuple):
    """What one unit of each coordinate adds to the ports' constant power, the terms' nominal power and the sources' pu.

    Each matrix has a column per coordinate.
    """

    constant: sparse.csr_array
    varying: sparse.csr_array
    source: np.ndarray

    def at_ports(self, laws: Laws, size: np.ndarray) -> sparse.csr_array:
        """Return the power that each coordinate adds at each port, while the voltages keep these sizes."""
        if not self.varying.nnz:
            return self.constant
        return self.constant + laws.to_ports @ sparse.diags_array(laws.factor(size)) @ self.varying


@dataclass(frozen=True, eq=False)
class PortModel:
    """The feeder in one interval and at one position of its taps.

    With all coordinates at zero and no current, the circuit has `open_state`. One more pu at a source adds its column
    of `source_state`. The feeder's `own` power has one row, or one for each point. So has
    `own_output_mw`, the forecast of those of its own plants that are among the `inverters`.
    """

    network: PortNetwork
    quantities: Quantities
    directions: Directions
    open_state: np.ndarray
    source_state: np.ndarray
    own: PortPower
    inverters: Inverters | None = None
    own_output_mw: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))

    @cached_property
    def open_voltage(self) -> np.ndarray:
        return self.network.across @ self.open_state

    @cached_property
    def open_phasors(self) -> np.ndarray:
        return self.network.measured @ self.open_state

    @cached_property
    def source_voltage(self) -> np.ndarray:
        return self.network.across @ self.source_state

    @cached_property
    def source_phasors(self) -> np.ndarray:
        return self.network.measured @ self.source_state

    @cached_property
    def moves_sources(self) -> bool:
        return bool(self.directions.source.any())

    def solve(
        self,
        values: np.ndarray,
        start: np.ndarray | None = None,
        last_step: float = LAST_STEP,
        plant_mw: np.ndarray | None = None,
    ) -> "PortFlow":
        """Find the power flow at these values of the coordinates. It is NaN where the iteration does not settle.

        `plant_mw` is as in `Points`.
        """
        # Points lie side by side in memory throughout, as sparse products want them.
        constant = (self.own.constant.T + self.directions.constant @ values.T).T
        varying = np.broadcast_to(self.own.varying, (len(values), len(self.own.laws)))
        if self.directions.varying.nnz:
            varying = (varying.T + self.directions.varying @ values.T).T
        nominal = PortPower(self.own.laws, constant, varying)
        source_pu = values @ self.directions.source.T
        open_voltage = (self.open_voltage[:, None] + self.source_voltage @ source_pu.T).T
        first = open_voltage if start is None else start[None]
        with np.errstate(all="ignore"):
            if start is None and not self.network.is_dense and len(values) >= FEWEST_WITH_A_WARM_START:
                first = self._warm_start(nominal, open_voltage, last_step)
            if not (inverters := self.inverters):
                voltage = self._fixed_point(nominal, open_voltage, first, last_step)
                return PortFlow(self, values, source_pu, nominal, voltage, nominal.at(voltage))
            voltage = np.broadcast_to(first, open_voltage.shape).copy()

            def solve_rows(rows: np.ndarray, added: np.ndarray) -> np.ndarray:
                power = replace(nominal[rows], constant=constant[rows] + inverters.at_ports(added))
                before = np.where(np.isnan(voltage[rows]), open_voltage[rows], voltage[rows])
                voltage[rows] = self._fixed_point(power, open_voltage[rows], before, last_step)
                return inverters.voltage(voltage[rows])

            plants = inverters.plants(values, self.own_output_mw, plant_mw)
            vm_pu, has_settled = follow_inverters(solve_rows, plants, self._response, SETTLED_STEPS * last_step)
            voltage[~has_settled] = np.nan
            nominal = replace(nominal, constant=constant + inverters.at_ports(plants.added(vm_pu)))
            return PortFlow(self, values, source_pu, nominal, voltage, nominal.at(voltage), plants)

    def sample(self, values: np.ndarray, plant_mw: np.ndarray | None = None) -> "PortFlow":
        """Solve in an engine's place. It is NaN too where a law has a step nearby, which the engine must decide."""
        last_step = LAST_STEP if self.network.is_dense or self.inverters else SAMPLING_STEP
        flow = self.solve(values, last_step=last_step, plant_mw=plant_mw)
        flow.voltage[self.own.laws.is_near_a_step(np.abs(flow.voltage))] = np.nan
        return flow

    @property
    def is_steep(self) -> bool:
        """Whether its laws are as steep as an inverter's, so that the ports' reactions largely cancel each other."""
        return False

    def corrected(self, before: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        """Return where a step of the iteration ends. A model whose laws are steep must correct the plain one."""
        return voltage

    def _warm_start(self, nominal: PortPower, open_voltage: np.ndarray, last_step: float) -> np.ndarray:
        """Return the voltages at the mean of these points, or with no current if that has no power flow."""
        constant, varying, unloaded = (
            each.mean(axis=0)[None] for each in (nominal.constant, nominal.varying, open_voltage)
        )
        voltage = self._fixed_point(PortPower(nominal.laws, constant, varying), unloaded, unloaded, last_step)
        return voltage if np.isfinite(voltage).all() else open_voltage

    def _fixed_point(
        self, nominal: PortPower, open_voltage: np.ndarray, voltage: np.ndarray, last_step: float
    ) -> np.ndarray:
        for _ in range(MOST_ITERATIONS):
            before = voltage
            voltage = self.corrected(before, open_voltage + self.network.rise((nominal.at(voltage) / voltage).conj()))
            moving = np.abs(voltage / before - 1).max(axis=1, initial=0.0) > last_step
            if not moving.any():
                break
        voltage[moving] = np.nan
        return voltage

    def _response(self) -> Response:
        """That with no current, at the first taps that are asked for, serves all others."""
        inverters = self.inverters
        assert inverters
        if "ports" not in inverters.responses:
            voltage = self.open_voltage
            rise = self.network.rise(inverters.shares.toarray() / voltage.conj())
            matrix = inverters.mean @ (rise * voltage.conj() / np.abs(voltage)).T
            inverters.responses["ports"] = Response.of(matrix, inverters.laws)
        return inverters.responses["ports"]


@dataclass(frozen=True, eq=False)
class PortFlow:
    """The power flow at some points, or after indexing at one. `voltage` and `power` are by ports."""

    model: PortModel
    values: np.ndarray
    source_pu: np.ndarray
    nominal: PortPower
    voltage: np.ndarray
    power: np.ndarray
    plants: Plants | None = None

    def __getitem__(self, point: int) -> "PortFlow":
        fields: tuple[Any, ...] = self.values, self.source_pu, self.nominal, self.voltage, self.power
        at_point: list[Any] = [*(each[point] for each in fields), self.plants and self.plants[point]]
        return PortFlow(self.model, *at_point)

    @cached_property
    def current(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (self.power / self.voltage).conj()

    @cached_property
    def open_phasors(self) -> np.ndarray:
        model = self.model
        return (
            model.open_phasors + self.source_pu @ model.source_phasors.T if model.moves_sources else model.open_phasors
        )

    @cached_property
    def phasors(self) -> np.ndarray:
        return self.model.network.phasors(self.current) + self.open_phasors

    @cached_property
    def reaction(self) -> np.ndarray:
        return self.nominal.reaction(self.voltage)

    @cached_property
    def per_coordinate(self) -> sparse.csr_array:
        """At one point, this is the power that one unit of each coordinate adds at each port."""
        model = self.model
        power = model.directions.at_ports(self.nominal.laws, np.abs(self.voltage))
        if (inverters := model.inverters) and self.plants and inverters.deviations.nnz:
            return power + inverters.of_deviations(self.plants, inverters.voltage(self.voltage), model.own_output_mw[0])
        return power

    def read(self, quantities: Quantities) -> np.ndarray:
        """Read these quantities at one point. A few are read without finding all phasors."""
        if len(quantities) > len(self.open_phasors) / 8:
            return quantities.read(self.phasors)
        quantities, used = quantities.renumbered()
        return quantities.read(self.open_phasors[used] + self.model.network.transfer_to(used) @ self.current)

    def sensitivities(self, quantities: Quantities, coordinates: np.ndarray) -> np.ndarray:
        """At one point, return the change of each quantity for one unit of each of these coordinates."""
        model = self.model
        by_first, by_second = (each[:, None] for each in quantities.gradient(self.phasors))
        direct = model.network.transfer_to(quantities.first) * by_first
        if quantities.exponent.any():
            direct += model.network.transfer_to(quantities.second) * by_second
        by_source = None
        if model.moves_sources:
            by_source = by_first * model.source_phasors[quantities.first]
            by_source += by_second * model.source_phasors[quantities.second]
        by_power, change = self._adjoint(direct, by_source)
        if self._feedback:
            per_pu, voltage_change = self._feedback
            change += (by_power @ per_pu).real @ voltage_change
        return change[:, coordinates]

    def _adjoint(self, direct: np.ndarray, by_source: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights on each port's power, and the change for each coordinate, while the inverters stay.

        This is the adjoint of the fixed point: `by_current` weighs a change of each port's current, and `by_voltage`
        the further change that its voltage brings about.
        """
        model = self.model
        network = model.network
        with_conjugate = (self.reaction / 2 - self.power) / self.voltage**2
        with_voltage = self.reaction.conj() / 2 / np.abs(self.voltage) ** 2
        by_current = direct
        for _ in range(DENSE_ROUNDS if network.is_dense else SPARSE_ROUNDS):
            by_voltage = by_current.conj() * with_conjugate + by_current * with_voltage
            by_current = direct + network.through_impedance(by_voltage)
        by_power = by_current.conj() / self.voltage
        change = by_power @ self.per_coordinate
        if by_source is not None:
            change = change + (by_voltage @ model.source_voltage + by_source) @ model.directions.source
        return by_power, change.real

    @cached_property
    def _feedback(self) -> tuple[np.ndarray, np.ndarray] | None:
        """For the inverters on a slope: the ports' power for a pu at each, and their voltage for each coordinate."""
        model = self.model
        if not (model.inverters and self.plants):
            return None
        slope = self.plants.slope(model.inverters.voltage(self.voltage))
        if not len(sloping := np.flatnonzero(slope)):
            return None
        by_voltage = model.inverters.mean[sloping].toarray() * self.voltage.conj() / np.abs(self.voltage)
        by_source = by_voltage @ model.source_voltage if model.moves_sources else None
        by_power, change = self._adjoint(model.network.through_impedance(by_voltage), by_source)
        per_pu = model.inverters.shares[sloping].T.toarray() * slope[sloping]
        return per_pu, np.linalg.solve(np.eye(len(sloping)) - (by_power @ per_pu).real, change)


class Supply(NamedTuple):
    """How to find what the sources give. Some voltages and as many currents multiply to MVA, which `owner` shares out.

    `beside` marks the ports at a source's own nodes, whose power the network does not see. `netted` sums the ports
    into groups, and `behind` marks the groups in each source's part of the network.
    """

    owner: np.ndarray
    beside: np.ndarray
    netted: sparse.csr_array
    behind: np.ndarray

    def of(self, phasors: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `source_mva` and `behind_mva` of `Powers`, from phasors that end with those of the sources."""
        count = len(self.owner)
        given = phasors[:, -2 * count : -count] * phasors[:, -count:].conj()
        return given @ self.owner - power @ self.beside, np.abs(self.netted @ power.T).T @ self.behind
