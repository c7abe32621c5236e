"""Reading envelopes that were made elsewhere: a table as envelopes.csv, or CSIP-AUS records as csip_aus.csv."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from cases.magnitudes import TOO_LARGE, most_power_mw
from cases.schedules import BUS, PARTICIPANT_HEADERS, SIGN, TIME, number_sites
from cases.tables import Column, TableSource
from cases.tables.buses import BusFinder
from cases.tables.columns import squash
from cases.tables.intervals import place_rows
from cases.tables.phase_column import PHASE, read_phases
from cases.tables.sources import open_sheet
from cases.tables.table import Table, parse_table, read_table
from cases.tables.time_columns import Side
from cases.tables.times import read_clock
from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.timeline import Timeline

WAYS = ("import", "export")
SITES_FILE = "csip_aus_sites.csv"
WATTS_PER_MW = 1e6
# A solver may write a limit of zero as slightly less.
LEAST_MW = -1e-9
SITE_ID = Column("site_id", "text")
PARTICIPANT = Column("participant", "text", default=None, aliases=PARTICIPANT_HEADERS)
OPTIONAL_BUS = Column("bus", "bus", default=None, aliases=BUS.aliases)
REACTIVE = Column("q_mvar", "number", default=0.0, sign=SIGN)
AS_TABLE = (PARTICIPANT, BUS, PHASE, *(Column(f"{way}_limit_mw", "number") for way in WAYS), REACTIVE)
DURATION = Column("duration_seconds", "number", default=None)
AS_RECORDS = (
    SITE_ID,
    OPTIONAL_BUS,
    PHASE,
    *(Column(f"{way}_limit_watts", "number") for way in WAYS),
    REACTIVE,
    DURATION,
)
NO_REACTIVE = "the limits were judged at unity power factor, as there is no column q_mvar"


def read_envelopes(
    source: TableSource, feeder: Feeder, stamps: Side | None = None
) -> tuple[Envelopes, tuple[str, ...]]:
    """The envelopes and notes for the user. All faults in the source are raised together."""
    limits = {
        spelling for column in (*AS_TABLE, *AS_RECORDS) if "limit" in column.name for spelling in column.spellings()
    }
    sheet = open_sheet(source, (TIME, *AS_TABLE, *AS_RECORDS), "envelopes", limits)
    keys = [squash(header) for header in sheet.headers]
    is_csip = squash(SITE_ID.name) in keys and any(key.endswith("limitwatts") for key in keys)
    clock = read_clock(
        sheet, stamps or ("start" if is_csip else None), [at for at, key in enumerate(keys) if key in limits] or None
    )
    prices = [at for at, key in enumerate(keys) if "price" in key]
    taken = [*clock.columns.used, *clock.columns.spare, *prices]
    table = parse_table(
        sheet, AS_RECORDS if is_csip else AS_TABLE, buses=BusFinder(feeder.net.bus), strict=False, taken=taken
    )
    participants, buses, phases = (
        _sites_of_rows(table, feeder, taken)
        if "bus" in table.headers or not is_csip
        else _listed_sites(table, source, feeder, taken)
    )
    codes, sites = number_sites(participants, buses, phases, feeder.net.bus.index)
    times, positions = place_rows(
        sheet, clock, codes, lambda code: f"{sites[code][0]} at bus {sites[code][1]}", stretches=True
    )
    columns, most_mw = [], np.append(most_power_mw(feeder.net).to_numpy(), np.nan)[buses]
    for way in WAYS:
        name = f"{way}_limit_watts" if is_csip else f"{way}_limit_mw"
        columns.append(limit_mw := table.frame[name].to_numpy(float) / (WATTS_PER_MW if is_csip else 1))
        table.report(limit_mw < LEAST_MW, name, "both limits are zero or more, that on import too")
        table.report(limit_mw > most_mw, name, f"this limit {TOO_LARGE} for its bus; check the unit in the header")
    if DURATION.name in table.headers and len(times) > 1:
        step = round(3600 * Timeline(times).step_hours)
        cause = f"the records start every {step} s, and each must last that long"
        table.report(table.frame[DURATION.name].sub(step).abs() > 0.5, DURATION.name, cause)
    table.raise_faults()
    values = np.empty((3, len(times), len(sites)))
    values[:, positions, codes] = [*columns, table.frame.q_mvar]
    import_mw, export_mw, q_mvar = (pd.DataFrame(each, times, sites) for each in values)
    if REACTIVE.name in table.headers:
        return Envelopes(import_mw, export_mw, q_mvar=q_mvar), table.notes
    return Envelopes(import_mw, export_mw), (*table.notes, f"{table.source}: {NO_REACTIVE}.")


def _sites_of_rows(
    table: Table, feeder: Feeder, taken: Collection[int] = ()
) -> tuple[pd.Series | None, np.ndarray, np.ndarray]:
    """For each row: its participant, and the positions of its bus and of its phase."""
    names = next((table.frame[name] for name in ("participant", "site_id") if name in table.headers), None)
    return names, feeder.net.bus.index.get_indexer(table.frame.bus), read_phases(table, feeder, taken)


def _listed_sites(
    table: Table, source: object, feeder: Feeder, taken: Collection[int]
) -> tuple[pd.Series | None, np.ndarray, np.ndarray]:
    """The same for records with no column bus, from the table of sites beside them."""
    path = Path(source).with_name(SITES_FILE) if isinstance(source, str | PathLike) else None
    if path is not None and not path.is_file():
        path = path.with_suffix(".parquet")
    if path is None or not path.is_file():
        raise InputError(
            f"{table.source}: CSIP-AUS records do not say where a site is; add a column bus, or put {SITES_FILE} "
            "beside the file, with site_id, bus and any phase"
        )
    listed = read_table(
        path, (Column("site_id", "text", unique=True), PARTICIPANT, BUS, PHASE), "sites", feeder=feeder, strict=False
    )
    names, buses, phases = _sites_of_rows(listed, feeder)
    listed.raise_faults()
    at = pd.Index(listed.frame.site_id).get_indexer(table.frame.site_id)
    table.report((at < 0) & table.frame.site_id.notna(), "site_id", f"this site is not in {path}")
    own, phases = read_phases(table, feeder, taken), phases[at]
    if "phase" in table.headers and "phase" in listed.headers:
        table.report((at >= 0) & (own >= 0) & (own != phases), "phase", f"{path} gives this site another phase")
    assert names is not None
    return names.iloc[at], np.where(at < 0, -1, buses[at]), own if "phase" in table.headers else phases
