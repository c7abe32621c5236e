"""Reading numbers written with a decimal point or comma, with or without thousands marks."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

BLOCK = 4096
SPACES = " '\u2019"
GROUPED = re.compile(rf"([-+]?[1-9]\d{{0,2}}([.,{SPACES}])\d{{3}}(?:\2\d{{3}})*)(?:(?!\2)([.,])(\d*))?")
TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
ACCOUNTING_NEGATIVE = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True, eq=False)
class Numbers:
    """`values` are NaN where a text is no finite number. A lone mark is taken as decimal until `settle` knows better.

    `doubtful` marks, for each of point and comma, the texts like 1,234. `decimal_marks` are those that others prove.
    """

    values: np.ndarray
    doubtful: dict[str, np.ndarray]
    decimal_marks: set[str]


def scan_numbers(texts: np.ndarray) -> Numbers:
    values = np.full(len(texts), np.nan)
    doubtful = {mark: np.zeros(len(texts), bool) for mark in OTHER_MARK}
    proven: set[str] = set()
    for start in range(0, len(texts), BLOCK):
        part = slice(start, start + BLOCK)
        block = texts[part]
        try:
            values[part] = _to_floats(block)
        except ValueError:
            block = np.array([_plain_form(text, proven) for text in block], dtype=texts.dtype)
            values[part] = [_float_or_nan(text) for text in block]
        for mark in OTHER_MARK:
            place = np.strings.find(block, mark)
            marked = (place >= 0) & np.isfinite(values[part])
            suspects = np.flatnonzero(marked & (place == np.strings.str_len(block) - 4))
            doubtful[mark][start + suspects] = _could_be_thousands(block[suspects], mark)
            if (marked & ~doubtful[mark][part]).any():
                proven.add(mark)
    values[np.isinf(values)] = np.nan
    return Numbers(values, doubtful, proven)


def _to_floats(texts: np.ndarray) -> np.ndarray:
    try:
        return texts.astype(float)
    except ValueError:
        return np.strings.replace(texts, ",", ".").astype(float)


def _could_be_thousands(texts: np.ndarray, mark: str) -> np.ndarray:
    """`TWO_READINGS` for many numbers at once, each with three characters after the mark."""
    digits = np.strings.replace(np.strings.lstrip(texts, "+-"), mark, "")
    length = np.strings.str_len(digits)
    return np.strings.isdecimal(digits) & (length >= 4) & (length <= 6) & ~np.strings.startswith(digits, "0")


def decimal_marks(columns: Iterable[Numbers]) -> set[str]:
    return set().union(*(column.decimal_marks for column in columns))


def settle(numbers: Numbers, marks: set[str], point_is_usual: bool, typed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which of them stay ambiguous, going by the decimal marks of all the table's numbers."""
    values, ambiguous = numbers.values.copy(), np.zeros(len(numbers.values), bool)
    for mark, doubtful in numbers.doubtful.items():
        # Columns pasted together can differ in style, so a column's own proof of a decimal mark comes first.
        if numbers.decimal_marks == {mark} or marks == {mark} or (not marks and mark == "." and point_is_usual):
            continue
        if marks == {OTHER_MARK[mark]} and not (typed and mark == ","):
            values[doubtful] = np.round(values[doubtful] * 1000)
        else:
            ambiguous |= doubtful
    values[ambiguous] = np.nan
    return values, ambiguous


def ambiguity(text: str) -> str:
    whole, decimal = re.sub("[.,]", "", text), text.replace(",", ".")
    return f"{text} could mean {decimal} or {whole}, and nothing settles it; write {text}0 or {whole}"


def _plain_form(text: str, proven: set[str]) -> str:
    """The text without thousands marks and typographic signs. Notes in `proven` the decimal mark that it implies."""
    text = unicodedata.normalize("NFKC", text) if not re.search("[²³¹]", text) else text
    text = text.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    if accounting := ACCOUNTING_NEGATIVE.fullmatch(text):
        text = f"-{accounting[1] or accounting[2]}"
    grouped = GROUPED.fullmatch(text)
    if grouped is None or TWO_READINGS.fullmatch(text):
        return text
    whole, group_mark, decimal_mark, fraction = grouped.groups()
    if group_mark in OTHER_MARK:
        proven.add(OTHER_MARK[group_mark])
    return whole.replace(group_mark, "") + (decimal_mark + fraction if decimal_mark else "")


def _float_or_nan(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan
