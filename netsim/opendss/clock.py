"""The engine's own time: which mode and step show all that a model does in time.

gridclear never works out what a shape means. It sets the mode and the clock, and the engine applies the shapes,
multipliers, dispatch and storage. This runs in the engine's process.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from netsim.errors import InputError
from netsim.opendss.context import (
    activated,
    activated_object,
    items_of,
    names_of,
    number_of,
    option,
    text_of,
)
from netsim.profiles import Clock
from netsim.wording import some

HOUR, DAY, YEAR = 3600, 86400, 365 * 86400
KINDS = ("daily", "yearly", "duty")
MODE_OF_KIND = {"daily": "daily", "yearly": "yearly", "duty": "dutycycle"}
SHAPED = ("load", "generator", "pvsystem", "storage", "storagecontroller", "vsource", "isource", "indmach012")
# An element with no shape of the mode's kind follows its daily one, but for these in the yearly mode.
STEADY_WITHOUT_YEARLY = ("generator", "indmach012")
# A solar plant's shape is in kW/m2. One that goes beyond this is probably in W/m2 or in percent.
MOST_IRRADIANCE = 5.0


@dataclass(frozen=True)
class Timing:
    """A model's clock, and what the user must know when it is followed."""

    clock: Clock
    notes: tuple[str, ...]
    not_judged: tuple[str, ...]


@dataclass(frozen=True)
class _Study:
    """The run through time that a script asks for. `step` is in seconds. What it does not give is zero."""

    kind: str | None = None
    is_general: bool = False
    step: int = 0
    number: int = 0


@dataclass(frozen=True)
class _Shape:
    """`step` is the longest in seconds that meets each of its points, and `span` the time after which it repeats."""

    name: str
    step: int
    span: int
    has_hours: bool

    @property
    def is_a_day(self) -> bool:
        """Hours 0 to 23 fall short of a day, and 25 hourly values hold both midnights, but each is meant as one."""
        has_both_midnights = not self.has_hours and self.step <= HOUR and self.span == DAY + self.step
        return DAY / 2 < self.span <= DAY or has_both_midnights


def timing_of(engine: Any, lines: Sequence[str], has_memory: bool) -> Timing | None:
    """None if nothing in the model follows the time. With `has_memory`, something depends on earlier intervals."""
    study = _study_of(engine, lines)
    given = _shapes_given(
        engine,
        has_yearly=study.kind == "yearly" or any("yearly=" in line and not line.startswith("set ") for line in lines),
    )
    is_chosen = study.kind is not None
    kind = study.kind or _usual_kind(given)
    followed = {element: name for element, names in given.items() if (name := _followed(element, names, kind))}
    dispatched = dict(_dispatch_shapes(engine, kind))
    # The engine's built-in load level is no shape of the model's, unless the script runs through time.
    names = [name for name in dispatched.values() if is_chosen or followed or name != "loadshape.default"]
    names = list(dict.fromkeys([*followed.values(), *names, *_signals(engine, kind)]))
    triggers = dict(_triggers(engine))
    switches_by_time = any(not name.endswith(" charging") for name in triggers)
    if not (names or switches_by_time or (has_memory and is_chosen)):
        return None
    shapes = [_shape(engine, name) for name in names]
    days = [shape for shape in shapes if shape.is_a_day and kind != "duty"]
    others = [shape for shape in shapes if shape not in days]
    spans = [shape.span for shape in others] + [DAY] * bool(days or not shapes)
    step = math.gcd(*(shape.step for shape in shapes), DAY if days else 0) or study.step or HOUR
    # The script's own step and length tell nothing new of a model that only follows shapes which end together.
    if study.step and has_memory:
        step = math.gcd(step, study.step)
    meets_anew = math.lcm(*spans) > max(spans) and max(spans) < YEAR
    run = max(*spans, study.number * (study.step or HOUR) * (has_memory or meets_anew))
    clock = Clock(
        mode="time" if study.is_general else MODE_OF_KIND[kind],
        step_seconds=step,
        span_seconds=max(spans),
        run_seconds=run,
        interpolates=bool(triggers) or any(shape.has_hours for shape in shapes),
        restarts_daily=bool(days) and all(DAY % shape.span == 0 for shape in others),
        uneven_days=tuple(shape.name for shape in days if shape.span != DAY),
        followers=tuple(dict.fromkeys(name.removesuffix(" temperature") for name in (*followed, *dispatched))),
        triggers=tuple((name.partition(" ")[0], second) for name, seconds in triggers.items() for second in seconds),
    )
    notes = [*_drifting(others), *_oversized_irradiance(engine, followed)]
    if meets_anew and run < math.lcm(*spans):
        notes.append(
            f"The shapes differ in length, so they meet in new ways for {math.lcm(*spans) / HOUR:g} h. With no "
            f"schedule, the first {run / HOUR:g} h are judged; Set Number= in the script makes that longer."
        )
    unused = [element for element, names in given.items() if set(names) - {"", followed.get(element)}]
    if steady := [element for element in unused if element not in followed]:
        notes.append(
            f"The model's {kind} shapes are followed. {some(steady)}: with none of that kind, it stays constant. Give "
            f"its shape as {kind}=, or choose another kind with Set Mode= in the script."
        )
    # Where the script chooses the mode, the other shapes are for other studies.
    left_out = (
        [f"the shapes of {some(unused)} that the {kind} mode does not follow"] if unused and not is_chosen else []
    )
    return Timing(clock, tuple(notes), tuple(left_out))


