"""Writing a result folder."""

from pathlib import Path
from typing import Any

from gridclear.contents.contents import Contents
from gridclear.contents.summary import json_text
from gridclear.report.page import report_html
from gridclear.results.csv_files import write_csv
from gridclear.results.destination import CONTENTS, PACKAGE_NAME, REPORT, SUMMARY, Folder, replacing
from gridclear.results.parquet_files import PARQUET_TABLES, write_parquet


def save_result(result: Contents, folder: Folder) -> Path:
    with replacing(folder) as new:
        _write(result, new, {REPORT: report_html(result)})
    return Path(folder).expanduser()


def _write(result: Contents, folder: Path, pages: dict[str, str]) -> None:
    documents = {f"{name}.json": text for name, text in result.documents.stored.items()}
    resources: list[dict[str, Any]] = []
    for file, text in {SUMMARY: json_text(result.summary), **pages, **documents}.items():
        (folder / file).write_bytes(text.encode())
        resources.append({"name": Path(file).stem, "path": file})
    for name, table in result.tables.stored.items():
        fields = write_csv(table, folder / f"{name}.csv")
        resources.append({"name": name, "path": f"{name}.csv", "schema": {"fields": fields}})
        if name in PARQUET_TABLES:
            write_parquet(table.whole(), folder / f"{name}.parquet")
            resources.append({"name": f"{name}-parquet", "path": f"{name}.parquet"})
    for name, regime in result.regimes.items():
        (folder / name).mkdir()
        _write(regime, folder / name, {})
    contents = {"name": PACKAGE_NAME, "resources": resources, "regimes": list(result.regimes)}
    (folder / CONTENTS).write_bytes(json_text(contents).encode())
