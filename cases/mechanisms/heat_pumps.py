"""The table of heat pumps, each with its building, its comfort band and its weather."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.mechanisms.device_reader import OWNER, DeviceReader, optional_text
from cases.mechanisms.participants import ParticipantTable
from cases.series import find_header
from cases.tables import Column, Table
from cases.tables.columns import header_words
from markets.devices import HeatPumps

# Each of these is a number or a column of the series, and lies within its range unless its unit is mistaken.
VARYING = {
    "cop": (0.2, 15),
    "comfort_min_c": (-10, 50),
    "comfort_max_c": (-10, 50),
    "outdoor_c": (-70, 60),
    "setpoint_c": (-10, 50),
}
OTHER_SCALES = {"f", "degf", "fahrenheit", "k", "kelvin"}
# Buildings cool within hours or weeks. A unit mistaken by a thousand lands outside this range.
COOLING_HOURS = (0.2, 2000)
ROUNDING_K = 1e-8
COLUMNS = (
    OWNER,
    Column("name", "text", default=None, blank_ok=True, aliases=("heat_pump", "building"), seldom_given=True),
    Column("power_mw", "number", above=0, aliases=("heat_pump_mw", "electric_mw", "rated_mw", "max_power_mw")),
    Column("cop", "text", aliases=("efficiency", "cop_profile")),
    Column("heat_loss_mw_per_k", "number", above=0, aliases=("loss_mw_per_k",)),
    Column("heat_capacity_mwh_per_k", "number", above=0, aliases=("capacity_mwh_per_k", "thermal_capacity_mwh_per_k")),
    Column("comfort_min_c", "text", aliases=("min_c", "min_temperature_c", "temperature_min_c")),
    Column("comfort_max_c", "text", aliases=("max_c", "max_temperature_c", "temperature_max_c")),
    Column("outdoor_c", "text", aliases=("outdoor_temperature_c", "outdoor_temperature", "outdoor_profile")),
    optional_text("setpoint_c"),
)


def _read_heat_pumps(owners: ParticipantTable, inputs: Inputs, keys: Any) -> HeatPumps | None:
    table = inputs.table_in_full("heat_pumps", keys.heat_pumps, COLUMNS)
    if table is None or not len(table.frame):
        return None
    site = owners.find(table, "participant")
    power_mw = table.frame.power_mw.to_numpy(float)
    loss = table.frame.heat_loss_mw_per_k.to_numpy(float)
    capacity = table.frame.heat_capacity_mwh_per_k.to_numpy(float)
    table.report((site >= 0) & (power_mw > owners.most_mw[site]), "power_mw", "it is too large; check the unit")
    is_odd = (capacity < COOLING_HOURS[0] * loss) | (capacity > COOLING_HOURS[1] * loss)
    cause = "over the heat loss, this gives a time of cooling outside {:g} to {:g} h; check both units"
    table.report(is_odd, "heat_capacity_mwh_per_k", cause.format(*COOLING_HOURS))
    values = {column: _varying(table, column, inputs) for column in VARYING}
    low_c = values["comfort_min_c"]
    high_c = values["comfort_max_c"]
    setpoint_c = values["setpoint_c"]
    crossed = (low_c > high_c).any(axis=0)
    table.report(crossed, "comfort_min_c", "it is above comfort_max_c")
    outside = ((setpoint_c < low_c) | (setpoint_c > high_c)).any(axis=0)
    table.report(outside & ~crossed, "setpoint_c", "it is outside the comfort band")
    if inputs.failure():
        return None
    setpoint_c = np.where(np.isnan(setpoint_c), (low_c + high_c) / 2, setpoint_c)
    tables = (values["cop"], low_c, high_c, values["outdoor_c"])
    pumps = HeatPumps(power_mw, loss, capacity, *tables, start=setpoint_c[0], aim=setpoint_c, site=site)
    hours = inputs.series.timeline.step_hours
    indoor_c = pumps.store(hours).levels(pumps.uncontrolled_mw(hours))
    _check_comfort(pumps, indoor_c, table, inputs)
    return replace(pumps, aim=np.minimum(setpoint_c, indoor_c))


def _varying(table: Table, column: str, inputs: Inputs) -> np.ndarray:
    """Return a table of intervals by heat pumps, with NaN for a cell that is blank or faulty."""
    cells = table.frame[column].map(lambda text: text or "")
    values = np.full((len(inputs.series.frame), len(cells)), np.nan)
    least, most = VARYING[column]
    unit = "as a ratio of heat to power, such as 3" if column == "cop" else "in °C"
    for text in pd.unique(cells[cells != ""]):
        rows = (cells == text).to_numpy()
        try:
            given = inputs.resolve("heat_pumps", text, signed=True)
        except ValueError as error:
            table.report(rows, column, str(error))
            continue
        header = find_header(inputs.series.frame, text) if not np.isnan(given).any() else None
        if column != "cop" and OTHER_SCALES.intersection(header_words(header or "")[1:][-1:]):
            table.report(rows, column, f"the column {header} seems to be on another scale; give it {unit}")
        elif (wrong := (given < least) | (given > most)).any():
            table.report(rows, column, f"{given[wrong][0]:g} is outside {least:g} to {most:g}; give it {unit}")
        else:
            values[:, rows] = given[:, None]
    return values


def _check_comfort(pumps: HeatPumps, indoor_c: np.ndarray, table: Table, inputs: Inputs) -> None:
    """`indoor_c` is that under a thermostat that heats ahead of any cold spell, so no schedule could do better."""
    too_cold = indoor_c < pumps.comfort_min_c - ROUNDING_K
    timeline = inputs.series.timeline

    def cause(row: int) -> str:
        first = int(too_cold[:, row].argmax())
        gap_k = pumps.comfort_min_c[:, row] - pumps.outdoor_c[:, row]
        holding_kw = 1000 * (pumps.heat_loss_mw_per_k[row] * gap_k / pumps.cop[:, row]).max()
        power_kw = 1000 * pumps.power_mw[row]
        remedy = f"holding it takes up to {holding_kw:.3g} kW" if holding_kw > power_kw else "the band rises too fast"
        return (
            f"the heat pump of {table.frame.participant[row]} cannot hold its comfort band: at its full {power_kw:.4g} "
            f"kW, the building is below {pumps.comfort_min_c[first, row]:g} °C by the end of the interval at "
            f"{timeline.label(first)}; {remedy}"
        )

    table.sheet.report(np.flatnonzero(too_cold.any(axis=0)), table.headers["power_mw"], cause)
    too_warm = (indoor_c > pumps.comfort_max_c + ROUNDING_K).any(axis=0)
    for row in np.flatnonzero(too_warm)[:1]:
        more = f" (and in {too_warm.sum() - 1:,} more rows)" if too_warm.sum() > 1 else ""
        warmest = f"the building is warmer than this with its heat pump off{more}; a heat pump does not cool"
        inputs.note(str(table.fault(row, "comfort_max_c", warmest)))


HEAT_PUMPS = DeviceReader((), _read_heat_pumps)
