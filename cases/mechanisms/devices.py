"""The columns that give a participant its demand, renewable plant and battery."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cases.conversions import for_profile
from cases.inputs import Inputs
from cases.magnitudes import TOO_LARGE
from cases.mechanisms.participants import ParticipantTable
from cases.series import find_column
from cases.tables import Column, Table
from cases.tables.columns import UNITS, squash
from cases.tables.values import MISSING_WORDS
from cases.varying import OVERSIZED_FACTOR
from markets.devices import Batteries, Renewables
from markets.participants import Participants


def optional_number(name: str, *aliases: str, minimum: float | None = 0) -> Column:
    return Column(name, "number", default=None, minimum=minimum, blank_ok=True, aliases=aliases)


def optional_text(name: str, *aliases: str) -> Column:
    return Column(name, "text", default=None, blank_ok=True, aliases=aliases)


REACTIVE_COLUMNS = (
    Column("demand_mvar", "number", default=None, blank_ok=True, aliases=("load_mvar",), seldom_given=True),
    Column("power_factor", "number", default=None, above=0, maximum=1, blank_ok=True, seldom_given=True),
)
DEMAND_COLUMNS = (
    optional_number("demand_mw", "load_mw", "fixed_mw"),
    optional_text("demand_profile", "load_profile", "fixed_profile"),
    *REACTIVE_COLUMNS,
)
RENEWABLE_COLUMNS = (optional_number("renewable_mw", "pv_mw"), optional_text("renewable_profile", "pv_profile"))
BATTERY_COLUMNS = (
    *map(optional_number, ("battery_mw", "battery_mwh")),
    replace(optional_number("battery_efficiency"), missing_ok=True),
)
DEVICE_COLUMNS = (*DEMAND_COLUMNS, *RENEWABLE_COLUMNS, *BATTERY_COLUMNS)
# Batteries hold from a quarter of an hour to half a day. A unit mistaken by a thousand lands outside this range.
BATTERY_HOURS = (0.02, 200)
# Sun at the edge of a cloud can take a plant somewhat past its nameplate.
MOST_USUAL_AVAILABILITY = 1.5
# With a size of one kilowatt, a profile is simply the power in kW, and may be large.
UNIT_SIZE_MW = 0.001
# What a plant may draw while idle: a share of its size, or ten watts.
MOST_STANDBY_SHARE, STANDBY_MW = 0.01, 1e-5


@dataclass(frozen=True, eq=False)
class Profiled:
    """A size per participant, and an interval-by-participant table of that size times its profile.

    `unit_mw` is NaN, except where the profile is the power itself: there it is one of that column's units.
    """

    size_mw: np.ndarray
    power_mw: np.ndarray
    unit_mw: np.ndarray


def read_devices(participants: ParticipantTable, inputs: Inputs, demand_stem: str = "demand") -> Participants:
    """What the participants of every mechanism have. `demand_stem` begins the names of the demand's columns."""
    demand_mw = _read_demand(participants, inputs, demand_stem)
    return Participants(demand_mw, *_read_renewables(participants, inputs), _read_batteries(participants))


def _read_demand(participants: ParticipantTable, inputs: Inputs, stem: str) -> np.ndarray:
    """Its reactive power is left in `inputs`, since no mechanism has a say in that."""
    if (taken := participants.taken) is not None:
        inputs.reactive_mvar.append(taken.q_mvar)
        return taken.demand_mw
    table, demand = participants.table, read_profiled(participants, inputs, f"{stem}_mw", f"{stem}_profile")
    mvar, factor = (participants.numbers(column.name) for column in REACTIVE_COLUMNS)
    table.report(~np.isnan(mvar + factor), "power_factor", "give either this or demand_mvar, not both")
    table.report((abs(mvar) > 0) & (demand.size_mw == 0), "demand_mvar", f"it follows a demand, so give {stem}_mw too")
    participants.report_oversized(np.nan_to_num(abs(mvar))[None], "demand_mvar")
    per_mw = np.divide(
        mvar, demand.size_mw, out=np.tan(np.arccos(factor.clip(0, 1))), where=np.isfinite(mvar) & (demand.size_mw > 0)
    )
    if (per_mw := np.nan_to_num(per_mw)).any() and not inputs.failure():
        inputs.reactive_mvar.append(
            pd.DataFrame(-per_mw * demand.power_mw, inputs.series.frame.index, participants.sites)
        )
    return demand.power_mw


