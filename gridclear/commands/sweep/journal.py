"""Finished runs on disk, each under its fingerprint: beside the result folder at first, and then inside it."""

import json
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gridclear.commands.sweep.fingerprint import fingerprint
from gridclear.commands.sweep.records import Record, is_settled
from gridclear.results.destination import LITTER, Folder, unfinished_beside
from netsim.errors import InputError

DOCUMENT = "finished_runs"
OWN_FILE = re.compile(r"run-[0-9a-f]{64}\.(json|[0-9a-f]{8}\.part)")


class Journal:
    """With no `out`, nothing is kept."""

    def __init__(self, out: Folder | None) -> None:
        self._earlier = None if out is None else Path(out).expanduser() / f"{DOCUMENT}.json"
        self.folder = None if out is None else unfinished_beside(out)

    def read(self) -> dict[str, Record]:
        """The runs of an earlier result and of an unfinished sweep. A damaged one is left out, and so done again."""
        if self.folder is None or self._earlier is None:
            return {}
        with self._writing():
            self._require_own(self.folder)
            files = [self._earlier, *sorted(self.folder.glob("run-*.json"))]
        return {key: record for file in files for key, record in _unsealed(file).items()}

    def keep(self, key: str, record: Record) -> None:
        if self.folder is None or not is_settled(record):
            return
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            part = self.folder / f"run-{key}.{secrets.token_hex(4)}.part"
            part.write_text(sealed({key: record}), "utf-8")
            part.replace(self.folder / f"run-{key}.json")

    def close(self) -> None:
        """For when the result is written."""
        if self.folder is not None:
            with suppress(OSError):
                for file in filter(_is_own, list(self.folder.iterdir())):
                    file.unlink()
                self.folder.rmdir()

    @staticmethod
    def _require_own(folder: Path) -> None:
        if not os.path.lexists(folder):
            return
        plain = folder.is_dir() and not folder.is_symlink()
        if not plain or not all(map(_is_own, folder.iterdir())):
            raise InputError(
                f"{folder}: a sweep keeps its finished runs under this name, but something else is there; "
                "move it, or choose another folder for the result"
            )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.folder}: finished runs cannot be kept here ({error.strerror or error})") from error


def sealed(records: Mapping[str, Record]) -> str:
    """JSON in which each settled record has a checksum."""
    entries = {
        key: {"record": record, "checksum": fingerprint(key, record)}
        for key, record in records.items()
        if is_settled(record)
    }
    return json.dumps(entries, separators=(",", ":"), allow_nan=False) + "\n"


def _unsealed(file: Path) -> dict[str, Record]:
    try:
        entries: dict[str, Any] = json.loads(file.read_bytes())
        return {
            key: entry["record"]
            for key, entry in entries.items()
            if entry["checksum"] == fingerprint(key, entry["record"])
        }
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}


def _is_own(file: Path) -> bool:
    return file.is_file() and (file.name in LITTER or bool(OWN_FILE.fullmatch(file.name)))
