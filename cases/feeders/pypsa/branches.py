"""PyPSA's lines, transformers and shunts as pandapower's tables, with the same admittances.

PyPSA itself works out the standard types, and each transformer's pi circuit: a series impedance z and a shunt
admittance y, half at each end. pandapower's transformer is a T circuit, which is the same two-port when its impedance
is z / k and its admittance y k, with k = 1 + z y / 4. That admittance cannot be capacitive, so any such part becomes
the transformer's charging.
"""

from typing import Any

import numpy as np
import pandas as pd

from cases.feeders.pypsa.components import Components, varies
from netsim.charging import CHARGING, STAND_IN
from netsim.quiet import quietly

# PyPSA gives a line's susceptance, so any frequency will do that is also the pandapower network's.
FREQUENCY_HZ = 50.0
ROUNDING = 1e-12


def branch_tables(components: Components, kv: pd.Series) -> dict[str, pd.DataFrame]:
    """`kv` is the nominal voltage of each bus of the feeder."""
    lines, transformers = _worked_out(components, kv.index)
    transformers, stand_ins = _transformers(components, transformers, kv)
    shunts = _shunts(components, kv)
    return {
        "line": _lines(components, lines),
        "trafo": transformers,
        "shunt": pd.concat([shunts.assign(**{STAND_IN: False}), stand_ins]) if len(stand_ins) else shunts,
    }