def _read_renewables(participants: ParticipantTable, inputs: Inputs) -> tuple[Renewables, np.ndarray]:
    """The plants, and their installed power."""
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
    return Renewables(inputs.renewable_scale * plants.power_mw), inputs.renewable_scale * installed_mw


def _read_batteries(participants: ParticipantTable) -> Batteries:
    table = participants.table
    power, energy, efficiency = (participants.numbers(column.name) for column in BATTERY_COLUMNS)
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


def read_profiled(participants: ParticipantTable, inputs: Inputs, size_column: str, profile_column: str) -> Profiled:
    table = participants.table
    size_mw = np.nan_to_num(table.frame[size_column].to_numpy(float))
    profiles = table.frame[profile_column].map(lambda text: text or "")
    # A word such as NA stands for no profile only where there is no device: elsewhere it would hide a gap.
    named = ~profiles.isin([*MISSING_WORDS, "none", "-"]).to_numpy()
    cause = f"there is a {profile_column} but no {size_column}; give the size, or 0 for none"
    table.report(named & left_out(table, size_column), size_column, cause)
    factors, unit_mw = np.ones((len(inputs.series.frame), len(size_mw))), np.full(len(size_mw), np.nan)
    for profile in pd.unique(profiles[(size_mw > 0) & (profiles != "")]):
        users = (profiles == profile).to_numpy() & (size_mw > 0)
        try:
            factors[:, users], unit_mw[users] = _factors(participants, inputs, profile, size_column, size_mw[users])
        except ValueError as error:
            table.report(users, profile_column, str(error))
    oversized = (factors.max(axis=0) >= OVERSIZED_FACTOR) & (size_mw > UNIT_SIZE_MW)

    def too_large(row: int) -> str:
        when = inputs.series.when(factors[:, row] == factors[:, row].max())
        return (
            f"{profiles[row]!r} reaches {factors[:, row].max():g} {when}, which {TOO_LARGE} or is a percentage; "
            f"a profile is a factor on {size_column}"
        )

    table.sheet.report(np.flatnonzero(oversized), table.headers.get(profile_column, profile_column), too_large)
    power_mw = factors * size_mw
    participants.report_oversized(np.where(oversized, 0, power_mw), size_column)
    return Profiled(size_mw, power_mw, unit_mw)


def _factors(
    participants: ParticipantTable, inputs: Inputs, profile: str, size_column: str, size_mw: np.ndarray
) -> tuple[np.ndarray, list[float]]:
    """An interval-by-size table of one profile, converted from its header's unit where due, and `Profiled.unit_mw`."""
    renewable = size_column == "renewable_mw"
    values = inputs.resolve(participants.key, profile, signed=renewable)
    if np.isnan(values).any():
        return values[:, None], [np.nan]
    one_mw = 1 / UNITS["mw"].get(squash(participants.table.headers[size_column])[-2:], UNITS["mw"]["w"])
    conversions = {size: for_profile(inputs.series, profile, size, size == one_mw) for size in set(size_mw.tolist())}
    inputs.note(*(note for conversion in conversions.values() for note in conversion.notes))
    scales = np.array([conversions[size].factor for size in size_mw])
    if (values < 0).any():
        _allow_standby(inputs, profile, values, float((scales * size_mw).min()))
    return np.outer(np.maximum(values, 0), scales), [conversions[size].unit_mw for size in size_mw]


def _allow_standby(inputs: Inputs, profile: str, values: np.ndarray, unit_mw: float) -> None:
    """An inverter draws a little at night. More than that is a fault. `unit_mw` is the power of a value of 1."""
    series, column = inputs.series, find_column(inputs.series.frame, profile)
    # A day of snow shows less of a plant's size than its whole series does.
    whole = values if column is None else inputs.whole_series.frame.get(column.name, values)
    rated = max(float(whole.max()), 0.0 if series.unit(profile) else 1.0)
    if column is None or -values.min() > max(MOST_STANDBY_SHARE * rated, STANDBY_MW / unit_mw):
        series.resolve(profile, signed=False)  # raises the usual fault
    inputs.note(
        f"{series.source}: the column {profile} is slightly negative {series.when(values < 0)}, down to "
        f"{values.min():g}; that was taken as the plant's own use at night, and clipped to 0"
    )


def left_out(table: Table, column: str) -> np.ndarray:
    """Marks the rows that leave a column out, as opposed to those whose cell is faulty."""
    if column not in table.headers:
        return np.ones(len(table.frame), bool)
    cells = table.sheet.cells[table.sheet.headers.index(table.headers[column])]
    return np.array([text in MISSING_WORDS for text in cells.texts])[cells.codes]
