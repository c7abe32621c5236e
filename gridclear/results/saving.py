"""Writing a result folder."""

from pathlib import Path
from typing import Any

from gridclear.contents.contents import Contents
from gridclear.contents.summary import json_text
from gridclear.report.page import report_html
from gridclear.results.csv_files import write_csv
from gridclear.results.destination import CONTENTS, PACKAGE_NAME, REPORT, SUMMARY, Folder, replacing, require_format
from gridclear.results.parquet_files import write_parquet

# Beside their CSV files, for other tools.
ALWAYS_AS_PARQUET = ("runs",)


def save_result(result: Contents, folder: Folder, format: str) -> Path:
    require_format(format)
    with replacing(folder) as new:
        _write(result, new, {REPORT: report_html(result)}, format)
    return Path(folder).expanduser()


def _write(result: Contents, folder: Path, pages: dict[str, str], format: str) -> None:
    documents = {f"{name}.json": text for name, text in result.documents.stored.items()}
    resources: list[dict[str, Any]] = []
    for file, text in {SUMMARY: json_text(result.summary), **pages, **documents}.items():
        (folder / file).write_bytes(text.encode())
        resources.append({"name": Path(file).stem, "path": file})
    write = write_csv if format == "csv" else write_parquet
    for name, table in result.tables.stored.items():
        fields = write(table, folder / f"{name}.{format}")
        resources.append({"name": name, "path": f"{name}.{format}", "schema": {"fields": fields}})
        if name in ALWAYS_AS_PARQUET and format != "parquet":
            write_parquet(table, folder / f"{name}.parquet")
            resources.append({"name": f"{name}-parquet", "path": f"{name}.parquet"})
    for name, regime in result.regimes.items():
        (folder / name).mkdir()
        _write(regime, folder / name, {}, format)
    contents = {"name": PACKAGE_NAME, "resources": resources, "regimes": list(result.regimes)}
    (folder / CONTENTS).write_bytes(json_text(contents).encode())
