"""What "safe" and "proved" rest on in one result, in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import count
from markets.outcome import Outcome
from netsim.feeder import Feeder
from netsim.inverters import Inverter, site_inverters
from netsim.phases import ALL_PHASES
from netsim.schedule import BACKGROUND, site_phases
from validation.engines.protocol import Engine

STAY_BALANCED = (
    "A site on three phases shares its power evenly among them. The same power on one phase is not covered, and may "
    "break a limit."
)
COMMITMENTS_KEPT = (
    "Every commitment is kept: a site with a negative limit draws or exports at least that much, all through the "
    "interval. If one stands idle or is cut off, a limit may break."
)
INVERTERS_FIRST = (
    "Inverters settle before a tap or capacitor moves, as real ones do. A program that steps them together, such as "
    "pandapower's run_control, may come to rest on another tap."
)


def assumptions(engine: Engine, outcome: Outcome) -> list[str]:
    feeder = engine.feeder
    has_envelopes = outcome.envelopes is not None
    minutes = 60 * outcome.schedule.timeline.step_hours
    found = [f"The model is the real feeder, in a steady state through each {minutes:g} minutes."]
    if has_envelopes:
        found.append("Every site keeps within its limits.")
    if outcome.envelopes is not None and outcome.envelopes.committed.any(axis=None):
        found.append(COMMITMENTS_KEPT)
    found += _forecasts(feeder, has_envelopes or "hosting" in outcome.tables)
    if not engine.in_phases:
        found.append("All loads and sites are balanced over the three phases.")
    elif has_three_phase_sites(outcome):
        found.append(STAY_BALANCED)
    found += _reactive_power(feeder, outcome)
    if engine.changers:
        found.append(
            "Taps and capacitors move only as their controls or profiles say, and come to rest in each interval."
        )
    if engine.changers and any(each.volt_var or each.volt_watt for each in feeder.inverters.values()):
        found.append(INVERTERS_FIRST)
    if feeder.band_at == "customers":
        found.append("Only buses with a customer are held to the voltage band.")
    return found


def hosting_assumptions(engine: Engine, outcome: Outcome, inverter: Inverter) -> list[str]:
    """`inverter` is a new plant's."""
    found = [
        "Only one bus gets a new connection, which may run at any power up to its capacity.",
        f"A new plant is {mode}, and a new load at unity power factor."
        if (mode := _mode(inverter))
        else "It runs at unity power factor.",
    ]
    if len(_sites(outcome)):
        found.append(
            "Each participant gives all its renewable output and draws the demand that it must. Vehicles charge on "
            "arrival, heat pumps hold their temperature, and batteries and generators stand idle."
        )
    found += assumptions(engine, outcome)
    found += [STAY_BALANCED] * engine.in_phases + [INVERTERS_FIRST] * bool(engine.changers and inverter.volt_var)
    return list(dict.fromkeys(found))


def has_three_phase_sites(outcome: Outcome) -> bool:
    return bool((site_phases(_sites(outcome)) == ALL_PHASES).any())


def _sites(outcome: Outcome) -> pd.Index:
    table = outcome.schedule.p_mw if outcome.envelopes is None else outcome.envelopes.export_limit_mw
    return table.columns[table.columns.get_level_values(0) != BACKGROUND]


def _forecasts(feeder: Feeder, keeps_margins: bool) -> Iterator[str]:
    margins = feeder.margins
    if not (keeps_margins and margins):
        yield "The head voltage and the feeder's own loads and plants are exactly as given."
        return
    yield f"The forecast is right to within {margins}."
    things = {"slack_vm_pu": "the head voltage", "load_percent": "loads", "generation_percent": "plants"}
    if exact := [thing for name, thing in things.items() if not getattr(margins, name)]:
        yield f"It is exact for {' and '.join(exact)}."


def _reactive_power(feeder: Feeder, outcome: Outcome) -> Iterator[str]:
    inverters = site_inverters(feeder.inverters, _sites(outcome))
    modes = pd.Series([_mode(each) for each in inverters if each and not each.is_plain], dtype=object).value_counts()
    if len(modes):
        listed = "; ".join(f"{count(number, 'site')} {mode}" for mode, number in modes.items())
        idle = " One that does not export may be off." * any(each and each.volt_var for each in inverters)
        yield f"The inverters are set as the case says: {listed}.{idle * (outcome.envelopes is not None)}"
    if others := len(inverters) - modes.sum():
        who = "The other sites" if others < len(inverters) else "The sites"
        q_mvar = outcome.schedule.q_mvar if outcome.envelopes is None else outcome.envelopes.q_mvar
        if q_mvar is not None and np.any(q_mvar.loc[:, q_mvar.columns.get_level_values(0) != BACKGROUND]):
            yield f"{who} keep the reactive power that is stated for them, with no volt-var."
        else:
            yield f"{who} are at unity power factor, with no volt-var."


def _mode(inverter: Inverter) -> str:
    curves = [name for name, curve in (("volt-var", inverter.volt_var), ("volt-watt", inverter.volt_watt)) if curve]
    parts = [f"on {' and '.join(curves)}"] if curves else []
    if inverter.mvar_per_mw:
        way = "absorbing" if inverter.power_factor < 0 else "injecting"
        parts.append(f"at a power factor of {abs(inverter.power_factor):.3g}, {way}")
    return " and ".join(parts)
