"""The primitive admittances of a circuit's elements, and its devices' laws. This runs in the engine's process."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from netsim.opendss.context import DISPATCHERS, INVERTER_CONTROLS, activated, flag_of, names_of, number_of, text_of
from netsim.opendss.survey import EARTH, Device
from validation.circuit.laws import Law, exponential, within_range

# OpenDSS's load models of constant power, impedance and current, by the power of the voltage that they follow.
EXPONENTS = {1: 0, 2: 2, 5: 1}
# These follow one power of the voltage in their active power, and another in their reactive power.
MOTOR, CVR = 3, 4
SUPPLIERS = ("generator", "pvsystem", "storage")
FAST_CONTROLS = (*INVERTER_CONTROLS, *DISPATCHERS)
MACHINES = ("indmach012", "upfc", "vccs", "vsconverter")


class Primitive(NamedTuple):
    """`admittance` gives the amperes into an element's conductors from their volts. `nodes` are as in the survey."""

    name: str
    nodes: np.ndarray
    admittance: np.ndarray


def primitives_of(engine: Any, order: np.ndarray, names: Iterable[str] | None) -> Iterator[Primitive]:
    """Yield those of these elements, or of all that are linear. `order` has the engine's number for each node."""
    circuit = engine.ActiveCircuit
    in_survey = np.full(circuit.NumNodes + 1, EARTH)
    in_survey[order + 1] = np.arange(len(order))
    if names is None:
        names = [*(circuit.ActiveCktElement.Name.lower() for _ in circuit.PDElements), *names_of(engine, "vsource")]
    for name in names:
        element = activated(engine, name)
        nodes = in_survey[element.NodeRef]
        yield Primitive(name, nodes, element.Yprim.view(complex).reshape(len(nodes), -1).T)


class DeviceLaws(NamedTuple):
    """By its position, each device that takes or gives power has one law, or one for its kW and one for its kvar.

    `others` names the elements that follow no law that is known here.
    """

    laws: dict[int, tuple[Law, ...]]
    others: list[str]


def laws_of(engine: Any, devices: list[Device], controls_on: bool) -> DeviceLaws:
    found: dict[int, tuple[Law, ...]] = {}
    others = [name for kind in (*FAST_CONTROLS * controls_on, *MACHINES) for name in names_of(engine, kind)]
    for at, device in enumerate(devices):
        if device.kind not in ("load", *SUPPLIERS):
            continue
        element = activated(engine, device.name)
        is_load = device.kind == "load"
        model, least, most = (number_of(element, name) for name in ("model", "vminpu", "vmaxpu"))
        if is_load:
            is_known = model in (*EXPONENTS, MOTOR) or (model == CVR and not text_of(element, "cvrcurve"))
            plain = is_known and (number_of(element, "rneut") < 0 or device.end.nodes[-1] == EARTH)
        else:
            options = ("balanced",) if device.kind == "generator" else ("balanced", "limitcurrent")
            plain = model == 1 and not any(flag_of(element, name) for name in options)
        low = number_of(element, "vlowpu") if is_load else 0.0
        others += [device.name] * (not plain)
        if plain and model in (MOTOR, CVR):
            exponents = (0, 2) if model == MOTOR else (number_of(element, "cvrwatts"), number_of(element, "cvrvars"))
            found[at] = tuple(exponential(exponent, low, least, most) for exponent in exponents)
        else:
            found[at] = (within_range(EXPONENTS[round(model)] if plain else 0, low, least, most),)
    return DeviceLaws(found, others)
