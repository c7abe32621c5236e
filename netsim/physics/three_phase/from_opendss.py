"""From an OpenDSS model to a `ThreePhaseFeeder`. The elements' matrices are the engine's own."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.inverters import Inverter
from netsim.opendss.conductors import conductors_of
from netsim.opendss.inverter_settings import cut_at
from netsim.opendss.nodal_model import Moving, NodalCircuit, NodalModel, Primitive, Relay
from netsim.opendss.outline import script_of
from netsim.opendss.own_elements import OwnElements
from netsim.opendss.process import Remote
from netsim.opendss.regulation import Tap
from netsim.opendss.survey import SOURCES, Branch, Device, Survey
from netsim.opendss.wiring import Wiring
from netsim.phases import NEUTRAL
from netsim.physics.injections import LoadCurve, Terms
from netsim.physics.interface import Regulators
from netsim.physics.three_phase.feeder import EARTH, ThreePhaseFeeder
from netsim.tap_changers import TapControl
from netsim.wording import some

INVERTERS_IDLE = "The optimiser's model leaves out {}. The replay has it."
MOST_POSITIONS_KEPT = 2000
BANKS_ROAM = (
    "Schedules and envelopes allow for a capacitor being off or on at any time, unless one voltage switches it."
)


def convert_opendss(feeder: Feeder) -> ThreePhaseFeeder:
    own = OwnElements(feeder)
    survey = own.survey
    model: NodalModel = Remote(NodalCircuit, script_of(feeder.net), own.clock).call("nodal_model")
    buses = dict(zip(feeder.net.bus.engine_name, feeder.net.bus.index, strict=True))
    branches = [
        Primitive(each.name, np.concatenate([end.nodes for end in each.ends]), each.admittance)
        for each in survey.branches
    ]
    elements = [*branches, *model.others]
    sizes = [len(each.nodes) for each in elements]
    roles = ["branch"] * len(branches) + ["shunt" if each.amps is None else "source" for each in model.others]
    first_end = dict(zip((each.name for each in elements), np.cumsum([0, *sizes]).tolist(), strict=False))

    # The kVA that each device draws, or a source's pu.
    values = own.drawn(np.arange(len(feeder.profiles.values)), np.ones(len(survey.devices), bool))
    sources = [each for each in model.others if each.amps is not None]
    is_source = np.array([device.kind in SOURCES for device in survey.devices])
    norton = np.zeros((len(sources), len(survey.nodes) + 1), complex)
    for row, source in zip(norton, sources, strict=True):
        np.add.at(row, source.nodes, np.asarray(source.amps) / 1000)

    terminals = pd.DataFrame(own.wiring.terminals)
    terminals = terminals[terminals.supplied].assign(bus=terminals.bus.map(buses), kv=terminals.base_volts / 1000)
    conductors, currents = _conductors(feeder, own, terminals, buses, sum(sizes))
    regulators, sensors = _regulators(feeder.name, survey, model, first_end, sum(sizes))
    return ThreePhaseFeeder(
        original=feeder,
        bus_of_node=pd.factorize(np.array([bus for bus, _ in survey.nodes]))[0],
        end_node=np.concatenate([each.nodes for each in elements]),
        role=np.repeat(roles, sizes),
        primitive=_primitive(elements, model.moving, first_end),
        # A source's own pu may be of another voltage than that of its bus, in which its deviations are counted.
        norton=norton[:, :-1] * own.units[is_source, None],
        source_pu=values[:, is_source].real / own.units[is_source],
        source_buses=[buses[device.end.bus] for device in survey.of_kind(*SOURCES)],
        terminals=terminals,
        conductors=conductors,
        currents=currents,
        passive=_passive(own, model, -values / 1000),
        regulators=regulators,
        sensors=sensors,
        centre_tapped=tuple(buses[bus] for bus in own.wiring.centre_tapped),
        notes=_notes_on_inverters(own) + (BANKS_ROAM,) * bool(regulators.control.roams.any()),
    )


def _notes_on_inverters(own: OwnElements) -> tuple[str, ...]:
    left_out = [device.unmodelled for device, removed in zip(own.devices, own.removed, strict=True) if not removed]
    # A control acts in the replay even where the wiring of its plant fits no inverter of the feeder's table.
    left_out += [
        f"the control of {device.name}"
        for device, removed, held in zip(own.devices, own.removed, own.inverters, strict=True)
        if device.inverter and (device.inverter.volt_var or device.inverter.volt_watt) and not (removed or held)
    ]
    named = list(dict.fromkeys(filter(None, left_out)))
    return (INVERTERS_IDLE.format(some(named)),) if named else ()


def _conductors(
    feeder: Feeder, own: OwnElements, terminals: pd.DataFrame, buses: dict[str, Any], end_count: int
) -> tuple[pd.DataFrame, sparse.csr_array]:
    # Naming every branch as tapped gives the conductors' currents as sums over the ends.
    wires = conductors_of(own.survey, own.wiring, [each.name for each in own.survey.branches], feeder.net, buses)
    currents = sparse.csr_array(1000 * wires.of_tapped)
    currents.resize((currents.shape[0], end_count))
    table = wires.table
    sides = pd.concat([table.assign(bus=table[f"{end}_bus"], limit_ka=table[f"{end}_ka"]) for end in ("from", "to")])
    beside = sides.bus.map(terminals.groupby("bus").node.first()).fillna(EARTH).to_numpy(int)
    nodes = np.where((sides.phase == NEUTRAL) | ~own.wiring.live[wires.nodes], beside, wires.nodes)
    live = np.flatnonzero(nodes != EARTH)
    return sides.assign(node=nodes).iloc[live], currents[live]


def _passive(own: OwnElements, model: NodalModel, injected_mva: np.ndarray) -> Terms:
    """List a term for each curve of each device, on each of its phases that is supplied."""
    rows = []
    wiring = own.wiring
    inverters = [each and _stopping_short(each, model.var_tolerance) for each in own.inverters]
    for number, (device, inverter) in enumerate(zip(own.devices, inverters, strict=True)):
        if (law := model.laws.get(device.name)) is None:
            continue
        kv = device.end.kv / (1 if device.phases == 1 or device.end.delta else np.sqrt(3))
        for node, back in _ports(device):
            if not (wiring.live[node] or wiring.live[back]) or (device.end.delta and not _closed(wiring, node, back)):
                continue
            for active, reactive, exponent in law.parts:
                curve = LoadCurve(exponent, *law.steady_pu, law.collapse_pu)
                shares = complex(active, reactive) / device.phases
                is_load = device.kind == "load"
                rows.append((device.name, node, back, kv, curve, is_load, inverter, law.stays_on, number, shares))
    columns = ["element", "node", "back", "nominal", "curve", "scaled", "inverter", "stays_on", "device", "shares"]
    table = pd.DataFrame(rows, columns=columns)
    power = injected_mva[:, table.device.to_numpy(int)]
    of_power = table.shares.to_numpy(complex)
    return Terms(table, of_power.real * power.real + 1j * of_power.imag * power.imag)


def _stopping_short(inverter: Inverter, tolerance: float) -> Inverter:
    """Count only on the reactive power that the engine's control is sure to give."""
    curve = cut_at(inverter.volt_var, (-tolerance, tolerance))
    return replace(
        inverter, volt_var=tuple((pu, share - min(max(share, -tolerance), tolerance)) for pu, share in curve)
    )


