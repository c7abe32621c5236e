"""A simulation as a time-based mosaik simulator, written on the public interface alone."""

import math
from typing import Any

import pandas as pd

from gridclear import InputError, Result, Simulation

try:
    import mosaik_api_v3
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}; run `pip install 'gridclear[mosaik]'`", name=error.name) from None

FEEDER = "feeder"
# Each input of a participant, and the argument of a step that it fills.
INPUTS = {"wanted_mw": "schedule_mw", "wanted_battery_mw": "battery_mw", "limit_per_mwh": "bids"}


class FeederSimulator(mosaik_api_v3.Simulator):
    """`world.start` takes a `case` and the options of a `Simulation`. Time 0 is the start of the case's series.

    The model `Feeder` has a child `Participant` for each participant, and a child `Bus` for each bus. After a step,
    the columns of the observation are those of the next interval, and all other attributes those of the last.
    """

    def __init__(self) -> None:
        super().__init__({"type": "time-based", "models": {}, "extra_methods": ["until", "observation", "result"]})
        self._outputs: dict[str, dict[str, Any]] = {}
        self._has_feeder = False

    def init(self, sid: str, time_resolution: float = 1.0, **options: Any) -> Any:
        if "case" not in options:
            raise InputError(f'{sid} needs a case, as in world.start(name, case="street26")')
        self.simulation = simulation = Simulation(**options)
        times = simulation.times
        seconds = (times[1] - times[0]).total_seconds() if len(times) > 1 else 3600.0
        self._ticks = round(seconds / time_resolution)
        if not math.isclose(self._ticks * time_resolution, seconds):
            raise InputError(
                f"the case's interval of {seconds:g} s is no multiple of the world's time resolution, "
                f"{time_resolution:g} s"
            )
        self._seen = simulation.reset()
        self._names = {_participant(name): name for name in self._seen.index}
        self.meta["models"] = {
            "Feeder": {"public": True, "params": [], "attrs": ["verdict", "violation_count"]},
            "Participant": {"public": False, "params": [], "attrs": [*INPUTS, "p_mw", "bill", *self._seen.columns]},
            "Bus": {"public": False, "params": [], "attrs": ["vm_pu"]},
        }
        return self.meta

    def create(self, num: int, model: str, **parameters: Any) -> Any:
        if num != 1 or self._has_feeder:
            raise InputError("a simulator has one Feeder; start another simulator for another")
        self._has_feeder = True
        buses = self.simulation.participants.bus
        children: list[dict[str, Any]] = [{"eid": _bus(bus), "type": "Bus"} for bus in self.simulation.buses]
        children += [
            {"eid": eid, "type": "Participant", "rel": [_bus(buses[name])]} for eid, name in self._names.items()
        ]
        return [{"eid": FEEDER, "type": model, "children": children}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        """The powers that several entities send to one participant add up. With none at all, the mechanism decides."""
        given: dict[str, dict[str, Any]] = {}
        for eid, attributes in inputs.items():
            for attribute, by_source in attributes.items():
                if eid not in self._names or attribute not in INPUTS:
                    raise InputError(f"{attribute} of {eid} is no input; a participant takes {', '.join(INPUTS)}")
                if attribute == "limit_per_mwh" and len(by_source) > 1:
                    raise InputError(f"{eid} gets {len(by_source)} limit prices; connect one")
                values = pd.to_numeric(list(by_source.values()), errors="coerce")
                given.setdefault(INPUTS[attribute], {})[self._names[eid]] = values.sum()
        happened = self.simulation.step(**given)
        if not self.simulation.done:
            self._seen = self.simulation.observation
        sites = self._seen.assign(p_mw=happened.schedule_mw, bill=happened.bills)
        self._outputs = {
            FEEDER: {"verdict": happened.verdict, "violation_count": len(happened.violations)},
            **sites.rename(index=_participant).to_dict("index"),
            **{_bus(bus): {"vm_pu": vm_pu} for bus, vm_pu in happened.vm_pu.items()},
        }
        return time + self._ticks

    def get_data(self, outputs: Any) -> Any:
        for eid, attributes in outputs.items():
            if wrong := [attribute for attribute in attributes if attribute in INPUTS]:
                raise InputError(f"{wrong[0]} of {eid} is an input; what the participant did is p_mw")
        return {eid: {name: self._outputs[eid][name] for name in attributes} for eid, attributes in outputs.items()}

    def until(self) -> int:
        """Return the world's time at the end of the series."""
        return self._ticks * len(self.simulation.times)

    def observation(self) -> dict[str, dict[str, float]]:
        """Return the coming interval's observation by entity, for the `initial_data` of a time-shifted connection."""
        return dict(self._seen.rename(index=_participant).to_dict("index"))

    def result(self) -> Result:
        return self.simulation.result()


def _participant(name: str) -> str:
    return f"participant {name}"


def _bus(bus: Any) -> str:
    return f"bus {bus}"
