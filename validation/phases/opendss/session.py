"""Power flows on one circuit, point after point. This runs in the engine's process."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netsim.opendss.circuit import Circuit, set_device
from netsim.opendss.context import (
    CONTROLS_NEVER_REST,
    CONTROLS_OFF,
    STATIC_CONTROLS,
    activated,
    names_of,
    text_of,
)
from netsim.opendss.ports import Port
from netsim.opendss.regulation import Tap, changers_of
from netsim.opendss.survey import EARTH
from netsim.opendss.surveying import SLOW_CONTROLS, node_names
from validation.phases.opendss.load_access import LoadAccess
from validation.phases.opendss.stamps import SUPPLIERS, Behaviour, Stamp, behaviours_of, stamps_of
from validation.phases.opendss.watched import meters_of

# Of the change in any voltage between iterations. OpenDSS's own 1e-4 is as large as the tolerance of a violation.
TOLERANCE_PU = 1e-7
SITE = "phases=1 conn=wye model=1 status=fixed kw=0 kvar=0 vminpu=1e-3 vlowpu=1e-4 vmaxpu=1e3"


@dataclass(frozen=True, eq=False)
class Request:
    """By points. `own` has a value for each device: kVA as in `Device`, or a source's voltage in its own pu."""

    own: np.ndarray
    ports: list[Port]
    injected_kva: np.ndarray
    taps: np.ndarray
    controls: str


class Flows(NamedTuple):
    """By points. `volts` ends with the earth. `tapped_amps` are the currents of transformers whose taps can move."""

    resolved: np.ndarray
    hunting: np.ndarray
    volts: np.ndarray
    tapped_amps: np.ndarray
    supplied_kva: np.ndarray
    delivered_kva: np.ndarray
    taps: np.ndarray