def _ports(device: Device) -> list[tuple[int, int]]:
    nodes = device.end.nodes
    return [(nodes[at], nodes[(at + 1) % len(nodes) if device.end.delta else -1]) for at in range(device.phases)]


def _closed(wiring: Wiring, *nodes: int) -> bool:
    return all(wiring.live[node] or wiring.letters[node] == NEUTRAL for node in nodes)


def _primitive(
    elements: list[Primitive], moving: list[Moving], first_end: dict[str, int]
) -> Callable[[np.ndarray], sparse.csr_array]:
    stored = sparse.csr_array(sparse.block_diag([each.admittance for each in elements], format="csr"))

    @lru_cache(MOST_POSITIONS_KEPT)
    def moved(number: int, position: float) -> tuple[np.ndarray, ...]:
        """Return the rows, the columns and the values of what one changer adds there."""
        each = moving[number]
        change = sparse.coo_array(_admittance_at(each, position) - _admittance_at(each, each.position))
        return *(first_end[each.changer.element] + part for part in change.coords), change.data

    def primitive(taps: np.ndarray) -> sparse.csr_array:
        if not (changes := [moved(at, taps[at]) for at, each in enumerate(moving) if taps[at] != each.position]):
            return stored
        rows, columns, values = map(np.concatenate, zip(*changes, strict=True))
        return stored + sparse.csr_array((values, (rows, columns)), stored.shape)

    return primitive


