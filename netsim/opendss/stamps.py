"""What a nodal model needs of a circuit beyond its survey. This runs in the engine's process."""

import contextlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from netsim.opendss.circuit import Circuit, set_device
from netsim.opendss.context import CONTROLS_OFF, activated, assign, items_of, names_of, number_of, text_of
from netsim.opendss.regulation import Bank, Tap, changers_of
from netsim.opendss.survey import Device

PLANTS = ("generator", "pvsystem", "storage", "indmach012")
# By OpenDSS's number of a load model: the exponents of voltage in its active and its reactive power.
EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
EXPONENTIAL = 4


class Stamp(NamedTuple):
    """The amperes into an element's conductors are `admittance` times their volts, less a source's `amps`."""

    name: str
    nodes: np.ndarray
    admittance: np.ndarray
    amps: np.ndarray | None = None


class Law(NamedTuple):
    """Each part is a share of the active power, one of the reactive, and the exponent of voltage in both.

    Outside `steady_pu` the device turns into an impedance, and below `collapse_pu` into its nominal one.
    """

    parts: list[tuple[float, float, float]]
    steady_pu: tuple[float, float]
    collapse_pu: float = 0.0


class Moving(NamedTuple):
    """A changer at its stored `position`, and its element's admittance at the positions `knots`."""

    changer: Tap | Bank
    position: float
    knots: np.ndarray
    admittances: np.ndarray


class Relay(NamedTuple):
    """A regulator sees the voltage at `phase` of a `winding` or of `bus`, plus `ohm` times the current into it.

    It keeps that within `band_volts` about `set_volts`. `unmodelled` names what else it does.
    """

    name: str
    winding: int
    phase: int
    bus: str
    ohm: complex
    set_volts: float
    band_volts: float
    stride: int
    delay: float
    ends: tuple[float, float]
    unmodelled: list[str]


@dataclass(frozen=True, eq=False)
class Stamps:
    """`others` are the shunts and sources, which the survey's branches leave out. `relays` are by changer."""

    others: list[Stamp]
    laws: dict[str, Law]
    moving: list[Moving]
    relays: dict[Tap | Bank, Relay]
    has_inverter_controls: bool


class Stamping(Circuit):
    def stamps(self) -> Stamps:
        engine, survey = self.engine, self._survey
        running = engine.ActiveCircuit.Solution.ControlMode != CONTROLS_OFF
        branches = {branch.name for branch in survey.branches}
        shunts = [each.Name.lower() for each in engine.ActiveCircuit.PDElements]
        others = [_stamp(engine, name) for name in shunts if name not in branches]
        others += [_source(engine, device) for device in survey.of_kind("vsource", "isource")]
        laws = {device.name: _law(activated(engine, device.name), device) for device in survey.of_kind("load", *PLANTS)}
        changers = changers_of(engine) if running else []
        inverters = running and any(names_of(engine, kind) for kind in ("invcontrol", "expcontrol"))
        return Stamps(others, laws, [_moving(engine, each) for each in changers], _relays(engine, changers), inverters)

    def drawn_by_plants(self, values: np.ndarray) -> np.ndarray:
        """In kVA, past their inverters and with all controls off, for each row of the plants' own values."""
        from dss import DSSException

        engine, plants, drawn = self.engine, self._survey.of_kind(*PLANTS), np.zeros(values.shape, complex)
        solution = engine.ActiveCircuit.Solution
        solution.ControlMode, solution.GenMult = CONTROLS_OFF, 1.0
        held = np.array([plant.kw + 1j * plant.kvar if plant.multiplier == 1 else np.nan for plant in plants])
        for plant in self._survey.of_kind(*PLANTS[:3]):
            assign(activated(engine, plant.name), vminpu=1e-3, vmaxpu=1e3)
        for row, wanted in enumerate(values):
            for at in np.flatnonzero(wanted != held):
                set_device(activated(engine, plants[at].name), plants[at], complex(wanted[at]))
            held = wanted
            # A plant gives its power at any voltage now, so also where the rest has no solution.
            with contextlib.suppress(DSSException):
                solution.SolveSnap()
            drawn[row] = [complex(*activated(engine, plant.name).TotalPowers[:2]) for plant in plants]
        return drawn


