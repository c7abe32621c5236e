"""Declaring columns, and the spellings of their headers."""

import re
import unicodedata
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
PER_KELVIN = "_per_k"
UNIT_WORDS = frozenset(word for spellings in UNITS.values() for word in spellings)
REMARK_HEADERS = frozenset({"remark", "remarks", "comment", "comments", "note", "notes", "description"})
# In order of preference, since a table may well hold more than one.
TIME_HEADERS = (
    "time", "timestamp", "datetime", "start", "start_time", "interval_start", "period_start", "snapshot", "time_local",
    "local_time", "time_utc", "utc_time", "timestamp_utc", "utc_timestamp", "datetime_utc", "utc", "time_of_day",
    "zeit", "uhrzeit", "zeitstempel", "heure", "hora", "settlementdate", "interval_end", "period_end", "hour_ending",
)  # fmt: skip
DATE_HEADERS = ("date", "day", "datum", "fecha")


@dataclass(frozen=True)
class Column:
    """`default` fills an absent column. A blank cell is a fault unless `blank_ok`, and then reads as NaN or None.

    Text such as n/a counts as blank only with `missing_ok`, which is for numbers that are not taken as zero when blank.
    No unknown header is suspected of standing for a column that is `seldom_given`. `sign` is told with any hint.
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
    missing_ok: bool = False
    sign: str = ""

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
        if self.kind == "number" and self.name.endswith(PER_KELVIN):
            aliases = tuple(alias.removesuffix(PER_KELVIN) for alias in self.aliases)
            divided = Column(self.name.removesuffix(PER_KELVIN), "number", aliases=aliases).spellings()
            return {stem + per: count for stem, count in divided.items() for per in ("perk", "perc", "k", "c")}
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
