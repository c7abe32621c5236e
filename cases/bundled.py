"""The cases that ship with gridclear. Nothing heavy is imported, so that listing them is instant."""

import difflib
import secrets
import shutil
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path

from netsim.errors import InputError

BUNDLED_FOLDER = Path(__file__).parent / "data" / "cases"
CASE_FILE = "case.toml"
ASSUMED = "# Assumed, for you to check:"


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
    """Copy a bundled case to a new or empty folder, and return that folder."""
    if (source := bundled_folder(name)) is None:
        raise InputError(f"{name}: there is no such bundled case; {suggest_bundled(name)}")
    return write_case({file.name: file.read_bytes() for file in source.iterdir()}, folder)


def require_empty(folder: str | PathLike[str]) -> Path:
    target = Path(folder).expanduser()
    with _writing(target):
        if (target.exists() or target.is_symlink()) and not (target.is_dir() and not any(target.iterdir())):
            raise InputError(f"{target}: this already exists, and nothing is overwritten; name a new or empty folder")
    return target


def write_case(files: Mapping[str, bytes], folder: str | PathLike[str]) -> Path:
    """A failure leaves no part of them."""
    target = require_empty(folder)
    with _writing(target):
        if target.is_dir():
            # Filled in place: it may be the working directory, which a rename would take from under the shell.
            _write_files(files, target)
            return target
        staging = target.parent / f".gridclear-{secrets.token_hex(6)}"
        staging.mkdir(parents=True)
        try:
            _write_files(files, staging)
            staging.rename(target)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    return target


def assumptions_in(folder: Path) -> list[str]:
    """The lines at the top of a case that was written for a feeder, without their comment marks."""
    top = (folder / CASE_FILE).read_text("utf-8").partition("\n\n")[0].splitlines()
    return [line.removeprefix("# ") for line in top] if top[:1] == [ASSUMED] else []


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{target}: the case cannot be copied here ({error.strerror or error})") from error


def _write_files(files: Mapping[str, bytes], target: Path) -> None:
    """The case file goes last, so that a copy cut short is no case."""
    with ExitStack() as undo:
        for name in sorted(files, key=lambda name: name == CASE_FILE):
            if not (parent := (target / name).parent).exists():
                parent.mkdir()
                undo.callback(parent.rmdir)
            with (target / name).open("xb") as copy:
                undo.callback((target / name).unlink)
                copy.write(files[name])
        undo.pop_all()