class Session(Circuit):
    def __init__(self, lines: Sequence[str]) -> None:
        super().__init__(lines)
        engine, self._circuit = self.engine, self.engine.ActiveCircuit
        solution = self._solution = self._circuit.Solution
        self._controls_on = solution.ControlMode != CONTROLS_OFF
        solution.ControlMode = STATIC_CONTROLS if self._controls_on else CONTROLS_OFF
        solution.Tolerance, solution.LoadMult, solution.GenMult = TOLERANCE_PU, 1.0, 1.0
        self._slow = [name for kind in SLOW_CONTROLS for name in names_of(engine, kind)] * self._controls_on
        self._changers = changers_of(engine) if self._controls_on else []
        self._meters = meters_of(engine) if self._changers else []
        self._tapped = list(dict.fromkeys(each.element for each in self._changers if isinstance(each, Tap)))
        self._taps, self._holding = self._read_taps(), False
        self._devices, self._loads = self._survey.devices, LoadAccess(engine)
        self._is_load = np.array([device.kind == "load" for device in self._devices])
        self._load_numbers = np.array([load.idx for load in self._circuit.Loads], int)
        # What the engine holds now, which is without the multipliers that were taken out of it above.
        self._own = np.array(
            [each.pu if each.kind == "vsource" else each.kw + 1j * each.kvar for each in self._devices]
        )
        self._own = np.where([device.multiplier == 1 for device in self._devices], self._own, np.nan).astype(complex)
        self._sources = [source.name for source in self._survey.of_kind("vsource")]
        self._ports: dict[Port, int] = {}
        self._order: np.ndarray | None = None

    def regulation(self) -> tuple[list[str], np.ndarray, list[str]]:
        """The name and the present position of each changer, and the transformers among them."""
        elements = [each.element for each in self._changers]
        names = [
            f"{each.element} winding {each.winding}"
            if isinstance(each, Tap) and elements.count(each.element) > 1
            else each.element
            for each in self._changers
        ]
        return names, self._taps, self._tapped

    def caveats(self) -> list[str]:
        found = []
        kinds = (*SLOW_CONTROLS, "invcontrol", "expcontrol", "storagecontroller")
        if not self._controls_on and any(names_of(self.engine, kind) for kind in kinds):
            found.append("The model switches its controls off, so no regulator, capacitor or inverter control acts.")
        banks = [name for name in self._slow if name.startswith("capcontrol")]
        if timed := [name for name in banks if text_of(activated(self.engine, name), "type") in ("time", "follow")]:
            found.append(f"{', '.join(timed[:5])}: switching by the clock is not followed; it stays as at midnight.")
        return found

    def solve(self, request: Request) -> Flows:
        count, numbers = len(request.own), self._connect(request.ports)
        self._hold(request.controls == "hold")
        size = sum(branch.admittance.shape[0] for branch in self._survey.branches if branch.name in self._tapped)
        flows = Flows(
            np.zeros(count, bool),
            np.zeros(count, bool),
            np.zeros((count, len(self._survey.nodes) + 1), complex),
            np.zeros((count, size), complex),
            np.zeros((count, len(self._sources)), complex),
            np.zeros((count, len(numbers)), complex),
            request.taps.astype(float),
        )
        before = np.full(len(numbers), np.nan)
        for point, drawn in enumerate(-request.injected_kva):
            self._set_own(request.own[point])
            self._loads.set(numbers[changed := drawn != before], drawn[changed])
            before = drawn
            start = flows.taps[point - 1] if request.controls == "follow" and point else request.taps[point]
            flows.resolved[point], flows.hunting[point] = self._settle(start)
            flows.taps[point] = self._taps
            if flows.resolved[point]:
                self._record(flows, point, numbers)
        self._loads.set(numbers, np.zeros(len(numbers), complex))
        return flows

    def settled(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        flows = self.solve(request)
        return flows.taps, flows.hunting

    def watched(self, request: Request) -> np.ndarray:
        """Points by all that the controls measure. It is NaN where there is no power flow."""
        rows = []
        for point in range(len(request.own)):
            one = {name: getattr(request, name)[point : point + 1] for name in ("own", "injected_kva", "taps")}
            resolved = self.solve(replace(request, **one)).resolved[0]
            readings = np.concatenate([[], *(meter.read(self.engine) for meter in self._meters)])
            rows.append(np.where(resolved, readings, np.nan))
        return np.array(rows)

    def behaviours(self) -> tuple[dict[int, Behaviour], list[str]]:
        return behaviours_of(self.engine, self._devices, self._controls_on)

    def unloaded(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """For one point: the volts, and the kVA that each plant or storage draws. The engine stays at its taps."""
        flows = self.solve(request)
        drawn = [self._drawn_kva(each.name) if each.kind in SUPPLIERS else 0j for each in self._devices]
        return flows.volts[0, :-1] if flows.resolved[0] else flows.volts[0, :-1] * np.nan, np.array(drawn)

    def fixed_stamps(self) -> list[Stamp]:
        moving = {each.element for each in self._changers}
        return [stamp for stamp in stamps_of(self.engine, self._node_order(), None) if stamp.name not in moving]

    def moving_stamps(self) -> tuple[list[Stamp], list[Stamp]]:
        """Of all that controls move, and of the transformers among them."""
        moving = list(
            stamps_of(self.engine, self._node_order(), dict.fromkeys(each.element for each in self._changers))
        )
        return moving, [stamp for stamp in moving if stamp.name in self._tapped]

    def _drawn_kva(self, name: str) -> complex:
        return complex(activated(self.engine, name).Powers.view(complex).sum())

    def _node_order(self) -> np.ndarray:
        if self._order is None:
            at = {name: position for position, name in enumerate(node_names(self.engine))}
            self._order = np.array([at[f"{bus}.{number}"] for bus, number in self._survey.nodes])
        return self._order

    def _record(self, flows: Flows, point: int, numbers: np.ndarray) -> None:
        flows.volts[point, :-1] = self._circuit.YNodeVarray.view(complex)[self._node_order()]
        if self._tapped:
            amps = [activated(self.engine, name).Currents.view(complex) for name in self._tapped]
            flows.tapped_amps[point] = np.concatenate(amps)
        if len(self._sources) == 1:
            flows.supplied_kva[point] = -complex(*self._circuit.TotalPower)
        else:
            flows.supplied_kva[point] = [-self._drawn_kva(name) for name in self._sources]
        flows.delivered_kva[point] = self._loads.drawn_kva(numbers)
        flows.delivered_kva[point] *= -1
        # The engine's test of convergence lets a NaN pass.
        flows.resolved[point] = np.isfinite(flows.volts[point].sum() + flows.supplied_kva[point].sum())
        if not flows.resolved[point]:
            self._start_afresh()

    def _settle(self, start: np.ndarray) -> tuple[bool, bool]:
        """Whether it is resolved, and whether the controls hunt. A failure may be the last point's doing, so retry."""
        from dss import DSSException

        for retry in (False, True):
            self._move_taps(start)
            if retry:
                self._stiffen_loads()
            try:
                self._solution.SolveSnap()
                resolved, hunting = bool(self._solution.Converged), False
            except DSSException as error:
                resolved, hunting = False, error.args[0] == CONTROLS_NEVER_REST
            if self._changers and not self._holding:
                self._taps = self._read_taps()
            if resolved:
                return True, False
            self._start_afresh()
            if hunting:
                return False, True
        self._move_taps(start)
        return False, False

    def _start_afresh(self) -> None:
        self.engine.Text.Command = "get mode"  # any command ends the state in which the engine refuses to solve
        self.engine.YMatrix.SolutionInitialized = False

    def _stiffen_loads(self) -> None:
        """The iteration converges further out with each load's present admittance in the matrix."""
        self.engine.Text.Command = "batchedit load..* class=1"

    def _read_taps(self) -> np.ndarray:
        return np.array([each.read(self.engine) for each in self._changers], float)

    def _move_taps(self, positions: np.ndarray) -> None:
        if self._changers:
            for at in np.flatnonzero(positions != self._taps):
                self._changers[at].move(self.engine, float(positions[at]))
            self._taps = positions.astype(float)

    def _hold(self, holding: bool) -> None:
        """Inverters act within a second, so their controls go on while taps and capacitors wait."""
        if self._slow and holding != self._holding:
            for name in self._slow:
                activated(self.engine, name).Enabled = not holding
            self._rewired()
        self._holding = holding

    def _rewired(self) -> None:
        self._order = None
        self.engine.YMatrix.SolutionInitialized = False

    def _connect(self, ports: list[Port]) -> np.ndarray:
        """The number of the load at each port. No name of a bus or a participant is ever put into a command."""
        if new := [port for port in ports if port not in self._ports]:
            taken = "\n".join(self._circuit.Loads.AllNames)
            prefix = next(name for number in range(len(taken) + 1) if (name := f"site{number}_") not in taken)
            for number, port in enumerate(new):
                self.engine.Text.Command = f"new load.{prefix}{number} {SITE} kv={port.volts / 1000!r}"
                bus, node = self._survey.nodes[port.node]
                back = 0 if port.back == EARTH else self._survey.nodes[port.back][1]
                self._circuit.ActiveCktElement.BusNames = [f"{bus}.{node}.{back}"]
                self._ports[port] = self._circuit.Loads.Count
            self._rewired()
        return np.array([self._ports[port] for port in ports], int)

    def _set_own(self, values: np.ndarray) -> None:
        changed = values != self._own
        loads = changed[self._is_load]
        self._loads.set(self._load_numbers[loads], values[self._is_load][loads])
        for at in np.flatnonzero(changed & ~self._is_load):
            set_device(activated(self.engine, self._devices[at].name), self._devices[at], complex(values[at]))
        self._own = values
