"""A low-voltage verdict in volts, since 1 pu may be 230 V in one model and 250 V in the next."""

import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import numbers_of
from gridclear.contents.summary import Summary, VoltageLevel, is_of_worst_points
from netsim.band import LOW_VOLTAGE_KV
from validation.engines.protocol import Engine
from validation.verdict import Verdict

MOST_LEVELS_IN_A_HEADLINE = 2
NOTICEABLE_PU = 1e-3


def low_voltage_levels(engine: Engine, verdict: Verdict) -> list[VoltageLevel]:
    """Return a level for each nominal voltage that a customer sees below 1 kV, the commonest first."""
    buses = engine.feeder.net.bus.loc[engine.terminals.bus]
    base_volts = engine.terminals.base_volts.to_numpy(float)
    is_low = (buses.vn_kv.to_numpy(float) < LOW_VOLTAGE_KV) & buses.index.isin(verdict.banded)
    if not is_low.any():
        return []
    lowest, highest = verdict.extremes_pu
    in_pu = {"band_min": buses.min_vm_pu, "band_max": buses.max_vm_pu, "min": lowest, "max": highest}
    volts = pd.DataFrame({name: base_volts * np.asarray(values, float) for name, values in in_pu.items()})
    levels = volts.assign(nominal=base_volts.round(1))[is_low].dropna().groupby("nominal")
    return [
        VoltageLevel(
            nominal_volts=float(nominal),
            band_min_volts=float(level.band_min.min()),
            band_max_volts=float(level.band_max.max()),
            v_min_volts=float(level["min"].min()),
            v_max_volts=float(level["max"].max()),
        )
        for nominal, level in sorted(levels, key=lambda item: -len(item[1]))
    ]


def in_volts(summary: Summary) -> str:
    """Return a sentence for a headline."""
    said = [
        f"{level['v_min_volts']:.1f} to {level['v_max_volts']:.1f} V, in a band of "
        f"{level['band_min_volts']:.1f} to {level['band_max_volts']:.1f} V"
        for level in summary.get("low_voltage", [])[:MOST_LEVELS_IN_A_HEADLINE]
    ]
    # Other points of the envelopes, or of a region, may come nearer to the band's ends.
    has_other_points = "envelope_proof" in summary or summary["command"] == "region"
    opening = "In the schedule, low" if has_other_points else "Low"
    ending = ""
    if is_of_worst_points(summary):
        opening, ending = "At each interval's worst point, low", _further_inside(summary)
    return f" {opening} voltage runs from {', and from '.join(said)}.{ending}" if said else ""


def _further_inside(summary: Summary) -> str:
    """An interval has one worst point, though its envelopes may reach both ends of the band."""
    said = []
    for way, sign, key in (("down", -1, "v_min_pu"), ("up", 1, "v_max_pu")):
        inside, stored = summary.get("envelope_figures", {}).get(key), numbers_of(summary).get(key)
        if inside and stored and sign * (inside - stored) > NOTICEABLE_PU:
            said.append(f"{way} to {inside:.4f} pu")
    return f" Other points inside the envelopes go {' and '.join(said)}." if said else ""
