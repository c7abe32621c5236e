"""The cases that ship with gridclear. Nothing heavy is imported, so that listing them is instant."""

import difflib
import secrets
import shutil
import tomllib
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

from netsim.errors import InputError

BUNDLED_FOLDER = Path(__file__).parent / "data" / "cases"
CASE_FILE = "case.toml"


def bundled_cases() -> dict[str, str]:
    """Each bundled case's name and a line about it."""
    files = sorted(BUNDLED_FOLDER.glob(f"*/{CASE_FILE}"))
    return {file.parent.name: tomllib.loads(file.read_text("utf-8"))["description"] for file in files}


def bundled_folder(name: str) -> Path | None:
    name = name.strip().lower()
    return BUNDLED_FOLDER / name if name in bundled_cases() else None


def suggest_bundled(name: str) -> str:
    close = difflib.get_close_matches(name.lower(), bundled_cases(), n=1)
    return f"did you mean {close[0]}?" if close else f"the bundled cases are {', '.join(bundled_cases())}"


def copy_case(name: str, folder: str | PathLike[str]) -> Path:
    """Copy a bundled case to a new or empty folder, and return that folder. A failure leaves no part of the copy."""
    source, target = bundled_folder(name), Path(folder).expanduser()
    if source is None:
        raise InputError(f"{name}: there is no such bundled case; {suggest_bundled(name)}")
    try:
        if target.is_dir() and not any(target.iterdir()):
            # Filled in place: it may be the working directory, which a rename would take from under the shell.
            _copy_files(source, target)
        elif target.exists() or target.is_symlink():
            raise InputError(f"{target}: this already exists, and nothing is overwritten; name a new or empty folder")
        else:
            _copy_beside_and_rename(source, target)
    except OSError as error:
        raise InputError(f"{target}: the case cannot be copied here ({error.strerror or error})") from error
    return target


def _copy_beside_and_rename(source: Path, target: Path) -> None:
    staging = target.parent / f".gridclear-{secrets.token_hex(6)}"
    staging.mkdir(parents=True)
    try:
        _copy_files(source, staging)
        staging.rename(target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _copy_files(source: Path, target: Path) -> None:
    """The case file goes last, so that a copy cut short is no case. Read-only modes of an install are not copied."""
    with ExitStack() as undo:
        for file in sorted(source.iterdir(), key=lambda file: file.name == CASE_FILE):
            with (target / file.name).open("xb") as copy:
                undo.callback((target / file.name).unlink)
                copy.write(file.read_bytes())
        undo.pop_all()
