"""The files that a model may read: those in its own folder tree, and under a root that the user allows."""

import os
import re
from pathlib import Path

from cases import size_limits
from cases.feeders.opendss.words import ScriptError, shown
from cases.tables import read_text
from netsim.errors import InputError

FOREIGN_ROOT = re.compile(r"[A-Za-z]:|/")
# A file counts each time that it is read, since a few that include one another twice would never end.
MOST_READS, MOST_BYTES = 200_000, 1 << 30
# A file with more NUL bytes than this, and than one in a thousand, is no text.
MOST_STRAY_BYTES = 3


class Files:
    """With no roots, as for a stored script, nothing can be read."""

    def __init__(self, roots: list[Path]) -> None:
        self._roots, self._reads, self._bytes = [root.resolve() for root in roots], 0, 0
        self.moved: list[str] = []

    def find(self, name: str, folder: Path, endings: tuple[str, ...] = ("",)) -> Path:
        """The real path of a file that a script in `folder` names as on Windows: any letter case, either slash."""
        if not self._roots:
            raise ScriptError(f"a stored model reads no files, but this line names {shown(name)}")
        spelt = name.strip().replace("\\", "/")
        paths = [self._walk(spelt + ending, folder) for ending in endings]
        if found := next((path for path in paths if path and os.path.isfile(path)), None):  # noqa: PTH113
            return found
        if FOREIGN_ROOT.match(spelt) and (found := self._by_its_end(spelt, folder)):
            self.moved.append(f"{name} was read as {os.path.relpath(found, self._roots[0])}")
            return found
        # The same words whether or not there is such a file outside.
        if paths[0] is None:
            raise ScriptError(
                f"{shown(name)} is outside the model's folder; to let the model read it, give a folder that holds it "
                "as --allow-root, or as feeder.allow_root in a case"
            )
        raise ScriptError(f"there is no file {shown(name)}")

    def folder(self, name: str, folder: Path) -> Path:
        """Where the script goes on reading. A folder on its author's machine changes nothing."""
        found = self._walk(name.strip().replace("\\", "/"), folder) if self._roots else None
        return found if found and os.path.isdir(found) else folder  # noqa: PTH112

    def text(self, path: Path) -> str:
        """One stray byte does not stop OpenDSS, and is common in files that many have edited."""
        self._count(path)
        try:
            return read_text(path)
        except InputError:
            data = self.data(path)
            if data.count(b"\0") > max(MOST_STRAY_BYTES, len(data) // 1000):
                raise ScriptError(f"{path.name} is not text") from None
            return re.sub(r"\r\n?", "\n", data.replace(b"\0", b" ").decode("utf-8-sig", errors="replace"))

    def data(self, path: Path) -> bytes:
        self._count(path)
        try:
            return path.read_bytes()
        except OSError as error:
            raise ScriptError(f"{path.name} cannot be read ({error.strerror})") from error

    def _count(self, path: Path) -> None:
        size = path.stat().st_size
        self._reads, self._bytes = self._reads + 1, self._bytes + size
        if size > size_limits.MOST_DOCUMENT_BYTES or self._reads > MOST_READS or self._bytes > MOST_BYTES:
            raise ScriptError(f"with {path.name}, the model is too large to read")

    def _allowed(self, path: Path) -> bool:
        return any(path.is_relative_to(root) for root in self._roots)

    def _walk(self, name: str, folder: Path) -> Path | None:
        """None if it ends outside. No folder outside is listed, and no network share is touched."""
        if "\0" in name or name.startswith("//"):
            return None
        whole = Path(os.path.normpath(folder / name))
        root = next((root for root in self._roots if whole.is_relative_to(root)), None)
        if root is None:
            return None
        path = root
        for part in whole.relative_to(root).parts:
            if not os.path.lexists(path / part):
                part = self._in_any_case(path, part)
            path = Path(os.path.realpath(path / part))
            if not self._allowed(path):
                return None
        return path

    def _in_any_case(self, folder: Path, name: str) -> str:
        try:
            alike = sorted(entry.name for entry in folder.iterdir() if entry.name.casefold() == name.casefold())
        except OSError:
            return name
        if len(alike) > 1:
            raise ScriptError(f"{shown(name)} could be {' or '.join(alike)}; write it in the right letter case")
        return alike[0] if alike else name

    def _by_its_end(self, name: str, folder: Path) -> Path | None:
        """An absolute path from another machine: the longest end of it that is a file in the model's folder."""
        parts = name.split("/")[1:][-32:]
        for start in range(len(parts)):
            for base in (folder, self._roots[0]):
                path = self._walk("/".join(parts[start:]), base)
                if path and os.path.isfile(path):  # noqa: PTH113
                    return path
        return None
