"""Reading a built circuit out of the engine. This runs in its process."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from netsim.opendss.context import DEFAULT_AMPS, HAIR, activated, items_of, names_of, number_of, text_of
from netsim.opendss.growth import FIXED_REACTIVE, fold_growth
from netsim.opendss.survey import EARTH, Branch, Device, End, Survey

SLOW_CONTROLS = ("regcontrol", "capcontrol")
PROTECTION = ("fuse", "relay", "recloser")
RATED_BY_NAME = re.compile(r"(?:new|edit) \W?((?:reactor|capacitor)\.[^=]*?)[\])\"'}]?(?= \S+=).* normamps=")


def surveyed(engine: Any, lines: Sequence[str]) -> Survey:
    """It leaves the engine with its switches thrown, its protection off, its loads grown and its bases replaced."""
    circuit = engine.ActiveCircuit
    fold_growth(engine)
    _fix_switches(engine)
    engine.Text.Command = "makebuslist"
    has_list = any(line.startswith("set voltagebases=") for line in lines)
    declared = {}
    if has_list or any(line.startswith("setkvbase") for line in lines):
        declared = {bus.Name: 1000 * bus.kVBase for bus in circuit.ActiveBus}
    listed = [1000 * kv / math.sqrt(3) for kv in circuit.Settings.VoltageBases] if has_list else []
    engine.Text.Command = "calcvoltagebases"  # which solves with no load
    idle = np.nan_to_num(circuit.YNodeVarray.view(complex))
    nodes = [(bus, int(number)) for bus, _, number in (name.rpartition(".") for name in node_names(engine))]
    engine.YMatrix.BuildYMatrixD(2, False)
    rated = {match[1].lower() for line in lines if (match := RATED_BY_NAME.match(line))}
    branches, devices = list(_branches(engine, nodes, rated)), list(_devices(engine, nodes))
    return Survey(nodes, np.abs(idle), declared, listed, branches, devices, circuit.Solution.Frequency, np.angle(idle))


def node_names(engine: Any) -> list[str]:
    """In the order of the engine's voltages, and spelt as its buses are."""
    spelt = {name.upper(): name for name in engine.ActiveCircuit.AllNodeNames}
    return [spelt[name.upper()] for name in engine.ActiveCircuit.YNodeOrder]


def _fix_switches(engine: Any) -> None:
    """The circuit must not change its shape from one point to the next: a blown fuse would hide its overload."""
    from dss import DSSException

    for name in (name for kind in PROTECTION for name in names_of(engine, kind)):
        activated(engine, name).Enabled = False
    if switches := names_of(engine, "swtcontrol"):
        waiting = [name for kind in SLOW_CONTROLS for name in names_of(engine, kind)]
        for name in waiting:
            activated(engine, name).Enabled = False
        with contextlib.suppress(DSSException):
            engine.Text.Command = "solve"
        for name in (*waiting, *switches):
            activated(engine, name).Enabled = name in waiting


def _ends(element: Any, nodes: list[tuple[str, int]]) -> list[End]:
    numbers, count = (element.NodeRef - 1).tolist(), element.NumConductors
    ends = [tuple(numbers[start : start + count]) for start in range(0, len(numbers), count)]
    return [
        End(next((nodes[node][0] for node in end if node != EARTH), "") or element.BusNames[at].partition(".")[0], end)
        for at, end in enumerate(ends)
    ]


