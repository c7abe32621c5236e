"""An OpenDSS model reduced to its ports. The state is the volts at each node, and the admittances are the engine's.

The state with no current, and what plants and storage give, are read off one power flow of the engine with no load.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netsim.conditions import Conditions
from netsim.opendss.context import INVERTER_CONTROLS
from netsim.opendss.own_elements import OwnElements
from netsim.opendss.process import Remote
from netsim.opendss.survey import EARTH
from validation.circuit.laws import Laws, PortPower
from validation.circuit.ports import DEAD_POWER, MOST_NETWORKS_KEPT, Buses, Directions, PortModel, PortNetwork, Supply
from validation.circuit.quantities import Quantities
from validation.engines.control_rules import Sensors
from validation.engines.opendss.injections import ModelInjections, between, ports_of
from validation.engines.opendss.primitives import Primitive
from validation.engines.opendss.session import Request
from validation.engines.protocol import Reduction

AMPS_PER_MVA_AND_VOLT = 1e6
# This share of each node's own admittance ties down a winding that only loads would earth.
LEAK = 1e-12
# The state is linear in a source's voltage, so any step shows how it follows. This one is far above the rounding.
SOURCE_STEP_PU = 0.05


class OpenDssReduction(Reduction):
    """`measured` makes the monitored phasors of the engine's own state. A term is one law in one phase."""

    def __init__(
        self,
        session: Remote,
        imposed: np.ndarray,
        own: OwnElements,
        injections: ModelInjections,
        quantities: Quantities,
        measured: sparse.csr_array,
        sensors: Sensors,
    ) -> None:
        self._session = session
        self._imposed = imposed
        self._own = own
        self._injections = injections
        self._quantities = quantities
        self._measured = sparse.vstack([measured, sensors.of_state], format="csr")
        self.control_readings = sensors.readings(measured.shape[0])
        self._size = len(own.survey.nodes)
        laws, others = session.call("laws")
        if all(own.removed[at] for at, device in enumerate(own.devices) if device.kind in ("pvsystem", "storage")):
            # An inverter control has nothing left to act on once its plants are participants'.
            others = [name for name in others if not name.startswith(INVERTER_CONTROLS)]
        loses_power = own.loses_power or (injections.shares.sum(axis=1) < 0.99).any()
        self.is_complete = not others and not loses_power
        self.uncovered = DEAD_POWER if loses_power else ""
        if others:
            self.uncovered = f"{others[0]} follows the voltage in a way that the proof does not cover"

        terms = [
            (at, port, part)
            for at in laws
            for port in ports_of(own.devices[at])
            if own.wiring.live[list(port[:2])].any()
            for part in range(len(laws[at]))
        ]
        ports = {port[:2]: at for at, port in enumerate(injections.ports)}
        port_of_term = np.array([ports.setdefault(port[:2], len(ports)) for _, port, _ in terms], int)
        rated = np.array([port.volts for _, port, _ in terms])
        self._device = np.array([at for at, _, _ in terms], int)
        self._laws = Laws.of([laws[at][part] for at, _, part in terms], port_of_term, len(ports), rated)
        self._has_kw = np.array([part == 0 for _, _, part in terms], bool)
        self._has_kvar = np.array([part == len(laws[at]) - 1 for at, _, part in terms], bool)
        self._inverters = injections.inverters and injections.inverters.with_more_ports(len(ports))
        self._phases = np.array([own.devices[at].phases for at in self._device])
        self._across = between(self._size, *np.array(list(ports), int).reshape(-1, 2).T)

        sources = [[node for node in each.end.nodes if node != EARTH] for each in own.survey.of_kind("vsource")]
        self._fed = np.concatenate(sources)
        self._buses = Buses(np.unique([bus for bus, _ in own.survey.nodes], return_inverse=True)[1], self._fed)
        owner = np.eye(len(sources)).repeat([len(each) for each in sources], axis=0)
        beside = 1.0 * (abs(self._across)[:, self._fed] @ owner > 0)
        behind = np.full(beside.shape, float(len(sources) == 1))
        self.supply = Supply(owner, beside, sparse.eye_array(len(ports), format="csr"), behind)
        self._fixed: list[sparse.csr_array] = []
        self._networks: dict[bytes, PortNetwork] = {}
        self._opened = lru_cache(MOST_NETWORKS_KEPT)(self._open)
        self._without_deviations: Directions | None = None
        self._first_rows: dict[bytes, int] = {}

    def at(self, conditions: Conditions) -> PortModel:
        own = self._own
        # With no load, intervals differ only in their sources and plants.
        others = own.drawn(conditions.row[:1], ~own.is_load)[:, ~own.is_load]
        row = self._first_rows.setdefault(others.tobytes(), int(conditions.row[0]))
        network, state, source_state, plants_mva = self._opened(row, tuple(conditions.taps[0]))
        scale = conditions.load_scale if np.ptp(conditions.load_scale) else conditions.load_scale[:1]
        loads_kva = own.drawn(conditions.row[:1], own.is_load)[:, self._device] * scale[:, None]
        loads_mva = (loads_kva.real * self._has_kw + 1j * loads_kva.imag * self._has_kvar) / self._phases / -1000
        varying_mva = np.where(own.is_load[self._device], loads_mva, plants_mva)
        quantities = self._quantities.oriented(network.measured @ state)
        directions = self._directions(conditions, varying_mva[0])
        nominal = PortPower(self._laws, np.zeros((1, network.ports)), varying_mva)
        return PortModel(network, quantities, directions, state, source_state, nominal, self._inverters)

    def _directions(self, conditions: Conditions, varying_mva: np.ndarray) -> Directions:
        if self._without_deviations:
            return self._without_deviations
        injections = self._injections
        shares = injections.shares
        plants = injections.plant_shares * injections.plants_mva(conditions[:1]).T
        constant = sparse.vstack([shares, 1j * shares, plants]).T.tocsr()
        constant.resize((self._laws.port_count, injections.coordinate_count))
        first = 2 * shares.shape[0]
        term, element = np.nonzero((self._device[:, None] == injections.device) & injections.is_load)
        varying = sparse.csr_array((varying_mva[term], (term, first + element)), (len(self._laws), constant.shape[1]))
        sources = first + np.flatnonzero(injections.is_source)
        directions = Directions(constant, varying, 1.0 * (sources[:, None] == np.arange(constant.shape[1])))
        if not len(injections.device):
            self._without_deviations = directions
        return directions

    def _open(self, row: int, taps: tuple[float, ...]) -> tuple[PortNetwork, np.ndarray, np.ndarray, np.ndarray]:
        """Return the network, its state with no current, what a pu of each deviating source adds, and the plants."""
        injections = self._injections
        unloaded = Conditions(np.zeros(1), np.array([row]), np.array([taps], float))
        network, state, plants_mva = self._unloaded(unloaded, np.zeros(len(injections.device)))
        source_state = np.empty((self._size, np.count_nonzero(injections.is_source)), complex)
        for column, element in enumerate(np.flatnonzero(injections.is_source)):
            step = SOURCE_STEP_PU * (np.arange(len(injections.device)) == element)
            source_state[:, column] = (self._unloaded(unloaded, step)[1] - state) / SOURCE_STEP_PU
        return network, state, source_state, plants_mva

    def _unloaded(self, conditions: Conditions, deviations: np.ndarray) -> tuple[PortNetwork, np.ndarray, np.ndarray]:
        moments = self._injections.moments(conditions, deviations[None], True, self._imposed)
        request = Request(moments, [], np.zeros((1, 0)), conditions.taps, "hold")
        volts, drawn_kva = self._session.call("unloaded", request)
        if (key := conditions.taps.tobytes()) not in self._networks:
            if len(self._networks) == MOST_NETWORKS_KEPT:
                del self._networks[next(iter(self._networks))]
            self._networks[key] = self._reduced()
        network = self._networks[key]
        voltage = self._across @ volts
        with np.errstate(all="ignore"):
            factor = self._laws.factor(np.abs(voltage))
            plants_mva = -1e-3 * drawn_kva[self._device] / np.bincount(self._device, factor)[self._device]
            currents = (self._laws.to_ports @ (plants_mva * factor) / voltage).conj()
        return network, volts - network.moved(currents[None])[:, 0], plants_mva

    def _reduced(self) -> PortNetwork:
        """Reduce the circuit at the taps where the engine stands."""
        moving, tapped = self._session.call("moving_primitives")
        if not self._fixed:
            fixed = self._session.call("fixed_primitives")
            for is_source in (False, True):
                self._fixed.append(
                    self._summed([each for each in fixed if each.name.startswith("vsource.") == is_source])
                )
        passive = self._fixed[0] + self._summed(moving)
        admittance = passive + self._fixed[1]
        island = connected_components(abs(admittance), directed=False)[1]
        admittance = admittance + sparse.diags_array(1.0 * ~np.isin(island, island[self._fed]))
        amps = [sparse.csr_array(each.admittance) @ between(self._size, each.nodes) for each in tapped]
        to_state = sparse.vstack([sparse.eye_array(self._size + 1, self._size), *amps], format="csr")
        at_sources = between(self._size, self._fed), passive[self._fed] / AMPS_PER_MVA_AND_VOLT
        measured = sparse.vstack([self._measured @ to_state, *at_sources], format="csr")
        rest = AMPS_PER_MVA_AND_VOLT * self._across.T.tocsr(), self._across, measured, None, self._buses
        try:
            return PortNetwork(admittance, *rest)
        except RuntimeError:
            return PortNetwork(admittance + sparse.diags_array(LEAK * np.abs(admittance.diagonal())), *rest)

    def _summed(self, primitives: list[Primitive]) -> sparse.csr_array:
        if not primitives:
            return sparse.csr_array((self._size, self._size), dtype=complex)
        at_conductors = between(self._size, np.concatenate([each.nodes for each in primitives]))
        return (at_conductors.T @ sparse.block_diag([each.admittance for each in primitives]) @ at_conductors).tocsr()
