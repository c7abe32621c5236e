"""Recognising and opening a PyPSA network: an object, its netCDF file or its CSV folder."""

import re
import tempfile
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from netsim.errors import InputError
from netsim.quiet import quietly

NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf")
# Beside the tables of components, an export has these.
GENERAL_TABLES = ("network", "snapshots", "investment_periods")
# These columns hold the name of another component.
NAMING_COLUMN = re.compile(r"bus\d*|type|carrier")


def is_pypsa_object(value: Any) -> bool:
    """This does not import PyPSA, which takes seconds."""
    return any(kind.__name__ == "Network" and kind.__module__.startswith("pypsa.") for kind in type(value).__mro__)


def is_pypsa(source: Any) -> bool:
    if not isinstance(source, str | PathLike):
        return is_pypsa_object(source)
    path = Path(source)
    if path.suffix.lower() in NETCDF_SUFFIXES and path.is_file():
        return True
    # A feeder of two tables has a buses.csv as well.
    if not (path / "buses.csv").is_file() or any(file.stem.lower() == "branches" for file in path.iterdir()):
        return False
    branches = (path / "lines.csv", path / "transformers.csv")
    return (path / "network.csv").is_file() or any(file.is_file() and b"bus0" in file.read_bytes() for file in branches)


def open_network(path: Path) -> Any:
    import pypsa

    # With each file that it reads, PyPSA would ask the internet for its newest version.
    with quietly(), pypsa.option_context("general.allow_network_requests", False):
        network = pypsa.Network()
        try:
            if path.is_dir():
                _import_csv_folder(network, path.resolve())
            else:
                network.import_from_netcdf(path.resolve())
        except Exception as error:  # PyPSA passes on whatever pandas, xarray or netCDF raise
            cause = str(error).strip().partition("\n")[0][:200]
            raise InputError(f"{path}: PyPSA cannot read this as a network ({cause})") from error
    return network


def _import_csv_folder(network: Any, folder: Path) -> None:
    """PyPSA's own import takes a column of names for numbers if it can, which moves a load from bus 1.10 to bus 1.1."""
    from pypsa.network.io import _ImporterCSV

    class Importer(_ImporterCSV):
        def get_static(self, list_name: str) -> pd.DataFrame | None:
            if (rows := super().get_static(list_name)) is None:
                return None
            text = pd.read_csv(folder / f"{list_name}.csv", dtype=str, keep_default_na=False)
            names = {column: text[column].to_numpy() for column in rows if NAMING_COLUMN.fullmatch(column)}
            # If the header has no cell for the names, pandas has made them the index.
            labels = text.iloc[:, 0] if isinstance(text.index, pd.RangeIndex) else text.index
            return rows.assign(**names).set_axis(pd.Index(labels, name=rows.index.name))

    with Importer(folder, encoding=None, quotechar='"') as importer:
        network._import_from_importer(importer, basename=folder.name)


def unread_tables(folder: Path, network: Any) -> list[str]:
    """Name the CSV files that PyPSA passes over, such as a misspelt one. Those that a case names are its own."""
    cases = "".join(path.read_text("utf-8", "replace") for path in folder.glob("*.toml") if path.is_file())
    kinds = [kind for kind in network.components.keys() if (folder / f"{kind}.csv").is_file()]  # noqa: SIM118
    return [
        f"{path.name} as a part of the feeder"
        for path in sorted(folder.glob("*.csv"))
        if path.stem not in GENERAL_TABLES and path.stem.partition("-")[0] not in kinds and path.name not in cases
    ]


def netcdf_bytes(network: Any) -> bytes:
    with tempfile.TemporaryDirectory() as folder, quietly():
        network.export_to_netcdf(path := Path(folder, "feeder.nc"))
        return path.read_bytes()
