"""The engine's own time: which mode and step show all of a model's shapes, and stepping through them.

gridclear never works out what a shape means. It sets the mode and the clock, and the engine applies the shapes,
multipliers, dispatch and storage. This runs in the engine's process.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from netsim.errors import InputError
from netsim.opendss.context import (
    TIMED_CONTROLS,
    activated,
    activated_object,
    assign,
    flag_of,
    items_of,
    names_of,
    number_of,
    option,
    text_of,
)
from netsim.opendss.wording import some
from netsim.profiles import Clock

HOUR, DAY = 3600, 86400
KINDS = ("daily", "yearly", "duty")
MODE_OF_KIND = {"daily": "daily", "yearly": "yearly", "duty": "dutycycle"}
SHAPED = ("load", "generator", "pvsystem", "storage", "storagecontroller", "vsource", "isource", "indmach012")
# An element with no shape of the mode's kind follows its daily one, but for these in the yearly mode.
STEADY_WITHOUT_YEARLY = ("generator", "indmach012")
VALUES = {"loadshape": ("mult", "qmult"), "tshape": ("temp",), "priceshape": ("price",)}
# A solar plant's shape is in kW/m2. One that goes beyond this is probably in W/m2 or in percent.
MOST_IRRADIANCE = 5.0


@dataclass(frozen=True)
class Timing:
    """A model's clock, and what the user must know when it is followed."""

    clock: Clock
    notes: tuple[str, ...]
    not_judged: tuple[str, ...]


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


def timing_of(engine: Any, chosen_mode: str | None) -> Timing | None:
    """`chosen_mode` is the one that the script sets, if any. None if nothing follows a shape in that mode."""
    given = _shapes_given(engine)
    kind = option(engine, "loadshapeclass") if chosen_mode == "time" else (chosen_mode or "").removesuffix("cycle")
    mode = chosen_mode if chosen_mode == "time" and kind in KINDS else None
    is_chosen = kind in KINDS
    kind = kind if kind in KINDS else _usual_kind(given)
    followed = {element: name for element, names in given.items() if (name := _followed(element, names, kind))}
    names = dict.fromkeys([*followed.values(), *_shared_shapes(engine, kind)])
    # The engine's built-in load level is no shape of the model's, unless the script runs through time.
    if not names or (list(names) == ["loadshape.default"] and not is_chosen):
        return None
    shapes = [_shape(engine, name) for name in names]
    days = [shape for shape in shapes if shape.is_a_day and kind != "duty"]
    others = [shape for shape in shapes if shape not in days]
    clock = Clock(
        mode=mode or MODE_OF_KIND[kind],
        step_seconds=math.gcd(*(shape.step for shape in shapes), DAY if days else 0),
        span_seconds=max([shape.span for shape in others] + [DAY] * bool(days)),
        interpolates=any(shape.has_hours for shape in shapes),
        restarts_daily=bool(days) and all(DAY % shape.span == 0 for shape in others),
        uneven_days=tuple(shape.name for shape in days if shape.span != DAY),
        followers=tuple(dict.fromkeys(element.removesuffix(" temperature") for element in followed)),
    )
    notes = [*_drifting(others), *_oversized_irradiance(engine, followed)]
    unused = [element for element, names in given.items() if set(names) - {"", followed.get(element)}]
    if steady := [element for element in unused if element not in followed]:
        notes.append(
            f"The model's {kind} shapes are followed. {some(steady)}: with none of that kind, it stays constant. Give "
            f"its shape as {kind}=, or choose another kind with Set Mode= in the script."
        )
    # Where the script chooses the mode, the other shapes are for other studies.
    left_out = [f"the shapes of {some(unused)} that the {kind} mode does not follow"] if unused and not is_chosen else []
    return Timing(clock, tuple(notes), tuple(left_out))


def _shapes_given(engine: Any) -> dict[str, tuple[str, ...]]:
    """The full names of each element's daily, yearly and duty shape. A plant's temperature counts as an element."""
    given = {}
    for name in names_of(engine, *SHAPED):
        element = activated(engine, name)
        kind = name.partition(".")[0]
        if not (kind in ("load", "generator") and text_of(element, "status") == "fixed"):
            given[name] = tuple(_named("loadshape", text_of(element, each)) for each in KINDS)
        if kind == "pvsystem":
            given[f"{name} temperature"] = tuple(_named("tshape", text_of(element, f"t{each}")) for each in KINDS)
    return given


