"""What a network carries that the replay leaves out or simplifies, each by name."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from netsim import microgrid_connections, soft_open_points, tap_changers
from netsim.element_tables import acting_switches, words
from netsim.taps import CHANGERS, SIDES, ignored_because
from validation.circuit.tables import BRANCH_ENDS, FACTS_AND_DC, PARAMETERS, flags, in_service, named, numbers

REFERENCE_TEMPERATURE_CELSIUS = 20
SPREAD_EVENLY = "the model is balanced, so the power is spread evenly over the phases and one phase may be worse off"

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
    for table in ("asymmetric_load", "asymmetric_sgen"):
        yield table, in_service(net, table).index, SPREAD_EVENLY
    loads = in_service(net, "load")
    for old in ("const_z_percent", "const_i_percent"):
        new = " and ".join(old.replace("_percent", f"_{power}_percent") for power in "pq")
        yield "load", loads.index[numbers(loads, old) > 0], f"{old} is not read, as in pandapower; set {new}"
    lines = in_service(net, "line")
    warm = np.abs(numbers(lines, "temperature_degree_celsius") - REFERENCE_TEMPERATURE_CELSIUS) > 0
    yield "line", lines.index[warm | flags(lines, "tdpf", False)], "resistance is not corrected for temperature"
    windings = in_service(net, "trafo3w")
    elsewhere = ~np.isin(words(windings, "loss_side"), ["", *SIDES["trafo3w"]])
    yield "trafo3w", windings.index[elsewhere], "loss_side is no winding, so the iron losses are put on the hv side"
    switches = acting_switches(net)
    couplers = switches[(switches.et == "b") & switches.closed.astype(bool)]
    for table, rows, ends in (("line", lines, BRANCH_ENDS["line"]), ("switch", couplers, ("bus", "element"))):
        start_kv, end_kv = (net.bus.vn_kv.loc[rows[end]].to_numpy(float) for end in ends)
        mismatch = "the ends have different nominal voltages, which acts as an ideal transformer"
        yield table, rows.index[~np.isclose(start_kv, end_kv)], mismatch


def _ignored_taps(net: Any) -> Iterator[Caveat]:
    for table, tap in CHANGERS:
        rows = in_service(net, table)
        empty = ignored_because(rows, tap)
        for column in dict.fromkeys(empty[empty != ""]):
            sentence = f"{tap}_pos is ignored, as in pandapower, because {column} is empty or not usable"
            yield table, rows.index[empty == column], sentence
        position, ends = numbers(rows, f"{tap}_pos"), [numbers(rows, f"{tap}_{end}") for end in ("min", "max")]
        outside = ((position < np.minimum(*ends)) | (position > np.maximum(*ends))) & (empty == "")
        yield table, rows.index[outside], f"{tap}_pos is outside {tap}_min to {tap}_max, and is applied as it stands"


def _unapplied_limits(net: Any) -> Iterator[Caveat]:
    for table in BRANCH_ENDS:
        rows = in_service(net, table)
        derated = numbers(rows, "max_loading_percent") < 100
        yield table, rows.index[derated], "max_loading_percent is below 100 but is not applied; the limit is 100 %"
    windings = in_service(net, "trafo3w")
    yield "trafo3w", windings.index[numbers(windings, "rating_mva") > 0], "rating_mva is not applied, the nameplate is"
    for table in ("line", "trafo"):
        rows = in_service(net, table)
        shared = (numbers(rows, "parallel") > 1) & (numbers(rows, "rating_mva") > 0)
        yield table, rows.index[shared], "rating_mva bounds the parallel units together, and is not multiplied"
    switches = acting_switches(net)
    closed = switches[switches.closed.astype(bool)]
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
