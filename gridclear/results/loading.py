"""Reading a result folder back."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from polars.exceptions import PanicException, PolarsError

from gridclear.contents.long_table import LongTable
from gridclear.contents.summary import FORMAT_VERSION, overall_verdict
from gridclear.results.csv_files import read_csv
from gridclear.results.destination import CONTENTS, SUMMARY, Folder, read_contents, unfinished_beside
from gridclear.results.parquet_files import read_stored_parquet
from gridclear.results.result import Result
from netsim.errors import InputError


def load_result(folder: Folder) -> Result:
    """The result that was saved in `folder`. All of it is read at once, so the folder may change afterwards."""
    path = Path(folder).expanduser()
    if not (path / SUMMARY).is_file():
        if unfinished_beside(path).is_dir():
            raise InputError(
                f"{folder}: this sweep or simulation is unfinished; run its command again to do what is missing"
            )
        raise InputError(f"{folder}: this is not a result folder; it has no {SUMMARY}")
    with _reading(path / SUMMARY):
        summary = json.loads((path / SUMMARY).read_bytes())
        if summary["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{path / SUMMARY}: format_version is {summary['format_version']!r}, but this gridclear reads "
                f"{FORMAT_VERSION}; load it with the version that wrote it"
            )
        overall_verdict(summary)
    contents = read_contents(path)
    if contents is None:
        raise InputError(f"{path / CONTENTS}: the list of the result's files is missing or damaged")
    tables, documents = {}, {}
    for resource in contents["resources"]:
        file = path / resource["path"]
        with _reading(file):
            # A Parquet file with no schema is the twin of a CSV file.
            if file.suffix == ".csv" or "schema" in resource:
                read = read_csv if file.suffix == ".csv" else read_stored_parquet
                tables[file.stem] = LongTable.of(read(file, resource["schema"]["fields"]))
            elif file.suffix == ".json" and file.name != SUMMARY:
                documents[file.stem] = file.read_bytes().decode()
                json.loads(documents[file.stem])
    return Result(summary, tables, documents, {name: load_result(path / name) for name in contents["regimes"]})


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, PolarsError, PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{file}: this file of the result is missing or damaged ({cause})") from error