def _named(kind: str, label: str) -> str:
    return label and f"{kind}.{label}"


def _usual_kind(given: dict[str, tuple[str, ...]]) -> str:
    """OpenDSS copies a load's daily shape to where it has no yearly one, which says nothing of the author's wish."""
    if any(yearly not in ("", daily) for daily, yearly, _ in given.values()):
        return "yearly"
    has_only_duty = any(duty for *_, duty in given.values()) and not any(daily for daily, *_ in given.values())
    return "duty" if has_only_duty else "daily"


def _followed(element: str, names: tuple[str, ...], kind: str) -> str:
    stays_steady = kind == "yearly" and element.startswith(STEADY_WITHOUT_YEARLY)
    return names[KINDS.index(kind)] or ("" if stays_steady else names[0])


def _shared_shapes(engine: Any, kind: str) -> Iterator[str]:
    """Those that act on an element without being its own: prices, the load level, voltage reduction and signals."""
    plants = names_of(engine, "generator", "storage")
    modes = {_dispatch_mode(activated(engine, name), name) for name in plants}
    if "price" in modes and (curve := option(engine, "pricecurve")):
        yield f"priceshape.{curve}"
    if "loadlevel" in modes:
        yield f"loadshape.{option(engine, 'defaultyearly' if kind == 'yearly' else 'defaultdaily')}"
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


class Stepper:
    """Solves an engine, which is in the clock's mode, at given moments. A moment is seconds since 1 January."""

    def __init__(self, engine: Any, clock: Clock) -> None:
        self._clock = clock
        self._solution = engine.ActiveCircuit.Solution
        self._solution.Number = 1
        self._next: float | None = None
        # A control that waits for its delay would never act if the clock went back.
        self._restarts = clock.restarts_daily and self._solution.ControlMode < TIMED_CONTROLS
        for name in () if self._restarts else clock.uneven_days:
            _make_a_whole_day(activated_object(engine, name), name.partition(".")[0])
        # Meters cost as much as the power flow, and only a generator's fuel depends on them.
        if not any(flag_of(activated(engine, name), "usefuel") for name in names_of(engine, "generator")):
            engine.Text.Command = "set sampleenergymeters=no"

    def solve_at(self, moment: float, step: float) -> None:
        """One step of this many seconds, through which storage charges and discharges."""
        start = moment if self._clock.solves_at_start else moment - step
        if self._restarts:
            start -= DAY * (start // DAY if self._clock.solves_at_start else math.ceil(moment / DAY) - 1)
        self._solution.StepSize = step
        # In the engine's own run the clock simply goes on, and a control's delay may add to it.
        if start != self._next:
            self._solution.Hour = int(start // HOUR)
            self._solution.Seconds = start % HOUR
        self._next = start + step
        self._solution.Solve()

    def moments_before(self, moment: float, last: float | None) -> np.ndarray:
        """The clock's steps between the `last` moment and this one, or else since the shapes last began."""
        step = self._clock.step_seconds
        if last is not None:
            return np.arange(last + step, moment - step / 2, step)
        first = 0 if self._clock.solves_at_start else step
        period = DAY * math.ceil(self._clock.span_seconds / DAY)
        began = period * (max(moment - min(first, 1), 0) // period)
        return np.arange(began + first, moment - step / 2, step)


def _make_a_whole_day(shape: Any, kind: str) -> None:
    """For a daily shape beside longer ones, where the clock cannot start again each day."""
    values = {name: items for name in VALUES[kind] if (items := items_of(shape, name))}
    interval = number_of(shape, "interval")
    if interval:
        count = round(24 / interval)
        values = {name: np.resize(items, count).tolist() for name, items in values.items()}
    else:
        count = round(number_of(shape, "npts")) + 1
        values = {name: [*items, items[0]] for name, items in values.items()}
        values["hour"] = [*items_of(shape, "hour"), "24"]
    assign(shape, npts=count, **{name: " ".join(items) for name, items in values.items()})
