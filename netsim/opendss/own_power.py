"""A model's own devices at work: left to the engine or set by gridclear, and the power that the engine gives them.

A device is left to the engine unless the user has changed it, by a profile, a scale or a source voltage. Then it is
*imposed*: it is cut loose from the model's shapes, multipliers and dispatch, and takes a set point at each point. A set
point is kVA with pandapower's signs, for a solar plant the power of its panels, and for a source its own pu.

This runs in the engine's process.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from netsim.opendss.circuit import CompiledModel
from netsim.opendss.clock import KINDS
from netsim.opendss.context import (
    CONTROLS_OFF,
    INVERTER_CONTROLS,
    activated,
    assign,
    disable,
    disabled,
    names_of,
    number_of,
)
from netsim.opendss.inverter_settings import plants_under
from netsim.opendss.load_access import LoadAccess
from netsim.opendss.stepping import Stepper
from netsim.opendss.survey import PLANTS, SOURCES, Device
from netsim.opendss.surveying import norton_amps
from netsim.profiles import Clock

# Of the change in any voltage between iterations. OpenDSS's own 1e-4 is as large as the tolerance of a violation.
TOLERANCE_PU = 1e-7
MOST_KVA = 1e12
# A control divides by a plant's limit on reactive power, so that cannot be zero.
NO_KVAR = 1e-9
AT_ANY_VOLTAGE = {"vminpu": 1e-3, "vmaxpu": 1e3}
NO_GROWTH, STIFF_BUS = "gridclear_no_growth", "gridclear_stiff_bus"
CONTROLLER_OF = {"storage": "storagecontroller", "generator": "gendispatcher"}
# For each model whose reactive power is fixed, the one that also keeps its active power at any voltage.
FIXED_REACTIVE = {("load", 6): 6, ("load", 7): 6, ("generator", 4): 4, ("generator", 5): 4}


@dataclass(frozen=True, eq=False)
class Setup:
    """A model, and which of its `devices` are `imposed`. Those that are `removed` have become participants."""

    lines: Sequence[str]
    clock: Clock | None
    devices: list[Device]
    imposed: np.ndarray
    removed: np.ndarray


class Moments(NamedTuple):
    """By points: the engine's clock, and a set point for each device. `step` is the length of each in seconds."""

    seconds: np.ndarray
    step: float
    set_points: np.ndarray


class Report(NamedTuple):
    """By points and devices: the kVA that each draws, or a source's pu. `panel_kw` is filled for solar plants."""

    drawn: np.ndarray
    panel_kw: np.ndarray


