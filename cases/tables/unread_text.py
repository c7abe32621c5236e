"""Text in and round a table that the reader does not understand, and that could change what its numbers mean.

A title cannot be told from an instruction in every language. Refusing both would refuse sound files, so the text is
quoted in a phrase that completes "Not judged:" in a headline.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from cases.tables.columns import header_words, squash
from cases.tables.headers import legend_entry
from cases.tables.outside_units import LONGEST_REMARK, SAMPLE_TEXTS, UNIT_LABELS
from cases.tables.sheet import Sheet
from cases.tables.units import states_unit
from netsim.wording import some

# As in "Factor: 40", "CT,200/5" and "x1000". A year, a long number or one with a leading zero is a label.
BARE_FACTOR = re.compile(
    r"(?:^|[^\d)\]][:=\uff1a]|\bx|[*\u00d7])\s*[-+]?(?!20[1-9]\d$|0\d)\d{1,5}(?:[.,]\d+)?(?:/\d{1,3}|:\d)?$"
)
# Many languages share these roots.
SIGN_OR_SCALE = re.compile(r"(?:po[sz]it|negat)[iy](?!on)|multipl[iy]", re.IGNORECASE)
LIKE_A_UNIT = re.compile(r"[km]wh|watt", re.IGNORECASE)
# What follows a bracket, a comma or a slash in a header is more often its unit than its name.
AFTER_THE_NAME = re.compile(r"[(\[{,/\u00b7\uff08\u3010]\W*\w")
LONGEST_QUOTE = 60


def unread_remarks(sheet: Sheet, is_unit_settled: bool = False, words: Collection[str] = ()) -> list[str]:
    """A phrase for the remarks that look like a factor, a sign or an unknown unit, or have one of these `words`."""
    found = [
        text
        for text, cells in _remarks(sheet)
        if any(map(BARE_FACTOR.search, cells))
        or SIGN_OR_SCALE.search(text)
        or any(word in words for word in header_words(text))
        or (not is_unit_settled and _has_unknown_unit(text))
    ]
    return [f"the text {quoted(found)} in {Path(sheet.source).name}"] if found else []


def possible_units(sheet: Sheet, positions: Collection[int]) -> dict[str, str]:
    """By header, for those of these columns that have no known unit: the text that could be one, in quotes."""
    shared = [*(text for text, _ in _remarks(sheet)), *_column_labels(sheet, positions)]
    found = {}
    for header in (sheet.headers[position] for position in positions):
        text = f"{header} {sheet.legend.get(header, '')}".strip()
        own = [text] if header in sheet.legend or AFTER_THE_NAME.search(text) or LIKE_A_UNIT.search(text) else []
        if (own or shared) and not states_unit(text):
            found[header] = quoted([*own, *shared])
    return found


def quoted(texts: Sequence[str]) -> str:
    shown = (text if len(text) <= LONGEST_QUOTE else f"{text[:LONGEST_QUOTE]}..." for text in texts)
    return some(f'"{text}"' for text in shown)


def _remarks(sheet: Sheet) -> Iterator[tuple[str, list[str]]]:
    """The text and the cells of each. A legend's line belongs to its own column."""
    for row in sheet.remarks.values():
        cells = [" ".join(cell[:LONGEST_REMARK].split()) for cell in row[:SAMPLE_TEXTS] if cell.strip()]
        if any(map(squash, cells)) and not legend_entry(row, sheet.headers):
            yield ", ".join(cells), cells


def _has_unknown_unit(text: str) -> bool:
    is_labelled = not UNIT_LABELS.isdisjoint(header_words(text)[:1])
    return bool(is_labelled or LIKE_A_UNIT.search(text)) and not states_unit(text)


def _column_labels(sheet: Sheet, positions: Collection[int]) -> Iterator[str]:
    """A column of words may hold the unit of its neighbours if it is called so, or never changes."""
    for position in (position for position in positions if not sheet.holds_numbers(position)):
        header, texts = sheet.headers[position], sorted(set(sheet.cells[position].texts[:SAMPLE_TEXTS]) - {""})
        if texts and (len(texts) == 1 or squash(header) in UNIT_LABELS):
            yield f"{header}: {texts[0]}"
