"""Bringing a series column from the unit in its header to the one that a case uses it in."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cases.tables.units import Unit, as_price
from cases.varying import Series

# Enough rising rows to tell a meter's running total from a load that happens to rise.
FEWEST_METER_READINGS = 12


@dataclass(frozen=True)
class Conversion:
    """A factor on the column's values, and the note that tells the user.

    Where a profile is the power itself, `unit_mw` is one of its units.
    """

    factor: float = 1.0
    notes: tuple[str, ...] = ()
    unit_mw: float = np.nan


def for_key(series: Series, value: float | str, key: str) -> Conversion:
    """The key's own name says whether it takes a price, a power or a plain factor."""
    # An energy that stands somewhere in the table is no price, unless it stands in the price's own header.
    kinds = ("price",) if key.endswith("_per_mwh") else ("power", "energy")
    return _beyond_doubt(series, value, kinds, lambda unit: _for_key(series, value, key, unit))


def for_profile(series: Series, profile: str, size_mw: float, size_is_one: bool) -> Conversion:
    """With a size written as 1, or of one of the column's own units, the column is the power itself."""
    kinds = ("power", "energy")
    return _beyond_doubt(series, profile, kinds, lambda unit: _for_profile(series, profile, size_mw, size_is_one, unit))


def _beyond_doubt(
    series: Series, column: float | str, kinds: tuple[str, ...], convert: Callable[[Unit], Conversion]
) -> Conversion:
    """`ValueError` gives the cause where another unit that the table names would change the values."""
    unit = series.unit(column)
    found = Conversion() if unit is None else convert(unit)
    for doubt in (doubt for doubt in series.doubts(column) if doubt.unit.kind in kinds):
        other = convert(doubt.unit)
        unclear = f"{series.source} says {doubt}, which may or may not be the unit of the column {column}"
        remedy = f'settle it with units = {{"{column}" = "{doubt.unit.name}"}}, or another unit, or "pu" for a factor'
        if doubt.unit.kind == "price":
            remedy = f'settle it with its unit, as in units = {{"{column}" = "ct/kWh"}}'
        if not np.isclose(other.factor, found.factor, atol=0):
            raise ValueError(f"{unclear}; {remedy}")
        if other.notes and not found.notes:
            found = replace(found, notes=(f"{unclear}. It was taken as a plain factor; {remedy}",))
    return found


def _for_key(series: Series, value: float | str, key: str, unit: Unit) -> Conversion:
    if key.endswith("_per_mwh") and unit.kind in ("price", "energy"):
        unit = unit if unit.kind == "price" else as_price(unit)
        return _converted(series, value, unit, unit.size, "a price per MWh")
    if key.endswith("_mw") and unit.kind in ("power", "energy"):
        return _to_power(series, value, unit, 1.0)
    use = "a price per MWh" if key.endswith("_per_mwh") else "MW" if key.endswith("_mw") else "a plain factor"
    return Conversion(notes=(f"{_stated(series, value, unit)}, but {key} takes it unconverted, as {use}",))


def _for_profile(series: Series, profile: str, size_mw: float, size_is_one: bool, unit: Unit) -> Conversion:
    convertible = unit.kind in ("power", "energy")
    if convertible and (size_is_one or np.isclose(size_mw, unit.size, atol=0)):
        return replace(_to_power(series, profile, unit, size_mw), unit_mw=unit.size)
    remedy = "give a size of 1 to have it converted" if convertible else "check that the size makes up for the unit"
    note = f"{_stated(series, profile, unit)}, but was taken unconverted, as a factor on its size; {remedy}"
    return Conversion(notes=(note,))


def _to_power(series: Series, column: float | str, unit: Unit, size_mw: float) -> Conversion:
    if unit.kind == "power":
        return _converted(series, column, unit, unit.size / size_mw, "MW" if size_mw == 1 else "the size's unit")
    hours = series.row_hours
    found = _converted(series, column, unit, unit.size / hours / size_mw, f"the mean power of {60 * hours:g} minutes")
    values = series.resolve(column, signed=True)
    if len(values) >= FEWEST_METER_READINGS and (np.diff(values) >= 0).all() and len(set(values)) > len(values) / 2:
        doubt = f"{_stated(series, column, unit)} and never falls; if it is a meter's running total, give its steps"
        return Conversion(found.factor, (*found.notes, doubt))
    return found


def _converted(series: Series, column: float | str, unit: Unit, factor: float, target: str) -> Conversion:
    if np.isclose(factor, 1):
        return Conversion()
    return Conversion(factor, (f"{_stated(series, column, unit)}, so it was converted to {target} (times {factor:g})",))


def _stated(series: Series, column: float | str, unit: Unit) -> str:
    return f"{series.source}: the column {column} is in {unit.name}"
