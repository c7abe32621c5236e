"""Power flows on one circuit, point after point. This runs in the engine's process."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netsim.opendss.context import (
    CONTROLS_NEVER_REST,
    INVERTER_CONTROLS,
    SLOW_CONTROLS,
    TIMED_CONTROLS,
    activated,
    assign,
    names_of,
)
from netsim.opendss.omissions import has_memory
from netsim.opendss.own_power import NO_GROWTH, Moments, Running, Setup
from netsim.opendss.ports import Port
from netsim.opendss.regulation import Tap, changers_of
from netsim.opendss.survey import EARTH
from netsim.opendss.surveying import node_names
from validation.circuit.settling import Response
from validation.engines.opendss.inverters import Following, SiteInverters
from validation.engines.opendss.primitives import SUPPLIERS, DeviceLaws, Primitive, laws_of, primitives_of
from validation.engines.opendss.watched import Control, controls_of

SITE = f"phases=1 conn=wye model=1 status=fixed growth={NO_GROWTH} kw=0 kvar=0 vminpu=1e-3 vlowpu=1e-4 vmaxpu=1e3"


@dataclass(frozen=True, eq=False)
class Request:
    """By points: the state of the model's own devices, the power at each port, and where the taps start.

    The inverters that are `following` their curves add to that power.
    """

    moments: Moments
    ports: list[Port]
    injected_kva: np.ndarray
    taps: np.ndarray
    controls: str
    following: Following | None = None


class Flows(NamedTuple):
    """By points. `volts` ends with the earth. `tapped_amps` are the currents of transformers whose taps can move."""

    resolved: np.ndarray
    hunting: np.ndarray
    volts: np.ndarray
    tapped_amps: np.ndarray
    supplied_kva: np.ndarray
    delivered_kva: np.ndarray
    taps: np.ndarray


class Regulation(NamedTuple):
    """The `names` of the changers, their `positions` at the start, the transformers among them, and their `controls`.

    Those `lag` if they keep to their delays, and so need not come to rest within an interval.
    """

    names: list[str]
    positions: np.ndarray
    tapped: list[str]
    controls: list[Control]
    lag: bool


class Session(Running):
    """One that is `in_series` on the model's clock goes through time once, as OpenDSS's own run does.

    `nodes` are those of the model's survey, in whose order voltages are given.
    """

    def __init__(self, setup: Setup, nodes: list[tuple[str, int]], in_series: bool) -> None:
        super().__init__(setup)
        engine = self.engine
        self._circuit, self._nodes = engine.ActiveCircuit, nodes
        self._in_time = in_series and setup.clock is not None
        self._has_memory = self._in_time and has_memory(engine)
        if in_series and names_of(engine, *INVERTER_CONTROLS):
            # They stop at tolerances of their own, so the power flow's rounding may decide on one more round.
            self.solution.Tolerance /= 10
        if not self._in_time:
            self.act_at_once()
            for name in names_of(engine, "expcontrol"):
                # Its set point would drift from one point to the next, though they have nothing to do with each other.
                assign(activated(engine, name), vregtau=0)
        self._slow = names_of(engine, *SLOW_CONTROLS) if self.controls_on else []
        self._changers = changers_of(engine) if self.controls_on else []
        self._tapped = list(dict.fromkeys(each.element for each in self._changers if isinstance(each, Tap)))
        self._tapped_size = sum(len(activated(engine, name).NodeRef) for name in self._tapped)
        self._taps = self._read_taps()
        self._holding = self._was_hunting = False
        self._sources = [device.name for device in self.devices if device.kind == "vsource"]
        self._ports: dict[Port, int] = {}
        self._order: np.ndarray | None = None
        self._responses: dict[object, Response] = {}

    def regulation(self, first: Moments) -> Regulation:
        """Return how the controls stand before the `first` interval."""
        if self._has_memory and self._changers:
            self.impose(first.set_points[0])
            self.run_through(self.moments_left_out(first.seconds[0]))
            self._taps = self._read_taps()
        elements = [each.element for each in self._changers]
        names = [
            f"{each.element} winding {each.winding}"
            if isinstance(each, Tap) and elements.count(each.element) > 1
            else each.element
            for each in self._changers
        ]
        controls = controls_of(self.engine, self._changers) if self._changers else []
        return Regulation(names, self._taps, self._tapped, controls, self.solution.ControlMode >= TIMED_CONTROLS)

    def solve(self, request: Request) -> Flows:
        count, numbers = len(request.taps), self._connect(request.ports)
        self._hold(request.controls == "hold")
        flows = Flows(
            np.zeros(count, bool),
            np.zeros(count, bool),
            np.zeros((count, len(self._nodes) + 1), complex),
            np.zeros((count, self._tapped_size), complex),
            np.zeros((count, len(self._sources)), complex),
            np.zeros((count, len(numbers)), complex),
            request.taps.astype(float),
        )
        moments, idle = request.moments, np.zeros(len(numbers), complex)
        before = idle
        inverters = self._inverters(request, numbers)
        for point, drawn in enumerate(-request.injected_kva):
            self.impose(moments.set_points[point])
            start = flows.taps[point - 1] if request.controls == "follow" and point else request.taps[point]
            if self._has_memory and len(left_out := self.moments_left_out(moments.seconds[point])):
                self.loads.set(numbers, before := idle)
                self.run_through(left_out)
                start = self._taps = self._read_taps()
            self.loads.set(numbers[changed := drawn != before], drawn[changed])
            before = drawn
            if inverters:
                inverters.begin(point, drawn)
            settled = self._settle(start, moments.seconds[point], moments.step, inverters)
            flows.resolved[point], flows.hunting[point] = settled
            flows.taps[point] = self._taps
            if flows.resolved[point]:
                self._record(flows, point, numbers)
            if inverters:
                before = inverters.drawn_kva
                flows.delivered_kva[point] -= drawn - before
        self.loads.set(numbers, idle)
        return flows

    def moved_taps(self, request: Request) -> Flows:
        """The voltages would take most of the time to send."""
        return self.solve(request)._replace(volts=np.zeros(0))

    def laws(self) -> DeviceLaws:
        return laws_of(self.engine, self.devices, self.controls_on)

    def unloaded(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """For one point: the volts, and the kVA that each plant or storage draws. The engine stays at its taps."""
        flows = self.solve(request)
        drawn = [self._drawn_kva(each.name) if each.kind in SUPPLIERS else 0j for each in self.devices]
        return flows.volts[0, :-1] if flows.resolved[0] else flows.volts[0, :-1] * np.nan, np.array(drawn)

    def fixed_primitives(self) -> list[Primitive]:
        moving = {each.element for each in self._changers}
        return [
            primitive
            for primitive in primitives_of(self.engine, self._node_order(), None)
            if primitive.name not in moving
        ]

    def moving_primitives(self) -> tuple[list[Primitive], list[Primitive]]:
        """Return those of all that controls move, and those of the transformers among them."""
        moving = list(
            primitives_of(self.engine, self._node_order(), dict.fromkeys(each.element for each in self._changers))
        )
        return moving, [primitive for primitive in moving if primitive.name in self._tapped]

    def _inverters(self, request: Request, numbers: np.ndarray) -> SiteInverters | None:
        if not request.following:
            return None
        nodes, backs = np.array([port[:2] for port in request.ports]).T

        def port_volts() -> np.ndarray:
            volts = np.append(self._circuit.YNodeVarray.view(complex)[self._node_order()], 0)
            return volts[nodes] - volts[backs]

        return SiteInverters(self, request.following, numbers, port_volts, self._responses)

    def _drawn_kva(self, name: str) -> complex:
        return complex(activated(self.engine, name).Powers.view(complex).sum())

    def _node_order(self) -> np.ndarray:
        if self._order is None:
            at = {name: position for position, name in enumerate(node_names(self.engine))}
            self._order = np.array([at[f"{bus}.{number}"] for bus, number in self._nodes])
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
        flows.delivered_kva[point] = self.loads.drawn_kva(numbers)
        flows.delivered_kva[point] *= -1
        # The engine's test of convergence lets a NaN pass.
        flows.resolved[point] = np.isfinite(flows.volts[point].sum() + flows.supplied_kva[point].sum())
        if not flows.resolved[point]:
            self.start_afresh()

    def _settle(
        self, start: np.ndarray, seconds: float, step: float, inverters: SiteInverters | None
    ) -> tuple[bool, bool]:
        """Whether it is resolved, and whether the controls hunt. A failure may be the last point's doing, so it is
        tried again, unless that would charge storage twice for one interval."""
        from dss import DSSException

        for retry in (False,) if self._has_memory else (False, True):
            if not self._in_time and self._was_hunting:
                self._empty_queue()
            self._move_taps(start)
            if retry:
                self._stiffen_loads()
            try:
                self.solve_at(seconds, step, inverters.run_controls if inverters else None)
                hunting = bool(inverters and inverters.controls_hunt)
                resolved = bool(self.solution.Converged) and not hunting and (not inverters or inverters.settle())
            except DSSException as error:
                resolved, hunting = False, error.args[0] == CONTROLS_NEVER_REST
            self._was_hunting = hunting
            if self._changers and not self._holding:
                self._taps = self._read_taps()
            if resolved:
                return True, False
            self.start_afresh()
            if hunting:
                return False, True
        self._move_taps(start)
        return False, False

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
        if holding:
            self._empty_queue()
        if self._slow and holding != self._holding:
            for name in self._slow:
                activated(self.engine, name).Enabled = not holding
            self._rewired()
        self._holding = holding

    def _empty_queue(self) -> None:
        """A solve that ran out of control iterations leaves actions waiting, which would move a tap that is held."""
        queue = self._circuit.CtrlQueue
        if waiting := queue.QueueSize:
            for _ in range(waiting):
                self.solution.DoControlActions()
            self._taps = self._read_taps()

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
                bus, node = self._nodes[port.node]
                back = 0 if port.back == EARTH else self._nodes[port.back][1]
                self._circuit.ActiveCktElement.BusNames = [f"{bus}.{node}.{back}"]
                self._ports[port] = self._circuit.Loads.Count
            self._rewired()
        return np.array([self._ports[port] for port in ports], int)
