"""Numbers and names that a script keeps in other files, read here so that the engine opens none."""

import math
import re
from pathlib import Path

import numpy as np

from cases.feeders.opendss.files import Files
from cases.feeders.opendss.words import ScriptError, Word, shown, split

BINARY = {"sngfile": "<f4", "dblfile": "<f8"}
# For each class with data files: the property that counts its points, and those that the columns of a file fill.
TABLES = {
    "loadshape": ("npts", ("hour", "mult")),
    "tshape": ("npts", ("hour", "temp")),
    "priceshape": ("npts", ("hour", "price")),
    "xycurve": ("npts", ("xarray", "yarray")),
    "growthshape": ("npts", ("year", "mult")),
    "spectrum": ("numharm", ("harmonic", "%mag", "angle")),
}
TABLE_FILES = ("csvfile", "pqcsvfile", *BINARY)
SEPARATOR = re.compile(r"\s*,\s*|\s+")


def read_array(value: str, files: Files, folder: Path, numeric: bool) -> list[str]:
    """The items of a value such as (file=shape.csv, col=2, header=yes)."""
    first, *others = split(value) or [Word("", "")]
    kind = next((kind for kind in ("file", *BINARY) if first.name and kind.startswith(first.name.lower())), None)
    if kind is None:
        raise ScriptError(f"{shown(value)} is neither a list nor a file, as in (file=shape.csv)")
    path = files.find(first.value, folder)
    if kind in BINARY:
        return _binary(path, files, kind, 1)[0]
    column, header = 1, False
    for name, given, _ in others:
        if name and "column".startswith(name.lower()):
            column = whole_number(given)
        elif name and "header".startswith(name.lower()):
            header = given.lower().startswith(("y", "t"))
    return _text(path, files, [max(column, 1) - 1], header, numeric)[0]


def read_table(kind: str, word: Word, timed: bool, files: Files, folder: Path) -> dict[str, list[str]]:
    """The arrays that a property such as csvfile fills. A shape's file has hours only if it has no fixed interval."""
    names = [name for name in TABLES[kind][1] if timed or name != "hour"] + ["qmult"] * (word.name == "pqcsvfile")
    path = files.find(word.value, folder)
    if word.name in BINARY:
        return dict(zip(names, _binary(path, files, word.name, len(names)), strict=True))
    return dict(zip(names, _text(path, files, list(range(len(names))), False, True), strict=True))


def read_coordinates(path: Path, files: Files) -> dict[str, tuple[float, float]]:
    """Rows that are no bus with two numbers, such as headers and comments, are passed over."""
    found = {}
    for line in files.text(path).split("\n"):
        cells = [word.value for word in split(line)]
        if len(cells) >= 3 and is_number(cells[1]) and is_number(cells[2]):
            found[cells[0].lower()] = float(cells[1]), float(cells[2])
    return found


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text)) and "_" not in text
    except ValueError:
        return False


def _are_numbers(texts: list[str]) -> bool:
    try:
        return bool(texts) and math.isfinite(sum(map(float, texts))) and "_" not in "".join(texts)
    except ValueError:
        return False


def whole_number(text: str) -> int:
    if not is_number(text):
        raise ScriptError(f"{shown(text)} must be a plain number")
    return round(float(text))


def _binary(path: Path, files: Files, kind: str, columns: int) -> list[list[str]]:
    data, size = files.data(path), np.dtype(BINARY[kind]).itemsize
    values = np.frombuffer(data, BINARY[kind], len(data) // size // columns * columns).astype(float)
    if not (len(values) and np.isfinite(values).all()):
        raise ScriptError(f"{path.name} does not hold packed numbers")
    return [list(map(repr, column)) for column in values.reshape(-1, columns).T.tolist()]


def _text(path: Path, files: Files, columns: list[int], header: bool, numeric: bool) -> list[list[str]]:
    lines = files.text(path).rstrip("\x1a \t\n").split("\n")[header:]
    if numeric and columns == [0] and _are_numbers(lines):  # by far the usual case, and a tenth of the work
        return [list(map(str.strip, lines))]
    rows = [SEPARATOR.split(line.strip()) if "," in line else line.split() for line in lines]
    rows = rows if numeric else [row for row in rows if row]
    found = [[row[column].strip("\"'") if column < len(row) else "" for row in rows] for column in columns]
    for column, cells in zip(columns, found, strict=True):
        if numeric and not _are_numbers(cells):
            line = next((at for at, cell in enumerate(cells) if not is_number(cell)), 0) + 1 + header
            raise ScriptError(f"{path.name} has no number in line {line}, column {column + 1}")
    return found
