"""A line of script as OpenDSS splits it, and values written so that it cannot split them another way."""

import re
from collections.abc import Iterator
from typing import NamedTuple

QUOTES = ("[]", "()", '""', "''", "{}")
QUOTED = "|".join(rf"\{pair[0]}([^\{pair[1]}]*)\{pair[1]}?" for pair in QUOTES)
TOKEN = re.compile(rf"(?:{QUOTED}|((?:[^ \t,=!/]+|/(?!/))*))[ \t]*([,=]?)[ \t]*")
BARE = re.compile(r"[\w.+\-%*]+", re.ASCII)
# The engine reads a file wherever it finds `name=` inside a value, and a variable wherever a word begins with @.
ACTIVE = re.compile(r"[=\x00-\x08\x0a-\x1f]")
VARIABLE_START = re.compile(r"(?:^|[\s,|\[\](){}\"'])@")


class ScriptError(Exception):
    """What is wrong with the line being read. The reader adds the file and the line."""


class Word(NamedTuple):
    """`name` is empty for a value that is known by its position. Only a quoted value may be a sum, as in (8 1000 /)."""

    name: str
    value: str
    quoted: bool = False


def split(line: str) -> list[Word]:
    words, name = [], None
    for value, quoted, delimiter in _tokens(line.strip()):
        if delimiter == "=" and name is None:
            name = value
        else:
            words.append(Word(name or "", value, quoted))
            name = None
    return words if name is None else [*words, Word(name, "")]


def _tokens(line: str) -> Iterator[tuple[str, bool, str]]:
    at = 0
    while at < len(line) and not line.startswith(("!", "//"), at):
        match = TOKEN.match(line, at)
        assert match
        *quoted, bare, delimiter = match.groups()
        yield (bare if bare is not None else next(text for text in quoted if text is not None)), bare is None, delimiter
        at = match.end()


def written(value: str, quoted: bool = False) -> str:
    if not quoted and BARE.fullmatch(value):
        return value
    quotes = next((pair for pair in QUOTES if pair[1] not in value), None)
    if quotes is None or ACTIVE.search(value) or ("@" in value and VARIABLE_START.search(value)):
        raise ScriptError(f"{shown(value)} cannot be used as a value or a name")
    return f"{quotes[0]}{value}{quotes[1]}"


def shown(text: str) -> str:
    return repr(text if len(text) <= 80 else f"{text[:77]}...")


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Each line with its number, but for block comments, which take whole lines."""
    commented = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip().strip("\x1a\ufeff")
        commented = commented or line.startswith("/*")
        if line and not commented:
            yield number, line
        commented = commented and "*/" not in line
