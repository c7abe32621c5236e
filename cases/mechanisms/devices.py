"""The readers of demand, renewable plants, batteries and flexible loads. `DEVICES`, at the end, is the registry."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.magnitudes import TOO_LARGE
from cases.mechanisms.device_reader import (
    UNIT_SIZE_MW,
    DeviceReader,
    Profiled,
    left_out,
    optional_number,
    optional_text,
    read_profiled,
)
from cases.mechanisms.heat_pumps import HEAT_PUMPS
from cases.mechanisms.inverters import INVERTER_COLUMNS, read_inverters
from cases.mechanisms.participants import ParticipantTable
from cases.mechanisms.vehicles import VEHICLES
from cases.series import IS_CUT
from cases.tables import Column
from markets.devices import Batteries, Demand, FlexibleLoads, Renewables
from markets.participant import Participants

REACTIVE_COLUMNS = (
    Column("demand_mvar", "number", default=None, blank_ok=True, aliases=("load_mvar",), seldom_given=True),
    Column("power_factor", "number", default=None, above=0, maximum=1, blank_ok=True, seldom_given=True),
)
DEMAND_COLUMNS = (
    optional_number("demand_mw", "load_mw", "fixed_mw"),
    optional_text("demand_profile", "load_profile", "fixed_profile"),
    *REACTIVE_COLUMNS,
)
RENEWABLE_COLUMNS = (
    optional_number("renewable_mw", "pv_mw"),
    optional_text("renewable_profile", "pv_profile"),
    *INVERTER_COLUMNS,
)
BATTERY_COLUMNS = (
    *map(optional_number, ("battery_mw", "battery_mwh")),
    replace(optional_number("battery_efficiency"), missing_ok=True),
)
# Batteries hold from a quarter of an hour to half a day. A unit mistaken by a thousand lands outside this range.
BATTERY_HOURS = (0.02, 200)
# Sun at the edge of a cloud can take a plant somewhat past its nameplate.
MOST_USUAL_AVAILABILITY = 1.5
FLEXIBLE_COLUMNS = (
    optional_number("elastic_min_mw", "flexible_min_mw"),
    optional_number("elastic_max_mw", "flexible_max_mw"),
    optional_text("elastic_profile", "flexible_profile"),
    optional_number("disutility_quadratic"),
    optional_number("disutility_linear", minimum=None),
)
# Only for mechanisms whose intervals are cleared together.
SHIFTING_COLUMNS = (
    optional_number("elastic_energy_mwh", "flexible_energy_mwh"),
    optional_number("elastic_ramp_mw_per_hour", "flexible_ramp_mw_per_hour"),
)
ROUNDING = 1e-9


def device_columns() -> tuple[Column, ...]:
    """Return the columns of the devices that every mechanism has."""
    return tuple(column for reader in DEVICES for column in reader.columns)


def read_devices(
    table: ParticipantTable, inputs: Inputs, keys: Any, readers: Sequence[DeviceReader] | None = None
) -> Participants:
    """Read the participants' devices, by default those that every mechanism has."""
    devices = (reader.read(table, inputs, keys) for reader in readers or DEVICES)
    shape = (len(inputs.series.frame), len(table.names))
    return Participants(tuple(each for each in devices if each is not None), shape, inputs.series.timeline.step_hours)


def read_demand(participants: ParticipantTable, inputs: Inputs, keys: Any, stem: str = "demand") -> Demand:
    """`stem` begins the names of its columns. Its reactive power is left in `inputs`, as no mechanism can change it."""
    if (taken := participants.taken) is not None:
        inputs.reactive_mvar.append(taken.q_mvar)
        return Demand(taken.demand_mw)
    table = participants.table
    demand = read_profiled(participants, inputs, f"{stem}_mw", f"{stem}_profile")
    mvar = participants.numbers("demand_mvar")
    factor = participants.numbers("power_factor")
    table.report(~np.isnan(mvar + factor), "power_factor", "give either this or demand_mvar, not both")
    table.report((abs(mvar) > 0) & (demand.size_mw == 0), "demand_mvar", f"it follows a demand, so give {stem}_mw too")
    participants.report_oversized(np.nan_to_num(abs(mvar))[None], "demand_mvar")
    by_factor = np.tan(np.arccos(factor.clip(0, 1)))
    per_mw = np.nan_to_num(np.divide(mvar, demand.size_mw, by_factor, where=np.isfinite(mvar) & (demand.size_mw > 0)))
    if per_mw.any() and not inputs.failure():
        q_mvar = pd.DataFrame(-per_mw * demand.power_mw, inputs.series.frame.index, participants.sites)
        inputs.reactive_mvar.append(q_mvar)
    return Demand(demand.power_mw)


def _read_renewables(participants: ParticipantTable, inputs: Inputs, keys: Any) -> Renewables:
    if (taken := participants.taken) is not None:
        plants = Profiled(taken.installed_mw, taken.available_mw, np.full(len(taken.rows), np.nan))
    else:
        plants = read_profiled(participants, inputs, "renewable_mw", "renewable_profile")
    peak_mw = plants.power_mw.max(axis=0)
    suspect = (peak_mw > MOST_USUAL_AVAILABILITY * plants.size_mw) & (plants.size_mw > UNIT_SIZE_MW)
    if len(rows := np.flatnonzero(suspect & np.isnan(plants.unit_mw))):
        peak = peak_mw[rows[0]] / plants.size_mw[rows[0]]
        cause = f"the profile reaches {peak:g} times the installed power; check that it is not a percentage"
        inputs.note(str(participants.table.fault(rows[0], "renewable_profile", cause)))
    inputs.has_renewables |= bool(plants.size_mw.any())
    # A size of 1 MW on a column in kW says nothing of the plant, and must not earn it a larger envelope.
    installed_mw = np.fmax(np.fmin(plants.size_mw, plants.unit_mw), peak_mw)
    inverters = read_inverters(participants, inputs, keys.inverters, installed_mw)
    most_mw = [np.inf if each is None else each.most_output_mw for each in inverters]
    return Renewables(
        np.minimum(inputs.renewable_scale * plants.power_mw, most_mw), inputs.renewable_scale * installed_mw
    )