def _stamp(engine: Any, name: str) -> Stamp:
    element = activated(engine, name)
    nodes = element.NodeRef - 1
    return Stamp(name, nodes, element.Yprim.view(complex).reshape(len(nodes), len(nodes)).T)


def _source(engine: Any, device: Device) -> Stamp:
    """At 1 pu of its own."""
    stamp, element = _stamp(engine, device.name), engine.ActiveCircuit.ActiveCktElement
    amps = stamp.admittance @ element.Voltages.view(complex) - element.Currents.view(complex)
    return stamp._replace(amps=amps / (device.pu or 1.0))


def _law(element: Any, device: Device) -> Law:
    if device.kind == "indmach012":
        return Law([(1, 1, 0)], (0, np.inf))
    steady = (number_of(element, "vminpu"), number_of(element, "vmaxpu"))
    if device.kind != "load":
        return Law([(1, 1, 0)], steady)
    model, collapse = round(number_of(element, "model")), number_of(element, "vlowpu")
    if model in EXPONENTS or model == EXPONENTIAL:
        active, reactive = EXPONENTS.get(model) or (number_of(element, "cvrwatts"), number_of(element, "cvrvars"))
        return Law([(1, 1, active)] if active == reactive else [(1, 0, active), (0, 1, reactive)], steady, collapse)
    shares = [float(each) for each in items_of(element, "zipv")] + [0.0] * 6
    return Law([(shares[at], shares[3 + at], 2 - at) for at in range(3)], steady, collapse)


def _moving(engine: Any, changer: Tap | Bank) -> Moving:
    position, admittances = changer.read(engine), []
    knots = np.arange(changer.steps + 1.0) if isinstance(changer, Bank) else np.linspace(*_ends(engine, changer), 3)
    for knot in (*knots, position):
        changer.move(engine, float(knot))
        engine.YMatrix.BuildYMatrixD(2, False)
        admittances.append(_stamp(engine, changer.element).admittance)
    return Moving(changer, position, knots, np.array(admittances[:-1]))


def _ends(engine: Any, tap: Tap) -> tuple[float, float]:
    assign(transformer := activated(engine, tap.element), wdg=tap.winding)
    half = number_of(transformer, "numtaps") / 2
    return -half, half


def _relays(engine: Any, changers: list[Tap | Bank]) -> dict[Tap | Bank, Relay]:
    relays: dict[Tap | Bank, Relay] = {}
    for name in names_of(engine, "regcontrol"):
        control = activated(engine, name)
        label, tapped = text_of(control, "transformer"), round(number_of(control, "tapwinding"))
        taps = [each for each in changers if isinstance(each, Tap) and each.winding == tapped]
        for tap in (each for each in taps if label in (each.element, each.element.partition(".")[2])):
            ends = _ends(engine, tap)
            relays[tap] = _relay(activated(engine, name), name, ends)
    return relays


def _relay(control: Any, name: str, ends: tuple[float, float]) -> Relay:
    bus, phase = text_of(control, "bus"), text_of(control, "ptphase")
    ratio = number_of(control, "remoteptratio" if bus else "ptratio")
    unmodelled = [flag for flag in ("reversible", "cogen") if text_of(control, flag).startswith(("y", "t"))]
    unmodelled += [number for number in ("vlimit", "ldc_z") if number_of(control, number)]
    ohm = (
        0j if bus else ratio * complex(number_of(control, "r"), number_of(control, "x")) / number_of(control, "ctprim")
    )
    return Relay(
        name,
        round(number_of(control, "winding")) - 1,
        int(phase) - 1 if phase.isdecimal() else 0,
        bus,
        ohm,
        ratio * number_of(control, "vreg"),
        ratio * number_of(control, "band"),
        round(number_of(control, "maxtapchange")),
        number_of(control, "delay"),
        ends,
        unmodelled + [f"ptphase={phase}"] * (not phase.isdecimal()),
    )
