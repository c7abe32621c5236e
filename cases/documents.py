"""Finding and parsing a case file, and following the paths written in it."""

import os
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from cases.bundled import CASE_FILE, bundled_folder, suggest_bundled
from cases.tables.text import encoding_notes, open_text, read_text
from cases.toml_text import parse_toml
from netsim.errors import Fault, InputError

QUOTED_VALUE = re.compile(
    r'(?P<key>[\w-]+)(?P<equals>[ \t]*=[ \t]*)"(?P<text>[^"\n]*\\[^"\n]*)"(?=[ \t]*(?:[#,}]|$))', re.M
)
TABLE_FILE = re.compile(r"\.(csv|tsv|txt|xls[xm]?)$", re.IGNORECASE)
BACKSLASH = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
STRING_OR_ODD_SPACE = re.compile(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|(?P<space>[\xa0\u200b\u202f\u3000])""")
TYPING_HINTS = (
    (r"[\u2018\u2019\u201c\u201d\u201e]", "use straight quotation marks"),
    (r"=\s*-?\d+,\d", "write numbers with a decimal point and no thousands separator"),
    (r"=\s*-?(\.\d|\d+\.(?!\d))", "write a digit on each side of the decimal point"),
    (r"=\s*(?!true|false)(?i:true|false)\b", "write true or false in lower case"),
    (r"=\s*(?!true|false)[^\W\d]", "put quotation marks round text"),
    (r"\\", "write / in paths"),
)


def find_case_file(source: str | PathLike[str]) -> tuple[Path, list[str]]:
    """The case file that a bundled name, a file or a folder stands for, and notes for the user."""
    if not isinstance(source, str | PathLike) or not str(source).strip():
        raise InputError(f"a case is a bundled name, a {CASE_FILE} or its folder; got {source!r:.60}")
    path = locate(source, Path())
    if isinstance(source, str) and (bundled := bundled_folder(source)):
        # A copy made to be edited often keeps the name, and its edits must not be passed over.
        if _exists(own := locate(CASE_FILE, path)):
            return own, [f"{own} was used, not the bundled case of the same name"]
        return bundled / CASE_FILE, []
    if not _exists(path):
        raise InputError(f"{source}: there is no such case, file or folder; {suggest_bundled(path.name)}")
    if not path.is_dir():
        return path, []
    if not _exists(file := locate(CASE_FILE, path)):
        others = ", ".join(sorted(other.name for other in path.glob("*.toml*")))
        raise InputError(f"{path}: the folder has no {CASE_FILE}" + (f"; name the file ({others})" if others else ""))
    return file, []


def read_document(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The keys of a case file, and notes for the user."""
    text = _without_paste_marks(QUOTED_VALUE.sub(_forward_slashes, read_text(path)))
    with open_text(path) as file:
        notes = encoding_notes(file)
    try:
        return parse_toml(text, str(path)), notes
    except tomllib.TOMLDecodeError as error:
        raise InputError([_syntax_fault(path, text, str(error))]) from error


def locate(written: str | PathLike[str], folder: Path) -> Path:
    """A path as written on any system: relative to `folder`, with either slash, and in any letter case."""
    if _exists(exact := folder / written):
        return exact
    path = folder / os.path.expanduser(os.fspath(written).strip().replace("\\", "/"))  # noqa: PTH111
    return _in_stored_case(path) or path


def _exists(path: Path) -> bool:
    # Unlike Path.exists, this does not raise on a name that is too long or a folder that is closed.
    return os.path.exists(path)  # noqa: PTH110


def _in_stored_case(path: Path) -> Path | None:
    if _exists(path):
        return path
    parent = _in_stored_case(path.parent) if path.parent != path else None
    try:
        matches = (
            [entry for entry in parent.iterdir() if entry.name.casefold() == path.name.casefold()] if parent else []
        )
    except OSError:
        return None
    return matches[0] if len(matches) == 1 else None


def _without_paste_marks(text: str) -> str:
    """Without the code fence and no-break spaces of text copied from a page. Lines keep their numbers."""
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if text.lstrip().startswith("```"):
        text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)
    return STRING_OR_ODD_SPACE.sub(lambda match: " " if match["space"] else match[0], text)


def _forward_slashes(match: re.Match[str]) -> str:
    r"""TOML would read the Windows path "data\ratings.csv" with a carriage return in it."""
    key = match["key"].lower()
    if key != "source" and (key == "description" or not TABLE_FILE.search(match["text"])):
        return match[0]
    return f'{match["key"]}{match["equals"]}"{BACKSLASH.sub("/", match["text"])}"'


def _syntax_fault(path: Path, text: str, message: str) -> Fault:
    cause, _, position = message.partition(" (at ")
    lines = text.split("\n")
    number = int(found[1]) if (found := re.match(r"line (\d+)", position)) else len(lines)
    line = lines[number - 1].strip()
    if "overwrite" in cause or "twice" in cause:
        hint = "it is given twice; delete one"
    else:
        hint = next((hint for pattern, hint in TYPING_HINTS if re.search(pattern, line)), cause[:1].lower() + cause[1:])
    return Fault(str(path), f"line {number}", f"{line[:80]!r} is not valid TOML: {hint}")