class Running(CompiledModel):
    """A circuit that is solved point after point."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.lines, setup.clock)
        engine = self.engine
        self.devices, self.imposed = setup.devices, setup.imposed
        self.loads = LoadAccess(engine)
        self.solution.Tolerance = TOLERANCE_PU
        _give_bases(engine, setup.lines)
        engine.Text.Command = f"new growthshape.{NO_GROWTH} npts=1 year=1 mult=1"
        self.is_load = np.array([device.kind == "load" for device in self.devices])
        self.load_numbers = np.array([load.idx for load in engine.ActiveCircuit.Loads], int)
        for position in np.flatnonzero(self.imposed):
            _cut_loose(engine, self.devices[position], setup.removed[position])
        kinds = {self.devices[position].kind for position in np.flatnonzero(self.imposed)}
        disable(engine, names_of(engine, *(CONTROLLER_OF[kind] for kind in kinds & CONTROLLER_OF.keys())))
        # A control whose plants have all become participants does nothing, but would stand in the way of a proof.
        if taken := {device.name.lower() for device in compress(self.devices, setup.removed)}:
            controls = names_of(engine, *INVERTER_CONTROLS)
            disable(engine, [name for name in controls if taken.issuperset(plants_under(engine, name))])
        self._held = np.full(len(self.devices), np.nan, complex)
        self._stepper = setup.clock and Stepper(engine, setup.clock)
        self._clock = setup.clock
        self._last: float | None = None

    def impose(self, set_points: np.ndarray) -> None:
        changed = self.imposed & (set_points != self._held)
        loads = changed[self.is_load]
        self.loads.set(self.load_numbers[loads], set_points[self.is_load][loads])
        for position in np.flatnonzero(changed & ~self.is_load):
            device = self.devices[position]
            _set_device(activated(self.engine, device.name), device, complex(set_points[position]), bool(self._clock))
        self._held = set_points

    def solve_at(self, seconds: float, step: float, first: Callable[[], None] | None = None) -> None:
        """`first` is called before the engine solves, with its clock at the moment that it will solve."""
        if self._stepper:
            self._stepper.solve_at(seconds, step, first)
            return
        if first:
            first()
        self.solution.SolveSnap()

    def moments_left_out(self, seconds: float) -> np.ndarray:
        """The steps of the clock that a series leaves out before this moment. It is asked once for each moment."""
        moments = self._stepper.moments_before(seconds, self._last) if self._stepper else np.zeros(0)
        self._last = seconds
        return moments

    def run_through(self, moments: np.ndarray) -> None:
        from dss import DSSException

        for moment in moments:
            try:
                self.solve_at(moment, self._clock.step_seconds if self._clock else 0)
            except DSSException:
                self.start_afresh()

    def start_afresh(self) -> None:
        self.engine.Text.Command = "get mode"  # any command ends the state in which the engine refuses to solve
        self.engine.YMatrix.SolutionInitialized = False


class Reporting(Running):
    """Tells the power that the engine gives each device.

    With `nominal`, that is the power before voltage and controls act on it. For that the loads and plants are moved to
    a bus whose voltage never changes. Otherwise it is their power in the model's own run through time.
    """

    def __init__(self, setup: Setup, nominal: bool) -> None:
        super().__init__(setup)
        self._nominal = nominal
        if nominal:
            self.solution.ControlMode = CONTROLS_OFF
            _move_to_stiff_bus(self.engine, self.devices)
            # The engine would start the new bus from whatever its memory holds, which may be no number.
            self.start_afresh()
        elif not setup.clock:
            self.act_at_once()

    def report(self, moments: Moments, wanted: np.ndarray) -> Report:
        """Devices that are not `wanted` are left at zero."""
        from dss import DSSException

        report = Report(np.zeros(moments.set_points.shape, complex), np.zeros(moments.set_points.shape))
        loads = wanted & self.is_load
        numbers = self.load_numbers[wanted[self.is_load]]
        for point, seconds in enumerate(moments.seconds):
            self.impose(moments.set_points[point])
            if not self._nominal:
                self.run_through(self.moments_left_out(seconds))
            # Where the model has no solution, the replay finds that too, and says so.
            with contextlib.suppress(DSSException):
                self.solve_at(seconds, moments.step)
            report.drawn[point, loads] = self.loads.drawn_kva(numbers)
            for position in np.flatnonzero(wanted & ~self.is_load):
                report.drawn[point, position], report.panel_kw[point, position] = self._read(self.devices[position])
            if not self.solution.Converged:
                self.start_afresh()
        # A run that diverged reports anything. The engine's rounding would show in tables as 4.999999999 kW.
        return Report(np.where(np.abs(report.drawn) < MOST_KVA, report.drawn, 0).round(8), report.panel_kw)

    def _read(self, device: Device) -> tuple[complex, float]:
        element = activated(self.engine, device.name)
        if device.kind in SOURCES:
            return (device.pu * (norton_amps(element)[0] / device.amps).real if device.amps else 0.0), 0.0
        drawn = complex(*element.TotalPowers[:2])
        if device.kind != "pvsystem":
            return drawn, 0.0
        irradiance = element.AllVariableValues[0]
        return drawn, irradiance * number_of(element, "pmpp")


def _give_bases(engine: Any, lines: Sequence[str]) -> None:
    """The tolerance is in pu, so each bus needs a base."""
    solves = [line for line in lines if line in ("solve", "calcvoltagebases")]
    if not all(bus.kVBase for bus in engine.ActiveCircuit.ActiveBus):
        # Finding the bases is a solve with no load, which would set storage going.
        with disabled(engine, "storage"):
            engine.Text.Command = "calcvoltagebases"
        solves.append("calcvoltagebases")
    # After a solve, that command leaves a system matrix that no longer matches the loads' own.
    if "solve" in solves and solves[-1] != "solve":
        engine.YMatrix.SystemYChanged = True


def _cut_loose(engine: Any, device: Device, is_removed: bool) -> None:
    """A solar plant keeps its shapes, since its set point is a factor on them."""
    from dss import DSSException

    element = activated(engine, device.name)
    if device.kind == "load":
        assign(element, status="fixed", growth=NO_GROWTH)
    elif device.kind == "generator":
        assign(element, status="fixed", forceon="yes", usefuel="no")
    elif device.kind == "storage":
        # Its set point is the power at its terminals, which its dependence on voltage must not cut a second time.
        assign(element, dispmode="external", model=1, **AT_ANY_VOLTAGE, **{"%reserve": 0})
    elif device.kind == "pvsystem" and is_removed:
        # The participant's inverter gives the reactive power now, so a control must find this one without any.
        assign(element, pf=1, kvarmax=NO_KVAR, kvarmaxabs=NO_KVAR)
    elif device.kind == "vsource":
        for kind in KINDS:
            # The engine takes the shape off, and then complains that it knows none of this name.
            with contextlib.suppress(DSSException):
                assign(element, **{kind: "none"})


def _set_device(element: Any, device: Device, set_point: complex, on_clock: bool) -> None:
    if device.kind == "vsource":
        assign(element, pu=set_point.real)
    elif device.kind == "pvsystem":
        assign(element, irradiance=set_point.real / (number_of(element, "pmpp") or 1))
    elif device.kind == "generator":
        # Setting its power would also reset the reactive range in which it holds its voltage.
        kept = {name: number_of(element, name) for name in ("maxkvar", "minkvar")}
        assign(element, kw=set_point.real, kvar=set_point.imag, **kept)
    elif device.kind == "storage":
        # Its set points have taken account of its energy, so it must never run full or empty here.
        assign(element, kwhrated=1e12, **{"%stored": 50}, kw=-set_point.real)
        # Its own run has told its reactive power too, which a user's profile never does.
        if on_clock:
            assign(element, **{"%pminnovars": 0, "%pminkvarmax": 0}, kvar=-set_point.imag)


def _move_to_stiff_bus(engine: Any, devices: list[Device]) -> None:
    phases = max(3, *(device.phases for device in devices))
    frequency = engine.ActiveCircuit.Solution.Frequency
    engine.Text.Command = (
        f"new vsource.{STIFF_BUS} bus1={STIFF_BUS} phases={phases} basekv=1 frequency={frequency} "
        "r1=0 x1=1e-12 r0=0 x0=1e-12"
    )
    for device in devices:
        if device.kind in ("load", *PLANTS) and not device.needs_network:
            element = activated(engine, device.name)
            model = FIXED_REACTIVE.get((device.kind, round(number_of(element, "model"))), 1)
            limits = {"vminpu": 1e-6, "vmaxpu": 1e6} | ({"vlowpu": 1e-7} if device.kind == "load" else {})
            assign(element, bus1=STIFF_BUS, model=model, **limits)
