"""The drawing of the feeder with its schedule."""

from typing import Any

import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import number
from gridclear.contents.violations import describe, worst_by_limit
from gridclear.report.blocks import Block, Drawing, Text
from gridclear.report.charts import as_text
from gridclear.report.feeder_map import (
    LOADING_STEP_PERCENT,
    VOLTAGE_STEP_PU,
    feeder_map,
    how_drawn,
    located,
    packed,
    pointers,
    worst_of_periods,
)
from gridclear.report.sections.worst_place import schedule_only
from gridclear.report.view import View
from netsim.timeline import format_time

DRAWN_KINDS = ("overvoltage", "undervoltage", "overload")
# Beyond the usual tolerances, in half bands or ratings.
JUST_PAST = 0.01


def drawing(view: View) -> list[Block]:
    undrawn = {name: _undrawn(view, name) for name in view.regimes}
    unbalance = {name: _unbalance(view, undrawn[name]) for name in view.regimes}
    stress = {name: _stress(view, name, undrawn[name], unbalance[name]) for name in view.regimes}
    frames = worst_of_periods(view, np.max(list(stress.values()), axis=0), len(view.regimes))
    data: dict[str, Any] = feeder_map(view) | {
        "times": [format_time(time).replace("T", " ") for time in view.times[frames]],
        "regimes": [{"name": name, **_states(view, name, frames, unbalance[name])} for name in view.regimes],
        "regime": list(view.regimes).index(view.main),
        "frame": int(stress[view.main][frames].argmax()),
    }
    thinned = (
        f" It stops at the worst interval of each of {len(frames)} periods." if len(frames) < len(view.times) else ""
    )
    phases = " Each bus and branch shows its phase nearest to or furthest past a limit." if view.in_three_phases else ""
    worst = _at_worst(view, frames[data["frame"]], undrawn[view.main])
    text = f"{worst} The slider starts there.{thinned} {how_drawn(data)}{phases}{schedule_only(view)}"
    return [Text(text), Drawing(data)]


def _at_worst(view: View, interval: int, undrawn: pd.DataFrame) -> str:
    voltage, loading = (tables[view.main].iloc[interval].dropna() for tables in (view.voltages, view.loadings))
    found = []
    if len(voltage):
        low, high = (f"{number(voltage[bus], 'pu')} pu at bus {bus}" for bus in (voltage.idxmin(), voltage.idxmax()))
        found.append(f", with voltages from {low} to {high}")
    if len(loading):
        found.append(f", and {loading.idxmax()} at {number(loading.max(), '%')} % of its rating")
    whose = f" under {view.main}" if view.result.regimes else ""
    others = undrawn[undrawn.time == (time := view.times[interval])]
    besides = f" There is also {describe(worst_by_limit(others).iloc[0])}." if len(others) else ""
    return f"The most stressed interval{whose} is {format_time(time)}{''.join(found)}.{besides}"


def _undrawn(view: View, regime: str) -> pd.DataFrame:
    """The violations that the voltages and loadings of their intervals do not show."""
    found = []
    for block in view.regimes[regime].tables.stored["violations"].blocks():
        found.append(block[~block.kind.isin(DRAWN_KINDS) | block.get("before_taps", False)])
    return pd.concat(found, ignore_index=True)


def _unbalance(view: View, undrawn: pd.DataFrame) -> pd.DataFrame:
    """The violations of the limit on unbalance: the positions of `interval` and `bus`, and the `share` of the limit."""
    found = undrawn[undrawn.kind == "unbalance"]
    buses = ("bus " + view.buses.index.astype(str)).get_indexer(found.element)
    share = found.value.to_numpy(float) / found.limit.to_numpy(float)
    return pd.DataFrame({"interval": view.times.get_indexer(found.time), "bus": buses, "share": share})


def _stress(view: View, regime: str, undrawn: pd.DataFrame, unbalance: pd.DataFrame) -> np.ndarray:
    """For each interval, how far its worst value is past its limit, in half bands or ratings."""
    voltage = _band_shares(view, view.voltages[regime]).max(axis=1)
    worst = np.nan_to_num(np.fmax(voltage.to_numpy(), view.loadings[regime].max(axis=1).to_numpy(float) / 100))
    np.maximum.at(worst, unbalance.interval.to_numpy(), unbalance.share.to_numpy())
    # An interval with a violation of any kind comes before all that have none.
    return np.where(view.times.isin(undrawn.time), np.maximum(worst - 1, JUST_PAST), worst - 1)


def _states(view: View, regime: str, frames: np.ndarray, unbalance: pd.DataFrame) -> dict[str, Any]:
    settings = view.summary["settings"]
    voltage, loading = view.voltages[regime].to_numpy()[frames], view.loadings[regime].to_numpy(float)[frames]
    outside = np.maximum(view.buses.min_vm_pu.to_numpy() - voltage, voltage - view.buses.max_vm_pu.to_numpy())
    shown = unbalance[unbalance.interval.isin(frames)]
    outside[np.searchsorted(frames, shown.interval), shown.bus] = np.inf
    return {
        "voltage": packed(voltage / VOLTAGE_STEP_PU, outside > settings["tolerance_voltage_pu"]),
        "pointers": _pointers(view, regime, frames),
        "loading": packed(loading / LOADING_STEP_PERCENT, loading - 100 > settings["tolerance_loading_percent"]),
    }


def _pointers(view: View, regime: str, frames: np.ndarray) -> list[dict[str, Any] | None]:
    """For each frame, the label of its gravest violation, or else of what is nearest to a limit."""
    times, blocks = view.times[frames], view.regimes[regime].tables.stored["violations"].blocks()
    broken = pointers(located(view, pd.concat([block[block.time.isin(times)] for block in blocks])))
    voltage, loading = view.voltages[regime].iloc[frames], view.loadings[regime].to_numpy(float)[frames]
    shares = np.nan_to_num(np.hstack([_band_shares(view, voltage), loading / 100]), nan=-1, posinf=-1)

    def nearest(frame: int) -> dict[str, Any] | None:
        at = int(shares[frame].argmax())
        if shares[frame, at] < 0:
            return None
        if (branch := at - len(view.buses)) >= 0:
            name, value, at = view.branches.index[branch], f"{number(loading[frame, branch], '%')} %", -1
        else:
            name, value, branch = f"bus {view.buses.index[at]}", f"{number(voltage.iat[frame, at], 'pu')} pu", -1
        return {"text": f"{as_text(name)}<br>nearest a limit, {value}", "bus": at, "branch": branch, "broken": False}

    return [broken.get(time) or nearest(frame) for frame, time in enumerate(times)]


def _band_shares(view: View, voltages: pd.DataFrame) -> pd.DataFrame:
    """0 in the middle of a bus's band, and 1 at its edge."""
    low, high = view.buses.min_vm_pu, view.buses.max_vm_pu
    return (voltages - (low + high) / 2).abs() / ((high - low) / 2)
