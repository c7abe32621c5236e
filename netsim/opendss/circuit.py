"""A circuit in the engine, as its reader asks about it. This runs in the engine's process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from netsim.errors import InputError
from netsim.opendss.context import activated, assign, built, names_of, number_of, text_of
from netsim.opendss.survey import Device, Survey
from netsim.opendss.surveying import surveyed

LEAST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class Shape:
    """Each value is that at the end of its interval, at `seconds`. `actual` values are kW and kvar, and no factors."""

    seconds: np.ndarray
    regular: bool
    active: np.ndarray
    reactive: np.ndarray | None
    actual: bool


class Circuit:
    """`lines` must come from the reader, which alone decides what may reach the engine."""

    def __init__(self, lines: Sequence[str]) -> None:
        self.engine = built(lines)
        self._survey = surveyed(self.engine, lines)
        solution = self.engine.ActiveCircuit.Solution
        solution.MaxIterations = max(solution.MaxIterations, LEAST_ITERATIONS)
        solution.MaxControlIterations = max(solution.MaxControlIterations, LEAST_ITERATIONS)

    def __del__(self) -> None:
        # dss-python never lets go of an engine, so at least its circuit is freed.
        if hasattr(self, "engine"):
            self.engine.ClearAll()

    def survey(self) -> Survey:
        return self._survey

    def shapes(self, names: Sequence[str]) -> dict[str, Shape]:
        shape, found = self.engine.ActiveCircuit.LoadShapes, {}
        for name in names:
            shape.Name = name
            count, step, active, reactive = shape.Npts, shape.HrInterval, shape.Pmult, shape.Qmult
            hours = step * np.arange(1, count + 1) if step > 0 else shape.TimeArray
            if not 0 < count == len(active) == len(hours):
                raise InputError(f"the load shape {name} has no values, or no hours")
            given = len(reactive) == count and (count > 1 or reactive[0] != 0)
            found[name] = Shape(3600 * hours, step > 0, active, reactive if given else None, shape.UseActual)
        return found

    def has_temperature_shapes(self) -> bool:
        plants = (activated(self.engine, name) for name in names_of(self.engine, "pvsystem"))
        return any(text_of(plant, kind) for plant in plants for kind in ("tdaily", "tyearly", "tduty"))

    def storage_kw(self, mode: str, step_seconds: int, count: int) -> np.ndarray:
        """What each storage draws in the model's own run through its shapes. NaN where that has no solution."""
        from dss import DSSException

        names, solution = names_of(self.engine, "storage"), self.engine.ActiveCircuit.Solution
        self.engine.Text.Command = f"set mode={mode} stepsize={step_seconds} number=1 hour=0 sec=0"
        drawn = np.full((count, len(names)), np.nan)
        for step in range(count):
            try:
                solution.Solve()
            except DSSException:
                break
            if not solution.Converged:
                break
            drawn[step] = [activated(self.engine, name).TotalPowers[0] for name in names]
        return drawn


def set_device(element: Any, device: Device, value: complex) -> None:
    if device.kind == "vsource":
        assign(element, pu=value.real)
    elif device.kind == "pvsystem":
        assign(element, irradiance=value.real / (number_of(element, "pmpp") or 1))
    elif device.kind == "generator":
        # Setting its power would also reset the reactive range in which it holds its voltage.
        kept = {name: number_of(element, name) for name in ("maxkvar", "minkvar")}
        assign(element, kw=value.real, kvar=value.imag, **kept)
    elif device.kind == "storage":
        # Its profile has taken account of its energy, and takes the place of its own dispatch.
        assign(element, **{"dispmode": "external", "%reserve": 0, "%stored": 50, "kw": -value.real})
