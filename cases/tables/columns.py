"""Declaring columns, and finding them among a table's headers."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

REQUIRED: Any = object()
# For each declared unit, the spellings accepted and how many of each make one of it.
UNITS: dict[str, dict[str, float]] = {
    "mw": {"mw": 1, "kw": 1e3, "w": 1e6},
    "mwh": {"mwh": 1, "kwh": 1e3, "wh": 1e6},
    "mvar": {"mvar": 1, "kvar": 1e3, "var": 1e6},
    "mva": {"mva": 1, "kva": 1e3, "va": 1e6},
    "kv": {"kv": 1, "v": 1e3},
    "ka": {"ka": 1, "a": 1e3},
    "ohm": {"ohm": 1, "ohms": 1, "ω": 1},
}
UNIT_WORDS = frozenset(word for spellings in UNITS.values() for word in spellings)
REMARK_HEADERS = frozenset({"remark", "remarks", "comment", "comments", "note", "notes", "description"})
# In order of preference, since a table may well hold more than one.
TIME_HEADERS = (
    "time", "timestamp", "datetime", "start", "start_time", "interval_start", "period_start", "snapshot", "time_local",
    "local_time", "time_utc", "utc_time", "timestamp_utc", "utc_timestamp", "datetime_utc", "utc", "time_of_day",
    "zeit", "uhrzeit", "zeitstempel", "heure", "hora",
)  # fmt: skip
DATE_HEADERS = ("date", "day", "datum", "fecha")


@dataclass(frozen=True)
class Column:
    """`default` fills an absent column. A blank cell is a fault unless `blank_ok`, and then reads as NaN or None.

    No unknown header is suspected of standing for a column that is `seldom_given`.
    """

    name: str
    kind: Literal["text", "number", "integer", "flag", "time", "bus"]
    default: Any = REQUIRED
    minimum: float | None = None
    maximum: float | None = None
    unique: bool = False
    blank_ok: bool = False
    above: float | None = None
    aliases: tuple[str, ...] = ()
    seldom_given: bool = False

    @property
    def unit(self) -> str | None:
        last = self.name.rpartition("_")[2]
        return last if self.kind == "number" and last in UNITS and last != self.name else None

    def stems(self) -> list[str]:
        """Its names without the unit."""
        return [name.removesuffix(f"_{self.unit}") for name in (self.name, *self.aliases)]

    def spellings(self) -> dict[str, float]:
        """Each accepted header, squashed, with the number to divide its values by."""
        if self.kind == "time":
            return dict.fromkeys(map(squash, (self.name, *self.aliases, *TIME_HEADERS, *DATE_HEADERS)), 1)
        if self.unit is None:
            return dict.fromkeys(map(squash, self.stems()), 1)
        return {
            squash(stem) + word: 1 / count if stem.endswith("_per") else count
            for stem in self.stems()
            for word, count in UNITS[self.unit].items()
        }


def header_words(header: str) -> list[str]:
    """The words of a header, whatever its case, spacing and brackets."""
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", header).casefold())
    if len(words) > 2 and words[-1] in UNIT_WORDS and re.search(r"\sin\s+\w+\W*$", header, re.IGNORECASE):
        del words[-2]
    return words


def squash(header: str) -> str:
    return "".join(header_words(header))


def unit_problem(header: str, column: Column) -> str | None:
    """What is wrong with a header that names `column` with no unit, or with one of another kind."""
    if column.unit is None:
        return None
    words = header_words(header)
    stems = {squash(stem) for stem in column.stems()}
    accepted = " or ".join(f"{column.stems()[0]}_{word}" for word in list(UNITS[column.unit])[:2])
    if "".join(words) in stems:
        return f"the column has no unit; name it {accepted}"
    if "".join(words[:-1]) in stems and words[-1] in UNIT_WORDS:
        return f"the unit does not fit this quantity; give it as {accepted}"
    return None


def lookalike(header: str, columns: Sequence[Column]) -> Column | None:
    """The column that an unknown header most likely means: by spelling, else by a unit of the same kind.

    Among several of that unit, it is the first of those that share the most words with the header.
    """
    words = header_words(header)
    by_spelling = {spelling: column for column in columns for spelling in column.spellings()}
    close = difflib.get_close_matches("".join(words), by_spelling, n=1, cutoff=0.75)
    if close:
        return by_spelling[close[0]]
    for column in sorted(columns, key=lambda column: -_shared_words(words, column)):
        if column.unit and words and words[-1] in UNITS[column.unit] and "/" not in header and "per" not in words:
            return column
        if any(f"_{stem}_" in f"_{'_'.join(words)}_" for stem in column.stems()):
            return column
    return None


def _shared_words(words: list[str], column: Column) -> int:
    own = header_words(column.stems()[0])
    return sum(bool(difflib.get_close_matches(word, own, cutoff=0.75)) for word in words)
