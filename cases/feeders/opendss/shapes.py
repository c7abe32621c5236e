"""A model's load shapes as the profiles of its elements."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cases import size_limits
from cases.profiles.choice import CAVEATS
from cases.profiles.terms import Term, checked_profiles
from netsim.errors import InputError
from netsim.opendss.circuit import Shape
from netsim.opendss.outline import TABLES
from netsim.opendss.process import Remote
from netsim.opendss.survey import Device, Survey
from netsim.profiles import Profiles

KINDS = ("daily", "yearly", "duty")


def own_profiles(circuit: Remote, survey: Survey, net: Any, kind: str | None, source: str) -> Profiles | str | None:
    """Indexed by the time since midnight of 1 January. If they are unusable, the reason."""
    kind = kind or _usual_kind(survey)
    followed = {
        each.name: name for each in survey.devices if (name := each.shapes[KINDS.index(kind)] or each.shapes[0])
    }
    if not followed:
        return None
    try:
        shapes: dict[str, Shape] = circuit.call("shapes", list(dict.fromkeys(followed.values())))
        if circuit.call("has_temperature_shapes"):
            raise InputError("its solar plants follow temperature shapes, which are not applied; remove those")
        step, count = _intervals(shapes)
        columns = {
            (name, part): _sampled(shape, values, step, count)
            for name, shape in shapes.items()
            for part, values in (("p", shape.active), ("q", shape.reactive))
            if values is not None
        }
        if storage := survey.of_kind("storage"):
            drawn = circuit.call("storage_kw", kind.replace("duty", "dutycycle"), step, count)
            columns |= {(each.name, "drawn"): values for each, values in zip(storage, drawn.T, strict=True)}
        terms = list(_terms(survey, net, followed, shapes, {key: at for at, key in enumerate(columns)}))
        times = pd.to_timedelta(step * np.arange(count), unit="s")
        table = pd.DataFrame(np.column_stack(list(columns.values())), times)
        table.attrs[CAVEATS] = list(_left_out(survey, followed, kind))
        return checked_profiles(net, table, terms, source)
    except InputError as error:
        return str(error) if error.faults else f"{source}: its {kind} shapes cannot be used as profiles: {error}"


def _usual_kind(survey: Survey) -> str:
    """OpenDSS copies a daily shape to where there is no yearly one."""
    if any(device.shapes[1] not in ("", device.shapes[0]) for device in survey.devices):
        return "yearly"
    return "daily" if any(device.shapes[0] for device in survey.devices) else "duty"


def _left_out(survey: Survey, followed: dict[str, str], kind: str) -> Iterator[str]:
    """OpenDSS follows one kind of shape at a time."""
    if steady := [each for each in survey.devices if any(each.shapes) and each.name not in followed]:
        other = next(name for name, shape in zip(KINDS, steady[0].shapes, strict=True) if shape)
        more = f", and {len(steady) - 1:,} more likewise" if len(steady) > 1 else ""
        yield (
            f"The model's {kind} shapes are followed. {steady[0].name} has none, so it stays constant and its {other} "
            f"shape is left out{more}. Give that shape as {kind}=, or choose with Set Mode={other} in the script."
        )


def _intervals(shapes: dict[str, Shape]) -> tuple[int, int]:
    """The longest step in seconds that hides no point of any shape, and how many the longest shape lasts."""
    seconds = [np.round(shape.seconds[:1] if shape.regular else shape.seconds) for shape in shapes.values()]
    step = math.gcd(*np.concatenate(seconds).astype(int).tolist())
    if step == 0 or any(shape.regular and shape.seconds[0] < 0.5 for shape in shapes.values()):
        raise InputError("their step is under a second")
    spans = [
        round(each.seconds[0]) * len(each.seconds) if each.regular else each.seconds[-1] for each in shapes.values()
    ]
    count = round(max(spans) / step)
    size_limits.require_at_most(count, size_limits.MOST_INTERVALS, "intervals", "together")
    size_limits.require_at_most(count * len(shapes), size_limits.MOST_CELLS, "values", "together")
    return step, count


def _sampled(shape: Shape, values: np.ndarray, step: int, count: int) -> np.ndarray:
    """A shorter shape repeats, as in OpenDSS."""
    starts = step * np.arange(count)
    if shape.regular:
        return values[starts // round(shape.seconds[0]) % len(values)]
    return np.interp(starts % max(round(shape.seconds[-1]), 1) + step, shape.seconds, values)


def _terms(
    survey: Survey, net: Any, followed: dict[str, str], shapes: dict[str, Shape], column: dict[tuple[str, str], int]
) -> Iterator[Term]:
    counted = Counter[str]()
    for device in survey.devices:
        table, name = TABLES.get(device.kind, ""), followed.get(device.name)
        index = counted[table]
        counted[table] += 1
        if device.kind == "storage":
            yield Term(table, index, "p_mw", column[device.name, "drawn"], 1e-3, device.name)
        elif name is None:
            continue
        elif not table or (device.kind == "vsource" and shapes[name].actual):
            raise InputError(f"the shape of {device.name} is not supported")
        elif device.kind == "vsource":
            yield Term(table, index, "vm_pu", column[name, "p"], net.ext_grid.vm_pu[index], device.name)
        else:
            for variable, part, factor in _factors(device, shapes[name]):
                yield Term(table, index, variable, column[name, part], factor / 1000, device.name)


def _factors(device: Device, shape: Shape) -> Iterator[tuple[str, str, float]]:
    """To kW and kvar. With no reactive shape, the power factor stays."""
    actual = shape.actual and device.kind != "pvsystem"
    yield "p_mw", "p", 1.0 if actual else device.kw
    if device.kind == "pvsystem":
        return
    if shape.reactive is not None:
        yield "q_mvar", "q", 1.0 if actual else device.kvar
    elif actual:
        yield "q_mvar", "p", device.kvar / device.kw if device.kw and device.kind == "load" else 0.0
    else:
        yield "q_mvar", "p", device.kvar