def _branches(engine: Any, nodes: list[tuple[str, int]], rated: set[str]) -> Iterator[Branch]:
    circuit = engine.ActiveCircuit
    kinds = (circuit.WireData, circuit.CNData, circuit.TSData)
    wire_amps = {wire.Name.lower(): _rating(wire.NormAmps) for wires in kinds for wire in wires}
    element = circuit.ActiveCktElement
    for _ in circuit.PDElements:
        name, ends = element.Name.lower(), _ends(element, nodes)
        kind, count = name.partition(".")[0], len(ends[0].nodes)
        wound = kind in ("transformer", "autotrans")
        if not wound and (len(ends) < 2 or (kind != "line" and ends[0].bus == ends[1].bus and count > 1)):
            continue
        if kind in ("capacitor", "fault") and ends[0].bus == ends[1].bus:
            continue
        closed = (True,) * count
        if any(element.IsOpen(at + 1, 0) for at in range(len(ends))):
            closed = tuple(not any(element.IsOpen(at + 1, k + 1) for at in range(len(ends))) for k in range(count))
        size = count * len(ends)
        branch = Branch(name, element.NumPhases, tuple(ends), closed, element.Yprim.view(complex).reshape(size, size).T)
        if wound:
            windings = zip(ends, *(items_of(element, each) for each in ("kvs", "kvas", "conns")), strict=True)
            ends = [End(end.bus, end.nodes, float(kv), float(kva), conn == "delta") for end, kv, kva, conn in windings]
            yield replace(branch, ends=tuple(ends))
            continue
        amps = _rating(element.NormalAmps) if kind == "line" or name in rated else math.nan
        wires = _wires(circuit, element) if kind == "line" and wire_amps else []
        yield replace(branch, amps=amps, wire_amps=tuple(wire_amps.get(wire.lower(), math.nan) for wire in wires))


def _rating(amps: float) -> float:
    return round(amps / HAIR, 6) if amps > 0 and amps != DEFAULT_AMPS else math.nan


def _wires(circuit: Any, line: Any) -> list[str]:
    """Cables too. A line that has a code or impedances has none."""
    if geometry := text_of(line, "geometry"):
        circuit.LineGeometries.Name = geometry
        return list(circuit.LineGeometries.Conductors)
    return items_of(line, "wires") if text_of(line, "spacing") else []


def _devices(engine: Any, nodes: list[tuple[str, int]]) -> Iterator[Device]:
    circuit = engine.ActiveCircuit
    element, loads = circuit.ActiveCktElement, circuit.Loads
    for load in loads:
        end = replace(_ends(element, nodes)[0], kv=load.kV, delta=load.IsDelta)
        variable, fixed = load.Status == 0, load.Status == 1
        factor = circuit.Solution.LoadMult if variable else 1.0
        shapes = tuple("" if fixed else name.lower() for name in (load.daily, load.Yearly, load.duty))
        steady = (load.Vminpu, load.Vmaxpu) if load.Model == 1 else (0.0, math.inf)
        name, kvar = f"load.{load.Name}", load.kvar * (1.0 if load.Model in FIXED_REACTIVE else factor)
        yield Device(name, element.NumPhases, end, load.kW * factor, kvar, 1.0, factor, shapes, steady)
    for kind in ("vsource", "isource", "generator", "pvsystem", "storage", "indmach012"):
        for name in names_of(engine, kind):
            element = activated(engine, name)
            shapes = tuple(text_of(element, each) for each in ("daily", "yearly", "duty"))
            device = Device(name, element.NumPhases, _ends(element, nodes)[0], shapes=shapes)
            yield _described(device, element, circuit.Solution.GenMult)


def _described(device: Device, element: Any, generation_factor: float) -> Device:
    if device.kind == "vsource":
        return replace(device, end=replace(device.end, kv=number_of(element, "basekv")), pu=number_of(element, "pu"))
    if device.kind == "isource":
        return device
    end = replace(device.end, kv=number_of(element, "kv"), delta=text_of(element, "conn") == "delta")
    if device.kind == "pvsystem":
        return replace(device, end=end, kw=number_of(element, "pmpp") * number_of(element, "irradiance"))
    if device.kind != "generator":
        return replace(device, end=end, kw=-number_of(element, "kw"))
    fixed = text_of(element, "status") == "fixed"
    factor, shapes = (1.0, ("", "", "")) if fixed else (generation_factor, device.shapes)
    kw, kvar = (factor * number_of(element, each) for each in ("kw", "kvar"))
    return replace(device, end=end, kw=kw, kvar=kvar, multiplier=factor, shapes=shapes)
