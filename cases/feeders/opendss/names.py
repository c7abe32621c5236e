"""Full names for what a script abbreviates, or gives by position."""

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from cases.feeders.opendss.words import ScriptError, Word, shown
from netsim.opendss.process import Remote
from netsim.opendss.vocabulary import Lists


class Names:
    """An abbreviation means the first name that begins with it."""

    def __init__(self, names: Sequence[str], what: str) -> None:
        self._names, self._what = names, what
        self._positions = {name[:end]: at for at, name in reversed(list(enumerate(names))) for end in range(len(name))}
        self._positions |= {name: at for at, name in enumerate(names)}
        del self._positions[""]

    def full(self, name: str) -> str:
        if (at := self._positions.get(name.lower())) is None:
            close = difflib.get_close_matches(name[:80].lower(), self._names, n=1)
            raise ScriptError(f"{shown(name)} is no {self._what}" + (f"; did you mean {close[0]}?" if close else ""))
        return self._names[at]

    def of(self, words: Sequence[Word]) -> Iterator[Word]:
        """A value with no name is for the name after the last. As in the engine, an empty value ends the line."""
        at = -1
        for word in words:
            if not word.value:
                return
            at = self._positions[self.full(word.name)] if word.name else at + 1
            if at >= len(self._names):
                raise ScriptError(f"{shown(word.value)} has no name, and no {self._what} is left for it")
            yield Word(self._names[at], word.value, word.quoted)


@dataclass(frozen=True)
class Vocabulary:
    """`files` are the properties, as class and name, that make the engine open a file or a library."""

    commands: Names
    options: Names
    properties: dict[str, Names]
    files: frozenset[tuple[str, str]]


@cache
def vocabulary() -> Vocabulary:
    commands, options, classes = Remote(Lists).call("read")
    return Vocabulary(
        Names(commands, "command of OpenDSS"),
        Names(options, "option of OpenDSS"),
        {kind: Names([name for name, _ in listed], f"property of a {kind}") for kind, listed in classes.items()},
        frozenset((kind, name) for kind, listed in classes.items() for name, is_file in listed if is_file),
    )
