"""The keywords that set up a feeder, which `check` and `hosting` share."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from cases.checked import Checked
from cases.feeders.phase_keys import MOST_UNBALANCE_PERCENT, ZERO_SEQUENCE_CHOICES
from cases.profiles.choice import CONTROLLER_CHOICES
from cases.settings import MOST_LOADING_TOLERANCE_PERCENT, MOST_VOLTAGE_TOLERANCE_PU
from cases.tables.clock import SIDES
from gridclear.commands.options import require_choice
from netsim.band import BAND_AT_CHOICES
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.margins import MOST
from validation.engines.choice import ENGINES
from validation.engines.protocol import Engine
from validation.replay import taps_left_by

CHOICES = {
    "engine": ENGINES,
    "controllers": CONTROLLER_CHOICES,
    "stamps": SIDES,
    "band_at": BAND_AT_CHOICES,
    "zero_sequence": ZERO_SEQUENCE_CHOICES,
}
MARGINS = {"slack_margin": "slack_vm_pu", "load_margin": "load_percent", "generation_margin": "generation_percent"}
HIGHEST = {
    "v_min": 2.0,
    "v_max": 2.0,
    "v_min_volts": math.inf,
    "v_max_volts": math.inf,
    "max_unbalance": MOST_UNBALANCE_PERCENT,
    "v_slack": 2.0,
    **{keyword: MOST[name] for keyword, name in MARGINS.items()},
    "v_tolerance": MOST_VOLTAGE_TOLERANCE_PU,
    "loading_tolerance": MOST_LOADING_TOLERANCE_PERCENT,
}
# The key under a case's [feeder] that each keyword stands for.
KEYS = {
    "profiles": "profiles",
    "controllers": "controllers",
    "v_min": "v_min_pu",
    "v_max": "v_max_pu",
    "v_slack": "slack_vm_pu",
    "ratings": "ratings",
    "v_tolerance": "voltage_tolerance_pu",
    "loading_tolerance": "loading_tolerance_percent",
    "v_min_volts": "v_min_volts",
    "v_max_volts": "v_max_volts",
    "balanced": "balanced",
    "zero_sequence": "zero_sequence",
    "max_unbalance": "max_unbalance_percent",
    "allow_root": "allow_root",
    "band_at": "band_at",
}


class FeederOptions:
    """This is made of a command's `locals()`, and raises `InputError` for a value that will not do."""

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        keywords = {**keywords, "balanced": bool(keywords["balanced"]) or None}
        given = {name: value for name, value in keywords.items() if value is not None}
        for name, choices in CHOICES.items():
            if name in given:
                require_choice(name, given[name], choices)
        _require_between("load_scale", keywords["load_scale"], 0, math.inf)
        for name, most in HIGHEST.items():
            if name in given:
                _require_between(name, given[name], 0, most)
        if 0 in (given.get(name) for name in ("v_min_volts", "v_max_volts", "max_unbalance")):
            raise InputError("v_min_volts, v_max_volts and max_unbalance must be above 0")
        self.keys = {key: given[name] for name, key in KEYS.items() if name in given}
        self.load_scale = float(given["load_scale"])
        self._margins = {margin: float(given[name]) for name, margin in MARGINS.items() if name in given}

    def applied(self, feeder: Feeder, earlier: Checked | None = None) -> Feeder:
        """Return the feeder with its loads scaled, its margins, and its taps as any `earlier` intervals leave them."""
        feeder = replace(feeder, load_scale=feeder.load_scale * self.load_scale).with_margins(**self._margins)
        return feeder.starting_from(taps_left_by(self.applied(earlier.feeder), earlier.schedule)) if earlier else feeder

    def notes(self, engine: Engine) -> tuple[str, ...]:
        net = engine.feeder.net
        if self.load_scale != 1 and net.load.empty and (not engine.in_phases or net.asymmetric_load.empty):
            return (
                "The load scale has no effect: the feeder has no loads of its own, and a schedule is never scaled.",
            )
        return ()


def _require_between(option: str, value: Any, least: float, most: float) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most):
        span = f"from {least:g} to {most:g}" if math.isfinite(most) else f"of {least:g} or more"
        raise InputError(f"{option} is {value!r}, but must be a number {span}")
