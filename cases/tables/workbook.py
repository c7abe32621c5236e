"""The cells of an Excel workbook."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from cases import size_limits
from cases.tables.text import BLOCK_BYTES, file_start
from netsim.errors import InputError

ZIP_START = b"PK\x03\x04"
OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')
CELL_TAG, ROW_TAG, TEXT_TAG = (re.compile(rb"<(?:\w{1,9}:)?%b[ >/]" % name) for name in (b"c", b"row", b"si"))
UNCALCULATED = "a formula with no saved result"


def is_workbook(path: Path) -> bool:
    """Judged by content, since exports are often text under an Excel name."""
    start = file_start(path, size_limits.MOST_TABLE_BYTES)
    if start.startswith(OLD_EXCEL_START):
        raise InputError(f"{path}: this is an old .xls workbook, or has a password; save it as plain .xlsx or as CSV")
    return start.startswith(ZIP_START)


def read_workbook(path: Path) -> dict[str, list[list[Any]]]:
    """The rows of each worksheet, from row 1, with formulas replaced by their saved results."""
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            size_limits.require_at_most(unpacked, size_limits.MOST_UNPACKED_BYTES, "bytes unpacked", str(path))
            _count_cells(archive, str(path))
        sheets = _read_cells(path, results=False)
        if any(cell is UNCALCULATED for rows in sheets.values() for row in rows for cell in row):
            _fill_results(sheets, _read_cells(path, results=True))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook surfaces as any of a dozen zip, XML and lookup errors
        raise InputError(
            f"{path}: this is not a readable .xlsx workbook ({error}); save it again, or as CSV"
        ) from error
    return sheets


def _count_cells(archive: zipfile.ZipFile, source: str) -> None:
    """Count in the packed text, as openpyxl holds a whole row, and all shared texts, before it yields anything."""
    cells = texts = 0
    for member in archive.infolist():
        if "calcChain" in member.filename:  # lists the formulas' cells again, and is never read
            continue
        in_row = 0
        with archive.open(member) as file:
            while block := file.read(BLOCK_BYTES):
                counts = [len(CELL_TAG.findall(row)) for row in ROW_TAG.split(block)]
                cells, texts = cells + sum(counts), texts + len(TEXT_TAG.findall(block))
                counts[0] += in_row
                in_row = counts[-1]
                size_limits.require_at_most(max(counts), size_limits.MOST_COLUMNS, "columns", source)
                size_limits.require_at_most(max(cells, texts), size_limits.MOST_WORKBOOK_CELLS, "cells", source)


def _read_cells(path: Path, results: bool) -> dict[str, list[list[Any]]]:
    import openpyxl

    sheets: dict[str, list[list[Any]]] = {}
    count = 0
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no data
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False).worksheets:
            sheet.reset_dimensions()  # some writers state too small a range, which would cut off rows
            rows = sheets[sheet.title] = []
            for row in sheet.iter_rows():
                count += len(row) + 1
                size_limits.require_at_most(count, size_limits.MOST_WORKBOOK_CELLS, "cells", str(path))
                size_limits.require_at_most(len(rows) + 1, size_limits.MOST_ROWS, "rows", str(path))
                rows.append([_cell_value(cell) for cell in row])
            _fill_merged_cells(sheet, rows)
    return sheets


def _fill_merged_cells(sheet: Any, rows: list[list[Any]]) -> None:
    """Repeat a value down the rows that it is merged over, which is how pandas saves an index of several levels."""
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:  # openpyxl's streaming reader skips merged ranges
        xml = source.read()
    for letters, first, last in MERGED_DOWN.findall(xml, max(xml.find(b"mergeCells"), 0)):
        column, merged = column_index_from_string(letters.decode()) - 1, rows[int(first) - 1 : int(last)]
        for row in merged[1:]:
            if column < min(len(row), len(merged[0])):
                row[column] = merged[0][column]


def _cell_value(cell: Any) -> Any:
    if cell.data_type == "f":
        return UNCALCULATED
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _fill_results(sheets: dict[str, list[list[Any]]], results: dict[str, list[list[Any]]]) -> None:
    for title, rows in sheets.items():
        for row, saved in zip(rows, results[title], strict=True):
            row[:] = [cell if result is None else result for cell, result in zip(row, saved, strict=True)]