def _worked_out(components: Components, buses: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the active lines and transformers after PyPSA has filled in their impedances, which it does in place."""
    import pypsa

    branches = {}
    for kind, types in (("lines", "line_types"), ("transformers", "transformer_types")):
        rows = components.active(kind)
        branches[kind] = rows = rows[rows.bus0.isin(buses)]
        unknown = (rows.type != "") & ~rows.type.isin(components.static(types).index)
        components.refuse(kind, unknown, f"its type is not in the network's {types}")
        components.refuse(kind, rows.bus0 == rows.bus1, "it joins a bus to itself")
    rows = branches["transformers"]
    is_plain = rows.type == ""
    components.refuse("transformers", ~rows.model.isin(["t", "pi"]), "its model must be t or pi")
    components.refuse("transformers", is_plain & ~(rows.s_nom > 0), "s_nom, the base of its impedance, must be above 0")
    components.refuse("transformers", is_plain & ~rows.tap_side.isin([0, 1]), "its tap_side must be 0 or 1")
    components.refuse("transformers", is_plain & ~(rows.tap_ratio >= 0), "its tap_ratio must be above 0")
    phrase = "tap_position of {}, which acts only with a type"
    components.leave_out("transformers", is_plain & (rows.tap_position != 0) & (rows.tap_ratio == 1), phrase)
    components.raise_faults()

    with quietly():
        scratch = pypsa.Network(ignore_standard_types=True)
        for kind in ("buses", "line_types", "transformer_types", *branches):
            scratch.components[kind].static = branches.get(kind, components.static(kind)).copy()
        scratch.calculate_dependent_values()
    for kind in branches:
        branches[kind] = rows = scratch.components[kind].static
        is_finite = np.isfinite(rows[["r_pu", "x_pu", "g_pu", "b_pu"]].astype(float)).all(axis=1)
        is_shorted = (rows.r == 0) & (rows.x == 0)
        components.refuse(kind, is_shorted, "it has no impedance; give it r or x, or a type and for a line a length")
        components.refuse(kind, ~is_finite & ~is_shorted, "its r, x, g and b must be finite numbers")
    components.raise_faults()
    return branches["lines"], branches["transformers"]


def capacity(components: Components, rows: pd.DataFrame, size: str) -> pd.Series:
    """Return the `size`, such as s_nom, that is there, or that the optimiser has chosen to build."""
    is_chosen = rows[f"{size}_extendable"].astype(bool) & components.is_optimised
    return rows[size].mask(is_chosen, rows[f"{size}_opt"]).astype(float)


def _rating_mva(components: Components, kind: str, rows: pd.DataFrame) -> pd.Series:
    """NaN is no rating."""
    share = components.in_time(kind, "s_max_pu", rows.index)
    components.refuse(kind, ~(share >= 0).all(), "its s_max_pu must be a number of 0 or more in every snapshot")
    components.refuse(kind, ~(rows.s_nom >= 0), "its s_nom must be a number of 0 or more")
    components.leave_out(kind, varies(share), "how s_max_pu of {} varies, as its lowest value holds throughout")
    rating = capacity(components, rows, "s_nom") * share.min()
    # To a power flow, s_nom = 0 is the default. To the optimiser it is a branch that carries nothing.
    is_closed = (rating <= 0) & ((rows.s_nom > 0) | components.is_optimised)
    components.leave_out(kind, is_closed, "the capacity of zero of {}, which carries power all the same")
    return rating.where((rating > 0) & np.isfinite(rating))


def _lines(components: Components, rows: pd.DataFrame) -> pd.DataFrame:
    rating_mva = _rating_mva(components, "lines", rows)
    type_ka = rows.type.map(components.static("line_types").i_nom).astype(float) * rows.num_parallel
    type_ka *= components.in_time("lines", "s_max_pu", rows.index).min()
    columns = {
        "from_bus": rows.bus0,
        "to_bus": rows.bus1,
        "length_km": 1.0,
        "r_ohm_per_km": rows.r,
        "x_ohm_per_km": rows.x,
        "g_us_per_km": 1e6 * rows.g,
        "c_nf_per_km": 1e9 * rows.b / (2 * np.pi * FREQUENCY_HZ),
        "rating_mva": rating_mva,
        "max_i_ka": type_ka.where((rows.s_nom == 0) & rating_mva.isna() & (type_ka > 0)),
    }
    return pd.DataFrame(columns, rows.index)


def _transformers(components: Components, rows: pd.DataFrame, kv: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Also return the shunts that stand in for their charging."""
    size_mva = rows.s_nom.to_numpy(float)
    impedance = (rows.r_pu + 1j * rows.x_pu).to_numpy(complex) * size_mva
    whole = (rows.g_pu + 1j * rows.b_pu).to_numpy(complex) / size_mva
    is_capacitive = (whole * (1 + impedance * whole / 4)).imag > ROUNDING * np.abs(whole)
    # What stays inside is inductive by a margin that the change to a T circuit cannot use up.
    inside = np.where(is_capacitive, whole.real - 1j * np.abs(whole.real), whole)
    factor = 1 + impedance * inside / 4
    series, magnetising = impedance / factor, inside * factor

    # By the two ends. A type's tap stays a tap, and any other ratio goes into its winding's rated voltage.
    buses = rows[["bus0", "bus1"]].to_numpy().T
    bus_kv = np.array([kv.reindex(end).to_numpy(float) for end in buses])
    has_tap = np.arange(2)[:, None] == rows.tap_side.to_numpy()
    ratio = np.where(has_tap, rows.tap_ratio.replace(0, 1.0).to_numpy(float), 1.0)
    types = components.static("transformer_types").reindex(rows.type).set_axis(rows.index)
    is_stepped = types.tap_step.fillna(0).to_numpy() != 0
    winding_kv = bus_kv * np.where(is_stepped, 1.0, ratio)
    steps_down = bus_kv[0] >= bus_kv[1]
    (high_bus, low_bus), (high_kv, low_kv), (taps_high, _) = (
        np.where(steps_down, ends, ends[::-1]) for ends in (buses, winding_kv, has_tap)
    )
    taps: dict[str, Any] = {f"tap_{name}": types[f"tap_{name}"] for name in ("neutral", "min", "max")}
    taps |= {"tap_step_percent": types.tap_step, "tap_pos": rows.tap_position.astype(float)}
    taps |= {"tap_side": np.where(taps_high, "hv", "lv"), "tap_changer_type": "Ratio"}
    columns = {
        "hv_bus": high_bus,
        "lv_bus": low_bus,
        "sn_mva": size_mva,
        "vn_hv_kv": high_kv,
        "vn_lv_kv": low_kv,
        "vk_percent": 100 * np.copysign(np.abs(series), series.imag),
        "vkr_percent": 100 * series.real,
        "pfe_kw": 1000 * size_mva * magnetising.real,
        "i0_percent": 100 * np.abs(magnetising),
        "shift_degree": np.where(steps_down, 1, -1) * rows.phase_shift.to_numpy(float),
        "rating_mva": _rating_mva(components, "transformers", rows),
        "nameplate_limit": False,
        CHARGING: (charging_mvar := size_mva * (whole - inside).imag),
    }
    table = pd.DataFrame(columns, rows.index).join(pd.DataFrame(taps, rows.index)[is_stepped])
    stand_ins = [
        pd.DataFrame(
            {"bus": buses[end], "p_mw": 0.0, "q_mvar": -charging_mvar / 2 / ratio[end] ** 2, "vn_kv": bus_kv[end]},
            rows.index.astype(str) + f" (charging at bus{end})",
        )[is_capacitive]
        for end in range(2)
    ]
    return table, pd.concat(stand_ins).assign(**{STAND_IN: True})


def _shunts(components: Components, kv: pd.Series) -> pd.DataFrame:
    rows = components.static("shunt_impedances")
    rows = rows[rows.bus.isin(kv.index)]
    phrase = "the feeder without {}, which PyPSA's pf() keeps though inactive"
    components.leave_out("shunt_impedances", ~rows.active.astype(bool), phrase)
    bus_kv = rows.bus.map(kv).astype(float)
    return pd.DataFrame({"bus": rows.bus, "p_mw": rows.g * bus_kv**2, "q_mvar": -rows.b * bus_kv**2, "vn_kv": bus_kv})