def _study_of(engine: Any, lines: Sequence[str]) -> _Study:
    """Setting a mode puts the step and the number back to their defaults, so only later lines count."""
    modes = [at for at, line in enumerate(lines) if line.startswith("set mode=") and line != "set mode=snapshot"]
    if not modes:
        return _Study()
    mode = lines[modes[-1]].removeprefix("set mode=")
    kind = option(engine, "loadshapeclass") if mode == "time" else mode.removesuffix("cycle")
    later = itertools.takewhile(lambda line: not line.startswith("set mode="), lines[modes[-1] + 1 :])
    settings = [line for line in later if line.startswith(("set stepsize=", "set h=", "set number="))]
    for line in settings:
        engine.Text.Command = line
    solution = engine.ActiveCircuit.Solution
    has_number = [line.startswith("set number=") for line in settings]
    return _Study(
        kind=kind if kind in KINDS else None,
        is_general=mode == "time" and kind in KINDS,
        step=0 if all(has_number) else max(round(solution.StepSize), 0),
        number=solution.Number if any(has_number) else 0,
    )


def _shapes_given(engine: Any, has_yearly: bool) -> dict[str, tuple[str, ...]]:
    """The full names of each element's daily, yearly and duty shape. A plant's temperature counts as an element."""
    given = {}
    for name in names_of(engine, *SHAPED):
        element = activated(engine, name)
        kind = name.partition(".")[0]
        if not (kind in ("load", "generator") and text_of(element, "status") == "fixed"):
            given[name] = tuple(_named("loadshape", text_of(element, each)) for each in KINDS)
        if kind == "pvsystem":
            given[f"{name} temperature"] = tuple(_named("tshape", text_of(element, f"t{each}")) for each in KINDS)
    # OpenDSS copies a load's first daily shape to where it has no yearly one, which says nothing of the author's wish.
    return given if has_yearly else {name: (daily, "", duty) for name, (daily, _, duty) in given.items()}


def _named(kind: str, label: str) -> str:
    return label and f"{kind}.{label}"


def _usual_kind(given: dict[str, tuple[str, ...]]) -> str:
    if any(yearly not in ("", daily) for daily, yearly, _ in given.values()):
        return "yearly"
    has_only_duty = any(duty for *_, duty in given.values()) and not any(daily for daily, *_ in given.values())
    return "duty" if has_only_duty else "daily"


