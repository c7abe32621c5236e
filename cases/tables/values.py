"""Giving a column's cells their type. A faulty cell is reported to the sheet and left missing."""

import unicodedata

import numpy as np
import pandas as pd

from cases.tables.buses import BusFinder
from cases.tables.columns import Column, header_words, squash
from cases.tables.numbers import Numbers, ambiguity, settle
from cases.tables.sheet import Sheet
from cases.tables.text import unprotect_text

EMPTY = "the cell is empty"
MISSING_WORDS = ("", "NaN", "nan", "NA", "N/A", "n/a", "None", "null", "NULL")
FLAGS = {
    **dict.fromkeys(("1", "true", "yes", "y", "t", "on", "closed", "wahr", "ja", "vrai", "oui"), True),
    **dict.fromkeys(("0", "false", "no", "n", "f", "off", "open", "falsch", "nein", "faux", "non"), False),
}


def read_numbers(sheet: Sheet, position: int, column: Column, numbers: Numbers, marks: set[str]) -> np.ndarray:
    """Floats in the column's declared unit. `marks` are the decimal marks that the whole table proves."""
    cells, header = sheet.cells[position], sheet.label(position)
    values, ambiguous = settle(numbers, marks, sheet.decimal_point_is_usual, sheet.typed)
    unreadable = np.isnan(values)
    if column.blank_ok:
        blanks = MISSING_WORDS if column.missing_ok else ("",)
        unreadable[unreadable] = [text not in blanks for text in cells.texts[unreadable]]

    def cause(row: int) -> str:
        text = cells.text(row)
        if ambiguous[cells.codes[row]]:
            return ambiguity(text)
        remedy = "; give the number, or leave the cell empty if it does not apply" if column.blank_ok else ""
        return f"{text[:60]!r} is not a finite number{remedy}" if text else EMPTY

    sheet.report(np.flatnonzero(unreadable[cells.codes]), header, cause, cells.codes)
    values /= column.spellings().get(squash(header), 1)
    rules = _broken_rules(values, column)

    def broken_rule(row: int) -> str:
        return next(f"{cells.text(row)} {rule}" for wrong, rule in rules if wrong[cells.codes[row]])

    if rules:
        broken = np.any([wrong for wrong, _ in rules], axis=0)
        sheet.report(np.flatnonzero(broken[cells.codes]), header, broken_rule)
        values[broken] = np.nan
    return values[cells.codes]


def _broken_rules(values: np.ndarray, column: Column) -> list[tuple[np.ndarray, str]]:
    unit = f" (as {column.name})" if column.unit else ""
    rules = []
    if column.kind == "integer":
        rules.append(((values % 1 > 0) | (np.abs(values) > 2**53), "is not a usable whole number"))
    if column.minimum is not None:
        rules.append((values < column.minimum, f"must be at least {column.minimum:.10g}{unit}"))
    if column.above is not None:
        rules.append((values <= column.above, f"must be above {column.above:.10g}{unit}"))
    if column.maximum is not None:
        rules.append((values > column.maximum, f"must be at most {column.maximum:.10g}{unit}"))
    return rules


def parse_flag(text: str) -> bool | None:
    return FLAGS.get(text.strip().casefold().removesuffix(".0").removesuffix(",0"))


def read_words(sheet: Sheet, position: int, column: Column, buses: BusFinder | None) -> pd.Series:
    """A column of text, flags or buses."""
    codes, texts = sheet.cells[position].distinct()
    values: list[object] = [None] * len(texts)
    causes: dict[int, str] = {}
    by_name = "name" in header_words(sheet.headers[position])
    for code, text in enumerate(texts):
        if not text:
            if not column.blank_ok:
                causes[code] = EMPTY
        elif column.kind == "text":
            values[code] = unprotect_text(unicodedata.normalize("NFC", text).replace("\u00a0", " "))
        elif column.kind == "flag":
            values[code] = parse_flag(text)
            if values[code] is None:
                causes[code] = f"{text[:60]!r} is neither yes nor no; write 1 or 0"
        elif buses is None:
            raise TypeError(f"the bus column {column.name} needs a feeder")
        elif isinstance(found := buses.find(text, by_name), str):
            causes[code] = found
        else:
            values[code] = buses.identifier(found)
    faulty = np.flatnonzero(np.isin(codes, list(causes)))
    sheet.report(faulty, sheet.label(position), lambda row: causes[codes[row]], codes)
    complete = None not in values
    dtype = {"bus": "int64" if complete else "Int64", "flag": bool if complete else object}.get(column.kind, object)
    dtype = object if column.kind == "bus" and buses and buses.names else dtype
    return pd.Series(pd.Series(values, dtype=dtype).array.take(codes), dtype=dtype, copy=False)