def _admittance_at(moving: Moving, position: float) -> np.ndarray:
    """A transformer's admittance is quadratic in the inverse of its ratio, and a bank's is known at every step."""
    changer = moving.changer
    places = np.append(moving.knots, position)
    *knots, here = 1 / (changer.middle + changer.step * places) if isinstance(changer, Tap) else places
    weights = [np.prod([(here - other) / (knot - other) for other in knots if other != knot]) for knot in knots]
    return np.tensordot(weights, moving.admittances, 1)


def _regulators(
    name: str, survey: Survey, model: NodalModel, first_end: dict[str, int], end_count: int
) -> tuple[Regulators, sparse.csr_array]:
    remedy = 'markets cannot follow a regulator with {}; keep the taps still with feeder.controllers = "frozen"'
    relays = model.relays
    size = len(survey.nodes)
    if faults := [
        Fault(name, each.name, remedy.format(" and ".join(each.unmodelled)))
        for each in relays.values()
        if each.unmodelled
    ]:
        raise InputError(faults)
    branches = {branch.name: branch for branch in survey.branches}
    rows: list[tuple] = []  # the fields of `TapControl`
    sensors = sparse.dok_array((len(model.moving), size + end_count), dtype=complex)
    for number, (changer, position, knots, _) in enumerate(model.moving):
        if switch := model.switches.get(changer):
            # A bank that is switched by its voltage regulates as a tap does, with a wide band.
            middle = (switch.on_volts + switch.off_volts) / 2
            for node, sign in zip(switch.nodes, (1, -1), strict=True):
                if node != EARTH:
                    sensors[number, node] = 1000 * sign / middle
            lower, upper = switch.on_volts / middle, switch.off_volts / middle
            rows.append((0, lower, upper, np.nan, 1.0, upper - lower, 0.0, knots[-1], switch.delay, 1, False))
            continue
        if (relay := relays.get(changer)) is None or not isinstance(changer, Tap):
            # Any live voltage will do for a changer that is never held back.
            sensors[number, int(survey.idle_volts.argmax())] = 1000 / survey.idle_volts.max()
            rows.append((0, 0.01, 100.0, np.nan, 1.0, 1.0, 0.0, knots[-1], np.inf, 1, True))
            continue
        branch = branches[changer.element]
        end = branch.ends[relay.winding]
        kv = end.kv / (1 if branch.phases == 1 or end.delta else np.sqrt(3))
        for node, sign in zip(_sensed(relay, branch, survey), (1, -1), strict=True):
            if node != EARTH:
                sensors[number, node] = sign / kv
        sensors[number, size + first_end[branch.name] + relay.winding * len(end.nodes) + relay.phase] = relay.ohm / kv
        band = (relay.set_volts + np.array([-0.5, 0.5]) * relay.band_volts) / (1000 * kv)
        lift = 1.0 if changer.winding == relay.winding + 1 else -1.0
        ends = relay.ends if relay.stride else (position, position)
        rows.append((0, *band, np.nan, lift, changer.step, *ends, relay.delay, max(relay.stride, 1), False))
    control = TapControl(*map(np.array, zip(*rows, strict=True))) if rows else TapControl.none()
    stored = np.array([each.position for each in model.moving], float)
    return Regulators(control, [each.changer.element for each in model.moving], stored), sparse.csr_array(sensors)


def _sensed(relay: Relay, branch: Branch, survey: Survey) -> tuple[int, int]:
    """Return the two nodes between which a regulator measures."""
    end = branch.ends[relay.winding]
    phase = relay.phase
    phases = branch.phases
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