def _followed(element: str, names: tuple[str, ...], kind: str) -> str:
    stays_steady = kind == "yearly" and element.startswith(STEADY_WITHOUT_YEARLY)
    return names[KINDS.index(kind)] or ("" if stays_steady else names[0])


def _dispatch_shapes(engine: Any, kind: str) -> Iterator[tuple[str, str]]:
    """Each plant that is dispatched by the price or the load level, with that curve."""
    curves = {
        "price": _named("priceshape", option(engine, "pricecurve")),
        "loadlevel": _named("loadshape", option(engine, "defaultyearly" if kind == "yearly" else "defaultdaily")),
    }
    for name in names_of(engine, "generator", "storage"):
        if curve := curves.get(_dispatch_mode(activated(engine, name), name)):
            yield name, curve


def _triggers(engine: Any) -> Iterator[tuple[str, list[int]]]:
    """Each control that acts at times of day, with those in seconds. A storage controller charges so by default."""

    def seconds(name: str, *keys: str) -> list[int]:
        hours = (number_of(activated(engine, name), key) for key in keys)
        return [round(HOUR * hour) for hour in hours if hour >= 0]

    for name in names_of(engine, "capcontrol"):
        if text_of(activated(engine, name), "type") == "time":
            yield name, seconds(name, "onsetting", "offsetting")
    for name in names_of(engine, "storagecontroller"):
        if text_of(activated(engine, name), "modedischarge") in ("time", "schedule", "follow"):
            yield name, seconds(name, "timedischargetrigger")
        if text_of(activated(engine, name), "modecharge") == "time":
            yield f"{name} charging", seconds(name, "timechargetrigger")


def _signals(engine: Any, kind: str) -> Iterator[str]:
    """The shapes that switch a capacitor, or vary how a load follows its voltage."""
    curves = [text_of(activated(engine, name), "controlsignal") for name in names_of(engine, "capcontrol")]
    if kind == "yearly":
        curves += [load.CVRcurve.lower() for load in engine.ActiveCircuit.Loads]
    yield from (f"loadshape.{curve}" for curve in curves if curve)


def _dispatch_mode(plant: Any, name: str) -> str:
    is_always_on = name.startswith("generator.") and number_of(plant, "dispvalue") <= 0
    return "" if is_always_on else text_of(plant, "dispmode")


def _shape(engine: Any, name: str) -> _Shape:
    shape = activated_object(engine, name)
    count, interval = round(number_of(shape, "npts")), number_of(shape, "interval")
    seconds = [round(HOUR * float(hour)) for hour in items_of(shape, "hour")] if interval == 0 else []
    if count == 0 or (interval == 0 and len(seconds) < count):
        raise InputError(f"{name} has no values, or no hours")
    step = math.gcd(*seconds) if seconds else round(HOUR * interval)
    if step <= 0:
        raise InputError(f"the step of {name} is under a second")
    return _Shape(name, step, max(seconds) if seconds else step * count, bool(seconds))


def _drifting(shapes: list[_Shape]) -> Iterator[str]:
    if uneven := [shape for shape in shapes if DAY % shape.span and shape.span % DAY]:
        yield (
            f"{some([shape.name for shape in uneven])}: a span such as {uneven[0].span / HOUR:g} h does not fit a day. "
            "OpenDSS repeats it from 1 January on, so on a later day it falls in other hours."
        )


def _oversized_irradiance(engine: Any, followed: dict[str, str]) -> Iterator[str]:
    shapes = engine.ActiveCircuit.LoadShapes
    of_plants = {shape: element for element, shape in followed.items() if element.startswith("pvsystem.")}
    for name, plant in of_plants.items():
        if name.startswith("loadshape."):
            shapes.Name = name.partition(".")[2]
            peak = max(shapes.Pmult) * number_of(activated(engine, plant), "irradiance")
            if peak > MOST_IRRADIANCE:
                yield (
                    f"{name} gives {plant} an irradiance of up to {peak:g} kW/m2, so it runs at its inverter's limit. "
                    "If the shape is in W/m2, divide it by 1000."
                )
