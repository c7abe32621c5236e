"""Every component and attribute of a PyPSA network that is applied, or that can change no power flow.

Whatever is on neither list is named as not judged, or refused, so nothing that PyPSA adds can pass in silence.
"""

import re

import numpy as np
import pandas as pd

from cases.feeders.pypsa.components import Components
from netsim.errors import InputError

_RATING = ("s_nom", "s_nom_extendable", "s_max_pu")
_BRANCH = ("bus0", "bus1", "type", "r", "x", "g", "b", "num_parallel", *_RATING)
_POWER = ("bus", "p_set", "q_set", "sign")
_SIZE = ("p_nom", "p_nom_extendable", "p_min_pu", "p_max_pu")
APPLIED = {
    "buses": ("v_nom", "v_mag_pu_set", "v_mag_pu_min", "v_mag_pu_max", "x", "y"),
    "lines": (*_BRANCH, "length"),
    "transformers": (*_BRANCH, "model", "tap_ratio", "tap_side", "tap_position", "phase_shift"),
    "shunt_impedances": ("bus", "g", "b"),
    "loads": _POWER,
    "generators": (*_POWER, *_SIZE, "control"),
    "storage_units": (*_POWER, *_SIZE, "max_hours", "efficiency_store", "efficiency_dispatch"),
    "stores": (*_POWER, "e_nom", "e_nom_extendable"),
    "links": ("p_set", "efficiency", *_SIZE),
}
# Only these are applied as time series too.
APPLIED_IN_TIME = (
    "v_mag_pu_set", "s_max_pu", "p_set", "q_set", "p_min_pu", "p_max_pu",
    "efficiency", "efficiency_store", "efficiency_dispatch",
)  # fmt: skip
# A link has any number of ports, each with its bus, its efficiency and its power.
PORT = re.compile(r"(bus|efficiency|p)\d+")
# Standard types act through the branches that name them. The others are for optimising, drawing and bookkeeping.
HARMLESS_KINDS = ("line_types", "transformer_types", "carriers", "global_constraints", "shapes", "sub_networks")
HARMLESS = (
    # Labels, and the nominal voltage that PyPSA copies from the bus.
    "name", "type", "carrier", "unit", "location", "length", "terrain_factor", "weight", "v_nom",
    # Costs and investment. The years act only with investment periods, which are refused.
    "marginal_cost", "marginal_cost_quadratic", "marginal_cost_storage", "capital_cost", "overnight_cost", "fom_cost",
    "discount_rate", "start_up_cost", "shut_down_cost", "stand_by_cost", "spill_cost", "build_year", "lifetime",
    *(f"{size}_nom_{bound}" for size in "spe" for bound in ("mod", "min", "max", "set")),
    # These tie one snapshot to the next, or power to fuel. They shape a dispatch, and here the dispatch is given.
    "committable", "min_up_time", "min_down_time", "up_time_before", "down_time_before", "p_init", "efficiency",
    *(f"ramp_limit_{way}" for way in ("up", "down", "start_up", "shut_down")), "e_sum_min", "e_sum_max",
    "state_of_charge_initial", "state_of_charge_initial_per_period", "state_of_charge_set", "standing_loss", "inflow",
    "cyclic_state_of_charge", "cyclic_state_of_charge_per_period",
    "e_min_pu", "e_max_pu", "e_initial", "e_initial_per_period", "e_cyclic", "e_cyclic_per_period", "e_set",
)  # fmt: skip
# An optimised dispatch has these in it, but a power flow passes over them.
HARMLESS_ONCE_OPTIMISED = ("p_dispatch_set", "p_store_set")
# Results that PyPSA's own tables of attributes do not list: shadow prices, and the optimiser's losses.
FURTHER_RESULTS = re.compile(r"mu_.*|loss")


def take_inventory(components: Components) -> None:
    """Refuse what cannot be a feeder, and name what is neither applied nor harmless."""
    network, source = components.network, components.source
    if network.has_scenarios:
        raise InputError(f"{source}: this PyPSA network has scenarios; give one, from network.get_scenario(name)")
    if isinstance(network.snapshots, pd.MultiIndex):
        raise InputError(
            f"{source}: this PyPSA network has investment periods, in each of which it is another feeder; give the "
            "network of one period, with plain snapshots"
        )
    if components.static("buses").empty:
        raise InputError(f"{source}: this PyPSA network has no buses")
    for kind in components.kinds:
        if kind in APPLIED:
            _require_known_names(components, kind)
        elif kind not in HARMLESS_KINDS:
            cause = "this kind of component cannot be read; put its power on a Load or a Generator"
            components.refuse(kind, pd.Series(True, components.active(kind).index), cause)
    components.raise_faults()
    for kind in APPLIED:
        _name_other_attributes(components, kind)


def ports_of(rows: pd.DataFrame) -> list[str]:
    return [column for column in rows if re.fullmatch(r"bus\d*", str(column))]


def _require_known_names(components: Components, kind: str) -> None:
    """PyPSA passes over a component at an unknown bus, and over the time series of an unknown component."""
    every, rows = components.static(kind), components.active(kind)
    components.refuse(kind, pd.Series(every.index.duplicated(), every.index), "the name is used twice")
    for port in ports_of(rows):
        is_spare = rows[port].fillna("").eq("") & (port not in ("bus", "bus0", "bus1"))
        unknown = ~rows[port].isin(components.static("buses").index) & ~is_spare
        components.refuse(kind, unknown, f"its {port} is not a bus of the network")
    for attribute in APPLIED_IN_TIME:
        names = components.series(kind, attribute).columns
        cause = f"it has a time series of {attribute}, but is not in the network"
        components.refuse(kind, pd.Series(~names.isin(every.index), names), cause)
        components.refuse(kind, pd.Series(names.duplicated(), names), f"it has two time series of {attribute}")


def _name_other_attributes(components: Components, kind: str) -> None:
    component, rows = components.kinds[kind], components.active(kind)
    known = component.defaults
    harmless = {*HARMLESS, *known.index[known.status.str.startswith("Output")]}
    harmless |= set(HARMLESS_ONCE_OPTIMISED) if components.is_optimised else set()

    def is_listed(attribute: str) -> bool:
        is_of_port = kind == "links" and PORT.fullmatch(attribute)
        return bool(attribute in harmless or is_of_port or FURTHER_RESULTS.fullmatch(attribute))

    for attribute in rows:
        if attribute not in (*APPLIED[kind], "active") and not is_listed(str(attribute)):
            if attribute in known.index:
                is_stated = rows[attribute].notna() & (rows[attribute] != known.default[attribute])
            else:
                # The user's own column is a label unless it holds numbers or states.
                is_stated = np.abs(pd.to_numeric(rows[attribute], errors="coerce").astype(float)) > 0
                is_stated |= pd.api.types.is_bool_dtype(rows[attribute])
            components.leave_out(kind, is_stated, f"{attribute} of {{}}")
    for attribute, series in component.dynamic.items():
        if not (attribute in APPLIED[kind] and attribute in APPLIED_IN_TIME) and not is_listed(str(attribute)):
            idle = component.static.index.difference(rows.index)
            components.leave_out(kind, series.notna().any().drop(idle, errors="ignore"), f"{attribute} in time of {{}}")
