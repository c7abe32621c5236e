"""Resolving what a user calls a bus to its identifier."""

import re
from collections import Counter, defaultdict

import pandas as pd

from cases.tables.cells import cell_text
from cases.tables.columns import header_words
from cases.tables.text import unprotect_text

IDENTIFIER = re.compile(r"(?:(?:bus|node)[\s_#-]*)?(\d{1,18})(?:[.,]0{1,2})?", re.IGNORECASE)
PLAIN_NUMBER = re.compile(r"\d+([.,]0+)?")


class BusFinder:
    """A bare number is an identifier; other text is a name first. One finder serves one table."""

    def __init__(self, buses: pd.DataFrame) -> None:
        self._identifiers = set(buses.index)
        self.names = list(buses.index) if any(isinstance(bus, str) for bus in buses.index[:1]) else []
        self._as_written = {name: position for position, name in enumerate(self.names)}
        # PyPSA's names may differ in letter case alone. Those are found only as they are written.
        spellings = Counter(name.lower() for name in self.names)
        self._by_case = {name.lower(): at for name, at in self._as_written.items() if spellings[name.lower()] == 1}
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._loose: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for bus, name in buses.get("name", pd.Series()).items():
            if text := cell_text(name):
                self._exact[text].append(bus)
                self._loose[tuple(header_words(text))].append(bus)
        # Where names are numbers too, a table that mixed both readings would put power at the wrong buses.
        self._names_clash = any(
            name.isdecimal() and int(name) in self._identifiers and named != [int(name)]
            for name, named in self._exact.items()
        )
        self.doubts: list[str] = []

    def find(self, text: str, by_name: bool = False) -> int | str:
        """The identifier, or why there is none. With `by_name`, the header has said that numbers are names too."""
        text = unprotect_text(text)
        if self.names:
            return self._as_written[text] if text in self._as_written else self._find_name(text.strip())
        match = IDENTIFIER.fullmatch(text)
        number = int(match[1]) if match and int(match[1]) in self._identifiers else None
        named = self._exact.get(text) or (None if text[:1] in "+-" else self._loose.get(tuple(header_words(text))))
        if not named and by_name and self._names_clash:
            return f"the feeder has no bus named {text!r}"
        if not named:
            return f"the feeder has no bus {text[:60]!r}" if number is None else number
        if PLAIN_NUMBER.fullmatch(text) and not by_name:
            return self._find_number(text, number, named)
        if len(named) > 1:
            return f"{text!r} is the name of buses {', '.join(map(str, named[:5]))}; give the identifier"
        if number not in (None, named[0]) and not by_name:
            if text not in self._exact:
                return f"{text!r} could be identifier {number} or the name of bus {named[0]}; give the bare identifier"
            self.doubts.append(f"{text!r} was read as the name of bus {named[0]}, not as identifier {number}")
        return named[0]

    def identifier(self, found: int) -> int | str:
        """Where the identifiers are `names`, as in OpenDSS and PyPSA, `find` gives a position among them."""
        return self.names[found] if self.names else found

    def _find_name(self, text: str) -> int | str:
        match = IDENTIFIER.fullmatch(text)
        # A spreadsheet makes 632.0 of 632, and a wide table's header says "bus 632".
        for name in (text, *([match[1]] if match else []), re.sub(r"(?i)^bus\s+", "", text)):
            if name in self._as_written:
                return self._as_written[name]
            if name.lower() in self._by_case:
                return self._by_case[name.lower()]
        if (bus := text.partition(".")[0]).lower() in self._by_case:
            return f"{text[:60]!r} names nodes of the bus {bus}; give the bus alone, and the nodes in a column phase"
        return f"the feeder has no bus {text[:60]!r}"

    def _find_number(self, text: str, number: int | None, named: list[int]) -> int | str:
        if number is not None:
            if number not in named:
                self.doubts.append(f"bus {text} was read as an identifier, not as the name of bus {named[0]}")
            return number
        if self._names_clash or len(named) > 1:
            return f"{text} is only a name (of bus {named[0]}), and numbers on this feeder are read as identifiers"
        return named[0]
