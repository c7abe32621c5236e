"""Turning a file's bytes into text."""

import codecs
import re
from os import PathLike
from pathlib import Path
from typing import TextIO

from cases import size_limits
from cases.tables.code_pages import guess_code_page
from netsim.errors import Fault, InputError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
BLOCK_BYTES = 1 << 20
PICKLE_START = re.compile(rb"\x80[\x02-\x05]")
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")


def read_text(path: str | PathLike[str]) -> str:
    """The text of a file in any usual encoding, with every line end as a line feed."""
    path = Path(path)
    file_start(path, size_limits.MOST_DOCUMENT_BYTES)
    with open_text(path) as file:
        return file.read()


def file_start(path: Path, most_bytes: int) -> bytes:
    """The first bytes of a file that exists, is small enough and is no pickle."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'this is not a file' if path.exists() else 'there is no such file'}")
        size_limits.require_at_most(path.stat().st_size, most_bytes, "bytes", str(path))
        with path.open("rb") as file:
            start = file.read(4096)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: the file cannot be read ({error})") from error
    if PICKLE_START.match(start) or path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise InputError(f"{path}: a pickle can run code and is never opened; save a network as JSON, a table as CSV")
    return start


def open_text(path: Path) -> TextIO:
    """A stream of the decoded file, for tables too large to hold as one string."""
    return path.open(encoding=_find_encoding(path))


def encoding_notes(file: TextIO) -> list[str]:
    if file.encoding.startswith("utf"):
        return []
    return [f"{file.name}: not UTF-8, so read as {file.encoding}; if names look wrong, save it as UTF-8"]


def protect_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if FORMULA_START.match(text) else text


def unprotect_text(text: str) -> str:
    """The inverse of `protect_text`."""
    return text[1:] if text.startswith("'") and FORMULA_START.match(text) else text


def _find_encoding(path: Path) -> str:
    start = file_start(path, size_limits.MOST_TABLE_BYTES)
    marked = next((encoding for mark, encoding in BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if marked is None and start.count(0) > len(start) // 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if _decodes(path, marked or "utf-8"):
        return marked or "utf-8"
    guess = None if marked else _guess_code_page(path)
    if guess is None or not _decodes(path, guess):
        raise InputError(f"{path}: this is not text in a known encoding, or it is damaged; save it as UTF-8")
    return guess


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding, newline="") as file:
            return all("\0" not in block for block in iter(lambda: file.read(BLOCK_BYTES), ""))
    except UnicodeError:
        return False


def _lines_beyond_ascii(path: Path) -> dict[int, bytes]:
    """Enough of them to judge by, by their numbers. A very long line is read in pieces."""
    lines: dict[int, bytes] = {}
    number = 1
    with path.open("rb") as file:
        for piece in iter(lambda: file.readline(BLOCK_BYTES + 1), b""):
            if not piece.isascii():
                lines[number] = piece
                if len(lines) >= 500 or sum(map(len, lines.values())) > BLOCK_BYTES:
                    break
            number += piece.endswith(b"\n")
    return lines


def _guess_code_page(path: Path) -> str | None:
    lines = _lines_beyond_ascii(path)
    sample = b"".join(lines.values())
    if len(sample) > BLOCK_BYTES:
        sample = sample[:BLOCK_BYTES].rstrip(bytes(range(0x30, 0x100)))  # these could be part of a character
    as_utf8 = sample.decode(errors="replace")
    strays = as_utf8.count("\ufffd")
    # No code page reads a file right that is UTF-8 but for a few bytes.
    if len(re.findall(r"[^\0-\x7f\ufffd]", as_utf8)) > 2 * strays:
        damaged = [number for number, line in lines.items() if "\ufffd" in line.decode(errors="replace")]
        cause = "the file is UTF-8, but has bytes in another encoding; retype them and save it as UTF-8"
        raise InputError([Fault(str(path), f"line {damaged[0]}" if damaged else "", cause)])
    return guess_code_page(sample)
