"""What an unknown header may stand for. Following a hint must never give values a wrong unit or sign."""

import difflib
from collections.abc import Sequence

from cases.tables.columns import REQUIRED, UNIT_WORDS, UNITS, Column, header_words, squash
from cases.tables.sheet import Sheet
from cases.tables.units import unit_in_header

DRAWING = frozenset(
    {"consumption", "consumed", "demand", "load", "import", "imported", "usage", "offtake", "buy", "purchase", "fixed",
     "elastic", "flexible", "verbrauch", "bezug", "last"}
)  # fmt: skip
FEEDING = frozenset(
    {"generation", "generated", "gen", "production", "output", "renewable", "pv", "solar", "wind", "export", "exported",
     "injection", "feed", "feedin", "sell", "sale", "erzeugung", "einspeisung"}
)  # fmt: skip


def opposed(name: str, other: str) -> bool:
    """Whether one name speaks of power drawn and the other of power fed in."""
    return _direction(name) * _direction(other) < 0


def suspect(sheet: Sheet, position: int, absent: list[Column], strict: bool) -> tuple[str, str] | None:
    """The absent column that an unknown one may stand for, and the fault to report."""
    header = sheet.headers[position]
    if not header:
        return "", "there are values but no header; name the column, or put quotes round any decimal commas"
    for column in absent:
        if problem := _unit_problem(header, column):
            return column.name, problem
    alike = [column for column in absent if column.sign or not opposed(header, column.name)]
    if meant := _lookalikes(header, alike):
        names = " or ".join(_name_for(header, column) for column in meant)
        return meant[0].name, f"unknown column; did you mean {names}?{_cautions(header, meant[0])} If not, delete it"
    numeric = sheet.holds_numbers(position)
    hidden = [c for c in absent if c.default is not REQUIRED and (c.kind == "flag" or (c.kind != "text") == numeric)]
    if strict and hidden:
        fitting = [column.name for column in hidden if column in alike and column.unit is None]
        if nearest := difflib.get_close_matches(header.casefold(), fitting, n=1, cutoff=0):
            return nearest[0], f"unknown column, while {nearest[0]} is absent; rename it, delete it or call it 'notes'"
    if (strict and hidden) or _lookalikes(header, absent):
        return "", "unknown column; name it for its quantity and its unit, delete it or call it 'notes'"
    return None


def advice_on_missing(column: Column) -> str:
    if column.unit is None:
        return ""
    return f"; name it {_accepted(column)}, by the unit of its values" + (f"; {column.sign}" if column.sign else "")


def _direction(name: str) -> int:
    words = header_words(name)
    return bool(FEEDING.intersection(words)) - bool(DRAWING.intersection(words))


def _accepted(column: Column) -> str:
    return " or ".join(f"{column.stems()[0]}_{word}" for word in list(UNITS[column.unit or ""])[:2])


def _own_unit(header: str, column: Column) -> str | None:
    """The header's unit, if the column may be given in it."""
    unit, per = unit_in_header(header), column.stems()[0].endswith("_per")
    if unit and ((unit.kind == "other" and "/" in unit.name) or unit.in_hundredths or (unit.kind == "price") > per):
        return None
    if unit and unit.kind == "power" and unit.name.endswith("/h"):
        return None
    last = (header_words(header) or [""])[-1]
    return last if column.unit and last in UNITS[column.unit] else None


def _name_for(header: str, column: Column) -> str:
    """The column's name in the header's unit, so that renaming is all it takes."""
    unit = _own_unit(header, column)
    return f"{column.stems()[0]}_{unit}" if unit else _accepted(column) if column.unit else column.name


def _cautions(header: str, column: Column) -> str:
    cautions = [column.sign] if column.sign else []
    if not _own_unit(header, column):
        if unit_in_header(header) or UNIT_WORDS.intersection(header_words(header)[-1:]):
            cautions.insert(0, "that is another unit, so convert the values too")
        elif column.unit:
            cautions.insert(0, "choose by the unit of the values")
    return "".join(f" {caution[0].upper()}{caution[1:]}." for caution in cautions)


def _unit_problem(header: str, column: Column) -> str | None:
    """What is wrong with a header that names `column` with no unit, or with one of another kind."""
    if column.unit is None:
        return None
    words = header_words(header)
    stems, sign = {squash(stem) for stem in column.stems()}, f"; {column.sign}" if column.sign else ""
    if "".join(words) in stems:
        return f"the column has no unit; name it {_accepted(column)}{sign}"
    if "".join(words[:-1]) in stems and words[-1] in UNIT_WORDS:
        return f"the unit does not fit this quantity; convert the values, and give them as {_accepted(column)}{sign}"
    return None


def _lookalikes(header: str, columns: Sequence[Column]) -> list[Column]:
    """The columns that an unknown header most likely means: by spelling, else by a unit of the same kind.

    Among several of that unit, they are those that share the most words, and then a direction, with the header.
    """
    words = header_words(header)
    by_spelling = {spelling: column for column in columns for spelling in column.spellings()}
    if close := difflib.get_close_matches("".join(words), by_spelling, n=1, cutoff=0.75):
        return [by_spelling[close[0]]]
    likeness = {
        column: (_shared_words(words, column), _direction(header) * _direction(column.name))
        for column in columns
        if (_own_unit(header, column) and "/" not in header and "per" not in words)
        or any(f"_{stem}_" in f"_{'_'.join(words)}_" for stem in column.stems())
    }
    return [column for column in likeness if likeness[column] == max(likeness.values())][:4]


def _shared_words(words: list[str], column: Column) -> int:
    own = header_words(column.stems()[0])
    return sum(bool(difflib.get_close_matches(word, own, cutoff=0.75)) for word in words)
