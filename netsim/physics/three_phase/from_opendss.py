"""From an OpenDSS model to a `Circuit`. The elements' matrices are the engine's own."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.opendss.conductors import conductors_of
from netsim.opendss.outline import script_of
from netsim.opendss.own_elements import OwnElements
from netsim.opendss.process import Remote
from netsim.opendss.regulation import Tap
from netsim.opendss.stamps import Moving, Relay, Stamp, Stamping, Stamps
from netsim.opendss.survey import Branch, Device, Survey
from netsim.opendss.wiring import Wiring
from netsim.phases import NEUTRAL
from netsim.physics.interface import Regulators
from netsim.physics.three_phase.circuit import EARTH, Circuit
from netsim.tap_changers import TapControl

INVERTERS_IDLE = "The optimiser's model leaves out what inverter controls do. The replay has it."
BANKS_ROAM = "Schedules and envelopes allow for the switched capacitors being all off or all on, whatever the voltage."


def circuit_of_opendss(feeder: Feeder) -> Circuit:
    net, own = feeder.net, OwnElements(feeder)
    survey, wiring = own.survey, own.wiring
    stamps: Stamps = Remote(Stamping, script_of(net), own.clock).call("stamps")
    buses = dict(zip(net.bus.engine_name, net.bus.index, strict=True))
    branches = [
        Stamp(each.name, np.concatenate([end.nodes for end in each.ends]), each.admittance) for each in survey.branches
    ]
    elements = [*branches, *stamps.others]
    sizes = [len(each.nodes) for each in elements]
    roles = ["branch"] * len(branches) + ["shunt" if each.amps is None else "source" for each in stamps.others]
    first_pin = dict(zip((each.name for each in elements), np.cumsum([0, *sizes]).tolist(), strict=False))
    pins, size = np.concatenate([each.nodes for each in elements]), len(survey.nodes)

    values = own.drawn(np.arange(len(feeder.profiles.values)), np.ones(len(survey.devices), bool))
    kinds = np.array([device.kind for device in survey.devices])
    loads = pd.DataFrame(_loads(survey, stamps, wiring), columns=_LOAD_COLUMNS)
    power = values[:, loads.device.to_numpy(int)] / 1000
    sources = [each for each in stamps.others if each.amps is not None]
    norton = np.zeros((len(sources), size + 1), complex)
    for row, source in zip(norton, sources, strict=True):
        np.add.at(row, source.nodes, np.asarray(source.amps) / 1000)
    driving = np.isin(kinds, ("vsource", "isource"))

    terminals = pd.DataFrame(wiring.terminals).rename(columns={"node": "joint"})
    terminals = terminals[terminals.supplied].assign(bus=terminals.bus.map(buses), kv=terminals.base_volts / 1000)
    # Naming every branch as tapped gives the conductors' currents as sums over the pins.
    wires = conductors_of(survey, wiring, [each.name for each in branches], net, buses)
    table, currents = wires.table, sparse.csr_array(1000 * wires.of_tapped)
    currents.resize((currents.shape[0], len(pins)))
    ends = pd.concat([table.assign(bus=table[f"{end}_bus"], limit_ka=table[f"{end}_ka"]) for end in ("from", "to")])
    beside = ends.bus.map(terminals.groupby("bus").joint.first()).fillna(EARTH).to_numpy(int)
    joints = np.where((ends.phase == NEUTRAL) | ~wiring.live[wires.nodes], beside, wires.nodes)
    live = np.flatnonzero(joints != EARTH)
    regulators, sensors = _regulators(feeder.name, survey, stamps, first_pin, len(pins))
    return Circuit(
        feeder=feeder,
        bus_of_joint=pd.factorize(np.array([bus for bus, _ in survey.nodes]))[0],
        pins=pins,
        role=np.repeat(roles, sizes),
        primitive=_primitive(elements, stamps.moving, first_pin),
        norton=norton[:, :-1],
        source_pu=values[:, driving].real,
        source_buses=[buses[device.end.bus] for device in survey.of_kind("vsource", "isource")],
        terminals=terminals,
        conductors=ends.assign(joint=joints).iloc[live],
        currents=currents[live],
        loads=loads,
        load_mva=loads.p.to_numpy(float) * power.real + 1j * loads.q.to_numpy(float) * power.imag,
        regulators=regulators,
        sensors=sensors,
        notes=(INVERTERS_IDLE,) * stamps.has_inverter_controls + (BANKS_ROAM,) * bool(regulators.control.roams.any()),
    )


_LOAD_COLUMNS = ["device", "joint", "back", "kv", "p", "q", "exponent", "lowest", "highest", "collapse", "scaled"]


def _loads(survey: Survey, stamps: Stamps, wiring: Wiring) -> Iterator[tuple[float, ...]]:
    """A row for each part of each device on each of its phases that is supplied."""
    for number, device in enumerate(survey.devices):
        if (law := stamps.laws.get(device.name)) is None:
            continue
        kv = device.end.kv / (1 if device.phases == 1 or device.end.delta else np.sqrt(3))
        for joint, back in _ports(device):
            if not (wiring.live[joint] or wiring.live[back]) or (device.end.delta and not _closed(wiring, joint, back)):
                continue
            for active, reactive, exponent in law.parts:
                shares = active / device.phases, reactive / device.phases
                yield number, joint, back, kv, *shares, exponent, *law.steady_pu, law.collapse_pu, device.kind == "load"


def _ports(device: Device) -> list[tuple[int, int]]:
    nodes = device.end.nodes
    return [(nodes[at], nodes[(at + 1) % len(nodes) if device.end.delta else -1]) for at in range(device.phases)]


def _closed(wiring: Wiring, *joints: int) -> bool:
    return all(wiring.live[joint] or wiring.letters[joint] == NEUTRAL for joint in joints)


def _primitive(
    elements: list[Stamp], moving: list[Moving], first_pin: dict[str, int]
) -> Callable[[np.ndarray], sparse.csr_array]:
    stored = sparse.csr_array(sparse.block_diag([each.admittance for each in elements], format="csr"))

    def primitive(taps: np.ndarray) -> sparse.csr_array:
        total = stored
        for each, position in zip(moving, taps, strict=True):
            if position != each.position:
                change = sparse.coo_array(_admittance_at(each, position) - _admittance_at(each, each.position))
                places = tuple(first_pin[each.changer.element] + part for part in change.coords)
                total = total + sparse.csr_array((change.data, places), stored.shape)
        return total

    return primitive


def _admittance_at(moving: Moving, position: float) -> np.ndarray:
    """A transformer's is quadratic in the inverse of its ratio, and a bank's is known at every step."""
    changer, places = moving.changer, np.append(moving.knots, position)
    *knots, here = 1 / (changer.middle + changer.step * places) if isinstance(changer, Tap) else places
    weights = [np.prod([(here - other) / (knot - other) for other in knots if other != knot]) for knot in knots]
    return np.tensordot(weights, moving.admittances, 1)


def _regulators(
    name: str, survey: Survey, stamps: Stamps, first_pin: dict[str, int], pins: int
) -> tuple[Regulators, sparse.csr_array]:
    remedy = 'markets cannot follow a regulator with {}; keep the taps still with feeder.controllers = "frozen"'
    relays, size = stamps.relays, len(survey.nodes)
    if faults := [
        Fault(name, each.name, remedy.format(" and ".join(each.unmodelled)))
        for each in relays.values()
        if each.unmodelled
    ]:
        raise InputError(faults)
    branches, rows = {branch.name: branch for branch in survey.branches}, list[tuple]()
    sensors = sparse.dok_array((len(stamps.moving), size + pins), dtype=complex)
    for number, (changer, position, knots, _) in enumerate(stamps.moving):
        if (relay := relays.get(changer)) is None or not isinstance(changer, Tap):
            # Any live voltage will do for a changer that is never held back.
            sensors[number, int(survey.idle_volts.argmax())] = 1000 / survey.idle_volts.max()
            rows.append((0, 0.01, 100.0, np.nan, 1.0, 1.0, 0.0, knots[-1], np.inf, 1, True))
            continue
        branch = branches[changer.element]
        end = branch.ends[relay.winding]
        kv = end.kv / (1 if branch.phases == 1 or end.delta else np.sqrt(3))
        for joint, sign in zip(_sensed(relay, branch, survey), (1, -1), strict=True):
            if joint != EARTH:
                sensors[number, joint] = sign / kv
        sensors[number, size + first_pin[branch.name] + relay.winding * len(end.nodes) + relay.phase] = relay.ohm / kv
        band = (relay.set_volts + np.array([-0.5, 0.5]) * relay.band_volts) / (1000 * kv)
        lift = 1.0 if changer.winding == relay.winding + 1 else -1.0
        ends = relay.ends if relay.stride else (position, position)
        rows.append((0, *band, np.nan, lift, changer.step, *ends, relay.delay, max(relay.stride, 1), False))
    control = TapControl(*map(np.array, zip(*rows, strict=True))) if rows else TapControl.none()
    names, stored = [each.changer.element for each in stamps.moving], [each.position for each in stamps.moving]
    return Regulators(control, names, np.array(stored, float)), sparse.csr_array(sensors)


def _sensed(relay: Relay, branch: Branch, survey: Survey) -> tuple[int, int]:
    end, phase, phases = branch.ends[relay.winding], relay.phase, branch.phases
    nodes = end.nodes
    if relay.bus:
        bus, *numbers = relay.bus.split(".")
        wanted = [*map(int, numbers), *range(len(numbers) + 1, phases + 1), 0]
        nodes = tuple(
            survey.nodes.index((bus, number)) if (bus, number) in survey.nodes else EARTH for number in wanted
        )
    if end.delta and phases > 1:
        return nodes[phase], nodes[(phase + 1) % phases]
    return nodes[phase], nodes[phase + phases] if len(nodes) == 2 * phases else nodes[-1]
