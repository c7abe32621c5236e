"""What a network carries that the replay leaves out or simplifies, each by name."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from netsim import microgrid_connections, soft_open_points, tap_changers
from validation.tables import BRANCH_ENDS, FACTS_AND_DC, PARAMETERS, flags, in_service, named, numbers

TAP_CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal")
REFERENCE_TEMPERATURE_CELSIUS = 20

Caveat = tuple[str, pd.Index, str]


def caveats(net: Any) -> tuple[str, ...]:
    found = (caveat for find in (_left_out, _simplified, _ignored_taps, _unapplied_limits) for caveat in find(net))
    return tuple(f"{named(table, ids)}: {sentence}." for table, ids, sentence in found if len(ids))


def idle_controllers(net: Any) -> pd.Index:
    running = net[tap_changers.TABLE].controller if tap_changers.TABLE in net else []
    return in_service(net, "controller").index.difference(running)


def _left_out(net: Any) -> Iterator[Caveat]:
    yield "controller", idle_controllers(net), "controllers do not run; taps and set points stay as stored"
    known = {*PARAMETERS, *FACTS_AND_DC, "switch", "controller", soft_open_points.TABLE, microgrid_connections.TABLE}
    for table, rows in net.items():
        if table in known or table.startswith(("_", "res_")) or not isinstance(rows, pd.DataFrame):
            continue
        if {"in_service", "bus", "from_bus"} & set(rows.columns):
            yield table, in_service(net, table).index, "this kind of element is not modelled and is left out"


def _simplified(net: Any) -> Iterator[Caveat]:
    balanced = "the model is balanced, so the power is spread evenly over the phases and one phase may be worse off"
    for table in ("asymmetric_load", "asymmetric_sgen"):
        yield table, in_service(net, table).index, balanced
    loads = in_service(net, "load")
    for old in ("const_z_percent", "const_i_percent"):
        new = " and ".join(old.replace("_percent", f"_{power}_percent") for power in "pq")
        yield "load", loads.index[numbers(loads, old) > 0], f"{old} is not read, as in pandapower; set {new}"
    lines = in_service(net, "line")
    warm = np.abs(numbers(lines, "temperature_degree_celsius") - REFERENCE_TEMPERATURE_CELSIUS) > 0
    yield "line", lines.index[warm | flags(lines, "tdpf", False)], "resistance is not corrected for temperature"
    couplers = net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool)]
    for table, rows, ends in (("line", lines, BRANCH_ENDS["line"]), ("switch", couplers, ("bus", "element"))):
        start_kv, end_kv = (net.bus.vn_kv.loc[rows[end]].to_numpy(float) for end in ends)
        mismatch = "the ends have different nominal voltages, which acts as an ideal transformer"
        yield table, rows.index[~np.isclose(start_kv, end_kv)], mismatch


def _ignored_taps(net: Any) -> Iterator[Caveat]:
    for table, tap in (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap")):
        rows = in_service(net, table)
        position, neutral = numbers(rows, f"{tap}_pos"), numbers(rows, f"{tap}_neutral")
        moved = np.abs(position - np.nan_to_num(neutral)) > 0
        text = rows.reindex(columns=[f"{tap}_changer_type", f"{tap}_side"])
        sides = [end.removesuffix("_bus") for end in BRANCH_ENDS[table]]
        ideal = text[f"{tap}_changer_type"].isin(["Ideal"]).to_numpy()
        stepped = np.abs(numbers(rows, f"{tap}_step_percent")) > 0
        stepped |= ideal & (np.abs(numbers(rows, f"{tap}_step_degree")) > 0)
        tabulated = flags(rows, f"{tap}_dependency_table", False)
        settings = {
            f"{tap}_changer_type": text[f"{tap}_changer_type"].isin(TAP_CHANGER_TYPES).to_numpy() | tabulated,
            f"{tap}_side": text[f"{tap}_side"].isin(sides).to_numpy(),
            f"{tap}_neutral": np.isfinite(neutral) | tabulated,
            f"{tap}_step_percent": stepped | tabulated,
        }
        for column, usable in settings.items():
            sentence = f"{tap}_pos is ignored, as in pandapower, because {column} is empty or not usable"
            yield table, rows.index[moved & ~usable], sentence
            moved &= usable


def _unapplied_limits(net: Any) -> Iterator[Caveat]:
    for table in BRANCH_ENDS:
        rows = in_service(net, table)
        derated = numbers(rows, "max_loading_percent") < 100
        yield table, rows.index[derated], "max_loading_percent is below 100 but is not applied; the limit is 100 %"
    windings = in_service(net, "trafo3w")
    yield "trafo3w", windings.index[numbers(windings, "rating_mva") > 0], "rating_mva is not applied, the nameplate is"
    closed = net.switch[net.switch.closed.astype(bool)]
    with_impedance = (closed.et == "b").to_numpy() & (numbers(closed, "z_ohm") > 0)
    rated = numbers(closed, "in_ka") > 0
    yield "switch", closed.index[rated & ~with_impedance], "the rated current in_ka is not checked"
    generators = in_service(net, "gen")
    bounded = _has_any(generators, "min_q_mvar", "max_q_mvar") | flags(generators, "reactive_capability_curve", False)
    yield "gen", generators.index[bounded], "reactive limits are not applied; the voltage set point is always held"
    grids = in_service(net, "ext_grid")
    bounded = _has_any(grids, "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
    yield "ext_grid", grids.index[bounded], "its limits on active and reactive power are not checked"


def _has_any(rows: pd.DataFrame, *columns: str) -> np.ndarray:
    return np.isfinite(np.column_stack([numbers(rows, column) for column in columns])).any(axis=1)
