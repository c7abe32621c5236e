"""An OpenDSS model reduced to its ports. The state is the volts at each node, and the admittances are the engine's."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netsim.conditions import Conditions
from netsim.opendss.conductors import Conductors
from netsim.opendss.own_elements import OwnElements
from netsim.opendss.ports import Port
from netsim.opendss.process import Remote
from netsim.opendss.survey import EARTH, Device
from validation.phases.gauging import Gauging, Probes
from validation.phases.opendss.session import Request
from validation.phases.opendss.stamps import Behaviour, Stamp
from validation.ports.laws import Laws
from validation.ports.model import DEAD_POWER, PortModel
from validation.ports.network import MOST_KEPT, PortNetwork
from validation.ports.supply import Supply

AMPS_PER_MVA_AND_VOLT = 1e6
# Of each node's own admittance. It ties down a winding that only loads would earth.
LEAK = 1e-12


class OpenDssReduction:
    """The sources, and what plants and storage give, are read off one power flow of the engine with no load."""

    def __init__(
        self,
        session: Remote,
        imposed: np.ndarray,
        own: OwnElements,
        conductors: Conductors,
        sites: tuple[list[Port], sparse.csr_array],
        gauging: Gauging,
    ) -> None:
        survey, wiring = own.survey, own.wiring
        self._imposed = imposed
        self._session, self._survey, self._own, self._gauging = session, survey, own, gauging
        self._wiring, self._conductors = wiring, conductors
        behaviours, others = session.call("behaviours")
        self.uncovered = ""
        if others:
            self.uncovered = f"{others[0]} follows the voltage in a way that the proof does not cover"
        elif own.loses_power or (sites[1].sum(axis=1) < 0.99).any():
            self.uncovered = DEAD_POWER
        ports = {port[:2]: at for at, port in enumerate(sites[0])}
        terms = [
            (at, ports.setdefault(pair, len(ports)), _rated_volts(survey.devices[at]), *_pieces(behaviour))
            for at, behaviour in behaviours.items()
            for pair in _pairs(survey.devices[at])
            if wiring.live[list(pair)].any()
        ]
        device, port, volts, edges, pieces = (np.array([term[k] for term in terms]) for k in range(5))
        self._device = device.astype(int)
        self._laws = Laws(port.astype(int), len(ports), volts, edges.reshape(-1, 3), pieces.reshape(-1, 4, 3))
        self._is_load = np.array([survey.devices[at].kind == "load" for at in self._device], bool)
        self._per_phase = np.array([-1e-3 / survey.devices[at].phases for at in self._device])
        self._shares = sites[1].copy()
        self._shares.resize((sites[1].shape[0], len(ports)))
        self._across = self._between(*np.array(list(ports), int).reshape(-1, 2).T)
        sources = [[node for node in each.end.nodes if node != EARTH] for each in survey.of_kind("vsource")]
        self._fed, owner = np.concatenate(sources), np.eye(len(sources)).repeat([len(each) for each in sources], axis=0)
        beside = 1.0 * (abs(self._across)[:, self._fed] @ owner > 0)
        self.supply = Supply(owner, beside, np.full(beside.shape, float(len(sources) == 1)))
        self._fixed: list[sparse.csr_array] = []
        self._networks: dict[bytes, PortNetwork] = {}
        self._opened: Callable[..., tuple[PortNetwork, np.ndarray, np.ndarray]] = lru_cache(MOST_KEPT)(self._open)

    def at(self, conditions: Conditions) -> PortModel:
        network, state, supplied_mva = self._opened(int(conditions.row[0]), tuple(conditions.taps[0]))
        loads_kva = self._own.drawn(conditions.row, self._own.is_load) * conditions.load_scale[:, None]
        drawn_mva = loads_kva[:, self._device] * self._per_phase
        phasors = network.measured @ state
        return PortModel(
            network,
            self._gauging.gauges.oriented(phasors),
            self._shares,
            self._laws,
            network.across @ state,
            phasors,
            np.zeros((1, network.ports)),
            np.where(self._is_load, drawn_mva, supplied_mva),
        )

    def _open(self, row: int, positions: tuple[float, ...]) -> tuple[PortNetwork, np.ndarray, np.ndarray]:
        """The network, its state with no current, and the nominal power of each term that is no load."""
        taps = np.array([positions], float)
        moments = self._own.moments(Conditions(np.zeros(1), np.array([row]), taps), True, self._imposed)
        volts, drawn_kva = self._session.call("unloaded", Request(moments, [], np.zeros((1, 0)), taps, "hold"))
        if (key := taps.tobytes()) not in self._networks:
            if len(self._networks) == MOST_KEPT:
                del self._networks[next(iter(self._networks))]
            self._networks[key] = self._reduced()
        network, voltage = self._networks[key], self._across @ volts
        with np.errstate(all="ignore"):
            factor = self._laws.factor(np.abs(voltage))
            supplied_mva = -1e-3 * drawn_kva[self._device] / np.bincount(self._device, factor)[self._device]
            currents = ((self._laws.to_ports @ (supplied_mva * factor)) / voltage).conj()
        return network, volts - network.moved(currents[None])[:, 0], supplied_mva

    def _reduced(self) -> PortNetwork:
        """At the taps where the engine stands."""
        moving, tapped = self._session.call("moving_stamps")
        if not self._fixed:
            stamps = self._session.call("fixed_stamps")
            self._fixed = [
                self._stamped([each for each in stamps if each.name.startswith("vsource.") == kind])
                for kind in (False, True)
            ]
        passive, conductors, fed = self._fixed[0] + self._stamped(moving), self._conductors, self._fed
        island = connected_components(abs(admittance := passive + self._fixed[1]), directed=False)[1]
        admittance = admittance + sparse.diags_array(1.0 * ~np.isin(island, island[fed]))
        at_sources = sparse.vstack([self._between(fed), passive[fed] / AMPS_PER_MVA_AND_VOLT], format="csr")
        current_ka = conductors.of_volts[:, :-1]
        if tapped:
            amps = [sparse.csr_array(each.admittance) @ self._between(each.nodes) for each in tapped]
            current_ka = current_ka + conductors.of_tapped @ sparse.vstack(amps)
        _, _, nodes, backs, base_volts, _ = map(np.array, zip(*self._wiring.terminals, strict=True))
        terminals = sparse.diags_array(1 / base_volts) @ self._between(nodes, backs)
        measured = self._gauging.measured(
            Probes(terminals, current_ka, self._between(conductors.nodes) / 1000, at_sources)
        )
        rest = (AMPS_PER_MVA_AND_VOLT * self._across.T.tocsr(), self._across, measured)
        try:
            return PortNetwork(admittance, *rest)
        except RuntimeError:
            return PortNetwork(admittance + sparse.diags_array(LEAK * np.abs(admittance.diagonal())), *rest)

    def _stamped(self, stamps: list[Stamp]) -> sparse.csr_array:
        if not stamps:
            return sparse.csr_array((len(self._survey.nodes),) * 2, dtype=complex)
        at_conductors = self._between(np.concatenate([stamp.nodes for stamp in stamps]))
        return (at_conductors.T @ sparse.block_diag([stamp.admittance for stamp in stamps]) @ at_conductors).tocsr()

    def _between(self, nodes: np.ndarray, backs: np.ndarray | None = None) -> sparse.csr_array:
        """A row for the voltage of each node, less that of its back."""
        rows, shape = np.flatnonzero(nodes != EARTH), (len(nodes), len(self._survey.nodes))
        own = sparse.csr_array((np.ones(len(rows)), (rows, nodes[rows])), shape=shape)
        return own if backs is None else own - self._between(backs)


def _pairs(device: Device) -> list[tuple[int, int]]:
    nodes = device.end.nodes
    return [(nodes[k], nodes[(k + 1) % len(nodes) if device.end.delta else -1]) for k in range(device.phases)]


def _rated_volts(device: Device) -> float:
    return 1000 * device.end.kv / (3**0.5 if device.phases in (2, 3) and not device.end.delta else 1)


def _pieces(behaviour: Behaviour) -> tuple[list[float], np.ndarray]:
    """Above its range a device is an impedance. Below it, its current falls in a straight line to that of `low_pu`."""
    exponent, low, least, most = behaviour
    least = max(least, 1e-6)
    low, most = min(low, least / (1 + 1e-9)), max(most, least)
    fall = (least ** (exponent - 1) - low) / (least - low)
    pieces = [(0, 0, 1), (0, low * (1 - fall), fall), np.eye(3)[exponent], (0, 0, most ** (exponent - 2))]
    return [low, least, most], np.array(pieces, float)
