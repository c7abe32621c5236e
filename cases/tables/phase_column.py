"""A table's column of phases. Power whose phase was overlooked would be spread over all three, and look safe."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from cases.tables.columns import Column, header_words
from cases.tables.matching import is_filler
from cases.tables.sheet import Sheet
from cases.tables.table import Table
from netsim.feeder import Feeder
from netsim.opendss.outline import is_opendss
from netsim.phases import ALL_PHASES, ASYMMETRIC_TABLES, PHASES, as_phase

# Another header is suspected by what its cells hold, not for being unknown.
PHASE = Column(
    "phase",
    "text",
    default=None,
    blank_ok=True,
    aliases=("phases", "connected_phase", "phasing", "ph"),
    seldom_given=True,
)
NAMES_A_PHASE = re.compile(r"\bphs?\b|phas|\bfas[ei]")
NAMES_A_CONNECTION = re.compile(r"\b(conn|cond|leg|wir|node|term)|leiter|anschluss")
# A column with more different texts is not one of phases.
MOST_SPELLINGS = 200


def read_phases(table: Table, feeder: Feeder, taken: Collection[int] = ()) -> np.ndarray:
    """Each row's position in `PHASES`, or -1 where its cell is faulty, for a table that declares `PHASE`.

    An unused column that seems to hold the phases is a fault, left in the table's sheet like those of the cells.
    `taken` are the positions of columns that were read apart from the table, as for `parse_table`.
    """
    sheet, given = table.sheet, "phase" in table.headers
    codes, texts = pd.factorize(table.frame.phase.fillna("")) if given else (np.zeros(len(table.frame), np.int8), [""])
    if not any(map(_has_letters, texts)):
        for position in range(len(sheet.headers)):
            if position not in taken and sheet.label(position) not in table.headers.values():
                refuse_unread_phases(sheet, position, feeder, "call it phase")
    counts = header_words(table.headers.get("phase", "")) == ["phases"] and set(texts) - {""} == {"1", "3"}
    if counts and not sheet.faults:
        doubt = "this may count phases or name them; give a, b, c or abc"
        sheet.report_column(sheet.headers.index(table.headers["phase"]), doubt)
    phases = pd.Index(PHASES).get_indexer([as_phase(text) for text in texts]).astype(np.int8)[codes]

    def cause(row: int) -> str:
        return f"{texts[codes[row]][:60]!r} is no phase; give a, b, c, a pair such as ab, or abc; 1, 2, 3 do too"

    sheet.report(np.flatnonzero(phases < 0), table.headers.get("phase", ""), cause, codes)
    return phases


def refuse_unread_phases(sheet: Sheet, position: int, feeder: Feeder, remedy: str) -> None:
    """Record a fault if this column, which nothing reads, seems to hold phases and is not at fault already."""
    place = f"column {sheet.label(position)}"
    if feeder.phases.mode == "balanced" or is_filler(sheet, position) or any(f.place == place for f in sheet.faults):
        return
    if _seems_phases(sheet, position, feeder):
        sheet.report_column(
            position, f"unknown column, which seems to hold phases; if so, {remedy}, and if not, call it 'notes'"
        )


def _seems_phases(sheet: Sheet, position: int, feeder: Feeder) -> bool:
    """Single letters and small numbers may stand for anything, so on a balanced feeder the header must agree."""
    codes, texts = sheet.cells[position].distinct()
    if len(texts) > MOST_SPELLINGS:
        return False
    rows = {text: count for text, count in zip(texts, np.bincount(codes), strict=False) if text}
    if all(as_phase(text) == ALL_PHASES for text in rows):
        return False
    header, read = " ".join(header_words(sheet.headers[position])), [text for text in rows if as_phase(text)]
    if 2 * sum(rows[text] for text in read) < sum(rows.values()):
        return bool(NAMES_A_PHASE.search(header)) and not sheet.holds_numbers(position)
    unbalanced = is_opendss(feeder.net) or any(len(feeder.net.get(table, ())) for table in ASYMMETRIC_TABLES)
    named = NAMES_A_PHASE.search(header) or NAMES_A_CONNECTION.search(header)
    return bool(unbalanced or named or any(len(text) > 1 and _has_letters(text) for text in read))


def _has_letters(text: str) -> bool:
    return any(map(str.isalpha, text))