def _read_batteries(participants: ParticipantTable, inputs: Inputs, keys: Any) -> Batteries:
    table = participants.table
    power = participants.numbers("battery_mw")
    energy = participants.numbers("battery_mwh")
    efficiency = participants.numbers("battery_efficiency")
    for column, own, other in (("battery_mw", power, energy), ("battery_mwh", energy, power)):
        lacking = (other > 0) & ((own == 0) | left_out(table, column))
        table.report(lacking, column, "a battery needs both battery_mw and battery_mwh; give both or neither")
    present = (power > 0) & (energy > 0)
    hours = np.divide(energy, power, out=np.ones(len(power)), where=present)
    table.report(hours > BATTERY_HOURS[1], "battery_mwh", f"the energy {TOO_LARGE} for the power; check the units")
    table.report(hours < BATTERY_HOURS[0], "battery_mw", f"the power {TOO_LARGE} for the energy; check the units")
    participants.report_oversized(np.where(hours < BATTERY_HOURS[0], 0, power)[None], "battery_mw")
    if "battery_efficiency" in table.headers:
        wrong = present & ((efficiency == 0) | (efficiency > 1) | left_out(table, "battery_efficiency"))
        table.report(wrong, "battery_efficiency", "a battery's efficiency must be above 0 and at most 1, such as 0.95")
    efficiency = np.where(present & ~np.isnan(efficiency), efficiency, 1.0)
    return Batteries(np.nan_to_num(power), np.nan_to_num(energy), efficiency)


def _read_flexible_loads(participants: ParticipantTable, inputs: Inputs, keys: Any) -> FlexibleLoads:
    """The profile multiplies both ends of the range."""
    table = participants.table
    most = read_profiled(participants, inputs, "elastic_max_mw", "elastic_profile")
    least_mw = participants.numbers("elastic_min_mw", 0.0)
    crossed = least_mw > most.size_mw
    table.report(crossed, "elastic_min_mw", "the minimum is above elastic_max_mw")
    min_mw = most.power_mw * np.divide(least_mw, most.size_mw, out=np.zeros(len(least_mw)), where=most.size_mw > 0)
    energy_mwh = participants.numbers("elastic_energy_mwh", np.nan)
    if inputs.series is not inputs.whole_series and not inputs.failure():
        # A day takes its share of the series' total, in proportion to the profile.
        whole = read_profiled(participants, inputs.over_whole_series(), "elastic_max_mw", "elastic_profile")
        cause = "a day's share of this needs the profile on every day, but the series has faulty cells on others"
        lacking = np.isnan(whole.power_mw).any(axis=0) | inputs.whole_series.frame.attrs.get(IS_CUT, False)
        table.report(lacking & ~np.isnan(energy_mwh), "elastic_energy_mwh", cause)
        day_mw = most.power_mw.sum(axis=0)
        all_mw = whole.power_mw.sum(axis=0)
        energy_mwh = energy_mwh * np.divide(day_mw, all_mw, out=np.ones(len(all_mw)), where=all_mw > 0)
    low = inputs.series.timeline.step_hours * min_mw.sum(axis=0)
    high = inputs.series.timeline.step_hours * most.power_mw.sum(axis=0)
    outside = ~crossed & ((energy_mwh < low * (1 - ROUNDING)) | (energy_mwh > high * (1 + ROUNDING)))
    table.sheet.report(
        np.flatnonzero(outside),
        table.headers.get("elastic_energy_mwh", "elastic_energy_mwh"),
        lambda row: f"within its range this load takes from {low[row]:g} to {high[row]:g} MWh, not {energy_mwh[row]:g}",
    )
    return FlexibleLoads(
        min_mw=min_mw,
        max_mw=most.power_mw,
        disutility_quadratic=participants.numbers("disutility_quadratic", 0.0),
        disutility_linear=participants.numbers("disutility_linear", 0.0),
        energy_mwh=energy_mwh,
        ramp_mw_per_hour=participants.numbers("elastic_ramp_mw_per_hour", np.inf),
    )


def _read_any_flexible_loads(participants: ParticipantTable, inputs: Inputs, keys: Any) -> FlexibleLoads | None:
    """For the mechanisms whose results show no flexible loads unless the table has their columns."""
    is_given = any(column.name in participants.table.headers for column in FLEXIBLE_LOADS.columns)
    return _read_flexible_loads(participants, inputs, keys) if is_given else None


DEMAND = DeviceReader(DEMAND_COLUMNS, read_demand)
RENEWABLES = DeviceReader(RENEWABLE_COLUMNS, _read_renewables)
BATTERIES = DeviceReader(BATTERY_COLUMNS, _read_batteries)
FLEXIBLE_LOADS = DeviceReader((*FLEXIBLE_COLUMNS, *SHIFTING_COLUMNS), _read_flexible_loads)
ANY_FLEXIBLE_LOADS = DeviceReader(
    tuple(replace(column, seldom_given=True) for column in FLEXIBLE_LOADS.columns), _read_any_flexible_loads
)

# The devices that a participant may have under every mechanism but energy sharing. A new one is listed here.
DEVICES = [DEMAND, RENEWABLES, BATTERIES, ANY_FLEXIBLE_LOADS, VEHICLES, HEAT_PUMPS]
