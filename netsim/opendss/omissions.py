"""What a built circuit holds that a verdict leaves out, each by name. This runs in the engine's process.

The reader names what it does not pass on. Here are the things that show only once the engine has built the circuit.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from netsim.opendss.circuit import CompiledModel
from netsim.opendss.context import (
    CONTROLS,
    DEFAULT_EMERGENCY_AMPS,
    DEFAULT_NORMAL_AMPS,
    DISPATCHERS,
    EVENT_CONTROLS,
    SLOW_CONTROLS,
    TIMED_CONTROLS,
    activated,
    activated_object,
    flag_of,
    names_of,
    number_of,
    text_of,
)
from netsim.opendss.survey import Branch, ModelOmissions
from netsim.wording import some

ELEMENT = re.compile(r"""(?:new|edit) [\[("'{]?(\w+\.[^=]*?)[\])"'}]?(?= \S+=)""")
RATING = re.compile(
    r""" (normamps|emergamps|normhkva|emerghkva)=[\[("'{]?\s*(\d*\.?\d+(?:[eE][-+]?\d+)?(?![\w.]| \d))?"""
)
GENERATOR_LIMIT = re.compile(" (?:kva|mva|minkvar|maxkvar)=")
# The engine prints a property to this many parts of its value.
PRINTED = 1e-4
# A transformer's normal rating is this many times its nameplate, unless the model says otherwise.
USUAL_OVERLOAD = 1.1


def omissions_of(
    circuit: CompiledModel, lines: Sequence[str], branches: list[Branch], control_mode: int, on_clock: bool
) -> ModelOmissions:
    engine = circuit.engine
    controls = names_of(engine, *CONTROLS)
    always = [*_unused_ratings(engine, lines, branches), *_exceeded_ratings(engine, lines)]
    notes = list(_above_nameplate(engine, lines, branches))
    if circuit.protection:
        always.append(f"whether {some(circuit.protection)} would trip")
    if not circuit.controls_on:
        notes += ["The model switches its controls off, so no regulator, capacitor or inverter control acts."] * bool(
            controls
        )
        controls = []
    has_delays = control_mode >= TIMED_CONTROLS
    if circuit.thrown_switches and (has_delays or _of_kind(controls, SLOW_CONTROLS)):
        always.append(f"the time before {some(circuit.thrown_switches)} acts")
    if not on_clock and has_delays and controls:
        always.append(f"the delays of {some(controls)}, which act at once in a snapshot")
    if on_clock and controls and control_mode == EVENT_CONTROLS:
        always.append(f"how far the actions of {some(controls)} would move the clock on (ControlMode=Event)")
    with_memory = _controls_with_memory(engine, controls)
    if on_clock:
        in_series, in_searches = [], list(_answering_sites(engine, controls, with_memory))
    else:
        carrying = _carrying(engine, controls)
        in_series = [f"what {some(carrying)} would carry from one interval to the next"] if carrying else []
        in_searches = []
    has_cvr_curves = any(" cvrcurve=" in line for line in lines)
    return ModelOmissions(
        tuple(always),
        tuple(in_series),
        tuple(in_searches),
        tuple(notes),
        tuple(controls),
        has_cvr_curves,
        has_memory(engine),
    )


def stated_ratings(lines: Sequence[str]) -> Iterator[tuple[str, str, float | None]]:
    """The element, property and value of each rating that a line of the script gives it. A sum has no value."""
    for line in lines:
        if ("amps=" in line or "hkva=" in line) and (element := ELEMENT.match(line)):
            for key, value in RATING.findall(line):
                yield element[1].lower(), key, float(value) if value else None


def _of_kind(names: list[str], kinds: tuple[str, ...]) -> list[str]:
    return [name for name in names if name.partition(".")[0] in kinds]


def _unused_ratings(engine: Any, lines: Sequence[str], branches: list[Branch]) -> Iterator[str]:
    """A later property, such as a line code or the windings' kVA, replaces a rating in silence."""
    judged = {branch.name for branch in branches}
    shunts = set(names_of(engine, "capacitor", "reactor", "fault")) - judged
    last = {(name, key): value for name, key, value in stated_ratings(lines)}
    unused = [
        name
        for (name, key), value in last.items()
        if name in shunts or (value and number_of(activated_object(engine, name), key) > value * (1 + PRINTED))
    ]
    if unused := list(dict.fromkeys(unused)):
        yield f"the rating stated for {some(unused)}, which OpenDSS replaces or which is that of a shunt"
    if any(line.startswith("set %normal=") for line in lines):
        lacking = [
            name for name in names_of(engine, "line") if activated(engine, name).EmergAmps == DEFAULT_EMERGENCY_AMPS
        ]
        if lacking:
            yield f"the true rating of {some(lacking)}, for which Set %Normal takes a share of OpenDSS's default"


def _exceeded_ratings(engine: Any, lines: Sequence[str]) -> Iterator[str]:
    """Ratings that the engine does not keep, and that are below what the model itself states for the same thing."""
    contradicting = []
    for _ in engine.ActiveCircuit.Lines if any(" emergamps=" in line for line in lines) else ():
        line = engine.ActiveCircuit.ActiveCktElement
        is_stated = line.EmergAmps != DEFAULT_EMERGENCY_AMPS and line.NormalAmps != DEFAULT_NORMAL_AMPS
        if is_stated and 0 < line.EmergAmps < line.NormalAmps * (1 - PRINTED):
            contradicting.append(line.Name.lower())
    if contradicting:
        yield f"the emergamps of {some(contradicting)}, which is below its normamps"
    sized = [line for line in lines if "generator." in line[:20] and GENERATOR_LIMIT.search(line)]
    generators = {element[1].lower() for line in sized if (element := ELEMENT.match(line))}
    if beyond := [name for name in names_of(engine, "generator") if name in generators and _is_beyond(engine, name)]:
        yield f"the kVA or the reactive range of {some(beyond)}, which its own power exceeds"


def _is_beyond(engine: Any, name: str) -> bool:
    generator = activated(engine, name)
    kw, kvar, kva, least, most = (number_of(generator, key) for key in ("kw", "kvar", "kva", "minkvar", "maxkvar"))
    return (
        abs(complex(kw, kvar)) > kva * (1 + PRINTED)
        or not min(least, most) - PRINTED <= kvar <= max(least, most) + PRINTED
    )


def _above_nameplate(engine: Any, lines: Sequence[str], branches: list[Branch]) -> Iterator[str]:
    if any(" normhkva=" in line for line in lines):
        shares = {
            branch.name: number_of(activated(engine, branch.name), "normhkva") / branch.ends[0].kva
            for branch in branches
            if branch.has_windings
        }
        if higher := [name for name, share in shares.items() if share > 1 and abs(share - USUAL_OVERLOAD) > PRINTED]:
            yield f"{some(higher)}: the nameplate is the limit, and not the higher normhkva that the model states."


def has_memory(engine: Any) -> bool:
    """Whether anything but the taps depends on the intervals before."""
    banks = [text_of(activated(engine, name), "type") for name in names_of(engine, "capcontrol")]
    return bool("time" in banks or names_of(engine, *DISPATCHERS) or _carrying(engine, names_of(engine, *CONTROLS)))


def _carrying(engine: Any, controls: list[str]) -> list[str]:
    fuelled = [name for name in names_of(engine, "generator") if flag_of(activated(engine, name), "usefuel")]
    return [*names_of(engine, "storage"), *fuelled, *_controls_with_memory(engine, controls)]


def _controls_with_memory(engine: Any, controls: list[str]) -> list[str]:
    return [name for name in controls if _has_memory(activated(engine, name), name.partition(".")[0])]


def _has_memory(control: Any, kind: str) -> bool:
    if kind == "expcontrol":
        return number_of(control, "vregtau") > 0
    if kind != "invcontrol":
        return False
    averages = text_of(control, "voltage_curvex_ref") != "rated"
    is_dynamic = "dynamic" in text_of(control, "mode") or "drc" in text_of(control, "combimode")
    is_slowed = text_of(control, "rateofchangemode") != "inactive"
    return averages or is_dynamic or is_slowed or number_of(control, "hysteresis_offset") != 0


def _answering_sites(engine: Any, controls: list[str], with_memory: list[str]) -> Iterator[str]:
    """In a search, storage and dispatched generators keep the power of the model's own run."""
    impedances = [name for name in names_of(engine, "storage") if number_of(activated(engine, name), "model") != 1]
    if answering := [*_of_kind(controls, DISPATCHERS), *with_memory, *impedances]:
        yield f"how {some(answering)} would answer other powers of the sites than the schedule's"
