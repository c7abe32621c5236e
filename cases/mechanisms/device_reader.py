"""How a device is read from a case, and the columns that many devices share: a size with a profile."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
from markets.devices import Device

# With a size of one kilowatt, a profile is simply the power in kW, and may be large.
UNIT_SIZE_MW = 0.001
# What a plant may draw while idle: a share of its size, or ten watts.
MOST_STANDBY_SHARE = 0.01
STANDBY_MW = 1e-5
# In a device's own table.
OWNER = Column("participant", "text", aliases=("plant", "prosumer", "site", "user", "vpp", "owner"))


@dataclass(frozen=True)
class DeviceReader:
    """`columns` are those that a device adds to the participants' table, with its size first.

    `read` gets that table, the `Inputs` to report faults to, and the case's keys, which may name a table of the
    device's own. It may return None for a case that has no such device, whose results then show no trace of it.
    """

    columns: tuple[Column, ...]
    read: Callable[[ParticipantTable, Inputs, Any], Device | None]


@dataclass(frozen=True, eq=False)
class Profiled:
    """A size per participant, and an interval-by-participant table of that size times its profile.

    `unit_mw` is NaN, except where the profile is the power itself: there it is one of that column's units.
    """

    size_mw: np.ndarray
    power_mw: np.ndarray
    unit_mw: np.ndarray


def optional_number(name: str, *aliases: str, minimum: float | None = 0) -> Column:
    return Column(name, "number", default=None, minimum=minimum, blank_ok=True, aliases=aliases)


def optional_text(name: str, *aliases: str) -> Column:
    return Column(name, "text", default=None, blank_ok=True, aliases=aliases)


def read_profiled(participants: ParticipantTable, inputs: Inputs, size_column: str, profile_column: str) -> Profiled:
    table = participants.table
    size_mw = np.nan_to_num(table.frame[size_column].to_numpy(float))
    profiles = table.frame[profile_column].map(lambda text: text or "")
    # A word such as NA stands for no profile only where there is no device: elsewhere it would hide a gap.
    named = ~profiles.isin([*MISSING_WORDS, "none", "-"]).to_numpy()
    cause = f"there is a {profile_column} but no {size_column}; give the size, or 0 for none"
    table.report(named & left_out(table, size_column), size_column, cause)
    factors = np.ones((len(inputs.series.frame), len(size_mw)))
    unit_mw = np.full(len(size_mw), np.nan)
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
    """Return one profile's factors for each size, converted from its header's unit, and `Profiled.unit_mw`."""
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
    series = inputs.series
    column = find_column(inputs.series.frame, profile)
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
    """Mark the rows that leave a column out, as opposed to those whose cell is faulty."""
    if column not in table.headers:
        return np.ones(len(table.frame), bool)
    cells = table.sheet.cells[table.sheet.headers.index(table.headers[column])]
    return np.array([text in MISSING_WORDS for text in cells.texts])[cells.codes]
