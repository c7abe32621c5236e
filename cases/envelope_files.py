"""Reading envelopes that were made elsewhere: a table as envelopes.csv, or CSIP-AUS records as csip_aus.csv."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from cases.envelope_columns import (
    AS_RECORDS,
    AS_SITES,
    AS_TABLE,
    COMMITTED,
    LABELS,
    REACTIVE,
    SITE_ID,
    SITE_LABELS,
    WAYS,
    columns_repeating_the_time,
    harmless_columns,
    unjudged_columns,
)
from cases.envelope_times import Intervals, covering, numbered
from cases.magnitudes import TOO_LARGE, most_power_mw
from cases.schedules import TIME, number_sites
from cases.size_limits import MOST_CELLS, require_at_most
from cases.tables import TableSource
from cases.tables.buses import BusFinder
from cases.tables.clock import WRITTEN_OFFSETS, Clock
from cases.tables.clock_changes import starts_in_zone
from cases.tables.columns import squash
from cases.tables.intervals import place_rows
from cases.tables.outside_units import put_units_in_headers
from cases.tables.phase_column import read_phases
from cases.tables.record_ends import end_columns, peek_time_columns, stated_lengths, states_lengths
from cases.tables.sheet import Sheet
from cases.tables.sources import open_sheet
from cases.tables.table import Table, parse_table, read_table
from cases.tables.time_columns import Side, side_in_header
from cases.tables.times import read_clock
from cases.tables.unread_text import unread_remarks
from netsim.envelopes import ROUNDING_MW, Envelopes
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.timeline import format_time

SITES_FILE = "csip_aus_sites.csv"
WATTS_PER_MW = 1e6
NO_REACTIVE = "the limits were judged at unity power factor, as there is no column q_mvar"


@dataclass(frozen=True, eq=False)
class GivenEnvelopes(Envelopes):
    """`step` is the length of an interval, where that is known. `unjudged` is what their file holds besides."""

    step: pd.Timedelta | None = None
    unjudged: tuple[str, ...] = ()

    @property
    def intervals(self) -> Intervals:
        return Intervals.of(self.export_limit_mw.index, self.step)

    def changed(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> "GivenEnvelopes":
        """With the same change to each table."""
        return replace(
            self,
            import_limit_mw=change(self.import_limit_mw),
            export_limit_mw=change(self.export_limit_mw),
            q_mvar=None if self.q_mvar is None else change(self.q_mvar),
        )


@dataclass(frozen=True, eq=False)
class _Placement:
    """The record in row `rows[i]` holds in the interval `times[positions[i]]`."""

    times: pd.DatetimeIndex
    step: pd.Timedelta | None
    rows: np.ndarray
    positions: np.ndarray


def read_envelopes(
    source: TableSource, feeder: Feeder, stamps: Side | None = None, header_row: int | None = None
) -> tuple[GivenEnvelopes, tuple[str, ...]]:
    """The envelopes and notes for the user. All faults in the source are raised together."""
    limits = {
        spelling for column in (*AS_TABLE, *AS_RECORDS) if "limit" in column.name for spelling in column.spellings()
    }
    sheet = open_sheet(source, (TIME, *AS_TABLE, *AS_RECORDS), "envelopes", limits, header_row)
    keys = [squash(header) for header in sheet.headers]
    is_csip = squash(SITE_ID.name) in keys and any(key.endswith("limitwatts") for key in keys)
    clock = read_clock(
        sheet, _side_of_stamps(sheet, stamps, is_csip), [at for at, key in enumerate(keys) if key in limits] or None
    )
    units = {at: key.rpartition("limit")[2] for at, key in enumerate(keys) if key in limits}
    put_units_in_headers(sheet, units)
    timing = [*clock.columns.used, *end_columns(sheet, clock.columns), *columns_repeating_the_time(sheet, clock)]
    labels = [at for at, key in enumerate(keys) if key in LABELS]
    # A second label, such as node beside bus, must still be refused if it holds the phases.
    taken = [*timing, *clock.columns.spare, *(at for at in harmless_columns(sheet) if at not in labels)]
    table = parse_table(
        sheet, AS_RECORDS if is_csip else AS_TABLE, buses=BusFinder(feeder.net.bus), strict=False, taken=taken
    )
    unjudged = unjudged_columns(table, "the envelopes", timing) + unread_remarks(sheet)
    if "bus" in table.headers or not is_csip:
        participants, buses, phases = _sites_of_rows(table, feeder, taken)
    else:
        listed = _table_of_sites(table, source, feeder)
        participants, buses, phases = _listed_sites(table, listed, feeder, taken)
        unjudged += unjudged_columns(listed, Path(listed.source).name)
    codes, sites = number_sites(participants, buses, phases, feeder.net.bus.index)
    import_mw, export_mw = (_limits_mw(table, way, is_csip, buses, feeder) for way in WAYS)
    if not is_csip and not table.sheet.faults:
        table.report(import_mw + export_mw < -ROUNDING_MW, "export_limit_mw", "no injection keeps both limits")

    def site_name(code: int) -> str:
        return f"{sites[code][0]} at bus {sites[code][1]}"

    placed = _placed(table, clock, codes, site_name)
    cells = (placed.positions, codes[placed.rows])
    shape = (len(placed.times), len(sites))

    def largest(values: np.ndarray) -> pd.DataFrame:
        found = np.full(shape, np.nan)
        np.fmax.at(found, cells, values[placed.rows])
        return pd.DataFrame(found, placed.times, sites)

    q_mvar = table.frame.q_mvar.to_numpy(float)
    envelopes = GivenEnvelopes(largest(import_mw), largest(export_mw), q_mvar=largest(q_mvar), step=placed.step)
    named = is_csip or (participants is not None and sum(key in SITE_LABELS for key in keys) == 1)
    _report_overlaps(table, placed, codes, envelopes, named)
    table.raise_faults()
    unjudged += _gaps(envelopes.export_limit_mw.isna(), site_name)
    envelopes = replace(envelopes.changed(lambda each: each.fillna(0.0)), unjudged=tuple(unjudged))
    if changes := clock.offset_changes():
        envelopes.export_limit_mw.attrs[WRITTEN_OFFSETS] = changes
    if REACTIVE.name in table.headers:
        return envelopes, table.notes
    return replace(envelopes, q_mvar=None), (*table.notes, f"{table.source}: {NO_REACTIVE}.")


def _side_of_stamps(sheet: Sheet, asked: Side | None, is_csip: bool) -> Side | None:
    """What was `asked` may be meant for the profiles. It never moves a CSIP-AUS start, or a start beside its end."""
    columns = peek_time_columns(sheet)
    stated = side_in_header(sheet.headers[columns.main])
    if end_columns(sheet, columns) or (is_csip and (stated or asked or "start") == "start"):
        return "start"
    return asked


def _limits_mw(table: Table, way: str, is_csip: bool, buses: np.ndarray, feeder: Feeder) -> np.ndarray:
    name = f"{way}_limit_watts" if is_csip else f"{way}_limit_mw"
    limit_mw = table.frame[name].to_numpy(float) / (WATTS_PER_MW if is_csip else 1)
    most_mw = np.append(most_power_mw(feeder.net).to_numpy(), np.nan)[buses]
    negative = limit_mw < -ROUNDING_MW
    cause = "both limits are zero or more, that on import too"
    if not is_csip:
        # Many files write one direction with a minus sign. Read as commitments, their envelopes would be far too small.
        is_mostly_positive = COMMITTED.name not in table.headers and (limit_mw > ROUNDING_MW).sum() >= negative.sum()
        negative &= ~(table.frame.committed.eq(True).to_numpy() | is_mostly_positive)
        cause += "; if this is a commitment and not a sign convention, put true in a column committed"
    table.report(negative, name, cause)
    table.report(abs(limit_mw) > most_mw, name, f"this limit {TOO_LARGE} for its bus; check the unit in the header")
    return limit_mw


def _placed(table: Table, clock: Clock, codes: np.ndarray, site_name: Callable[[int], str]) -> _Placement:
    """A record that states no end holds for the step of the stamps. Raises all the table's faults so far."""
    sheet = table.sheet
    if not states_lengths(table, clock):
        times, positions = place_rows(sheet, clock, codes, site_name, stretches=True)
        table.raise_faults()
        return _Placement(times, times[1] - times[0] if len(times) > 1 else None, np.arange(len(codes)), positions)
    starts = starts_in_zone(sheet, clock, codes)
    table.raise_faults()
    lengths = stated_lengths(table, clock, starts)
    again = pd.MultiIndex.from_arrays([codes, starts]).duplicated()
    table.report(again, clock.header, "an earlier row has the same site and time; delete one")
    table.raise_faults()
    if clock.shift:
        starts = starts + clock.shift - lengths
    intervals, notes = covering(starts, starts + lengths, table.source)
    sheet.notes += notes
    counts = np.asarray(lengths // intervals.step)
    require_at_most(max(counts.sum(), len(intervals.starts) * (codes.max() + 1)), MOST_CELLS, "values", table.source)
    rows, within = numbered(counts)
    return _Placement(intervals.starts, intervals.step, rows, intervals.starts.searchsorted(starts)[rows] + within)


def _report_overlaps(table: Table, placed: _Placement, codes: np.ndarray, envelopes: Envelopes, named: bool) -> None:
    """The file does not say which of two records a site obeys, so the wider limits are judged."""
    sites = codes[placed.rows]
    shared = pd.Index(placed.positions * (codes.max() + 1) + sites).duplicated(keep=False)
    if not shared.any():
        return
    rows = np.arange(len(codes))
    if not named:
        cause = (
            "this overlaps another record of its bus, and the two could be of different sites; name each in one column"
        )
        table.report(np.isin(rows, placed.rows[shared]), "bus", cause)
    assert envelopes.q_mvar is not None
    differs = envelopes.q_mvar.to_numpy()[placed.positions, sites] != table.frame.q_mvar.to_numpy()[placed.rows]
    table.report(np.isin(rows, placed.rows[differs]), "q_mvar", "a record that overlaps this one has another value")
    first = format_time(placed.times[placed.positions[shared].min()])
    table.sheet.notes.append(
        f"{table.source}: records of one site overlap, first at {first}; the wider limits were judged"
    )


def _gaps(uncovered: pd.DataFrame, site_name: Callable[[int], str]) -> list[str]:
    """With no record, a site falls back on default limits that the file does not give. It is taken as idle."""
    intervals, sites = np.nonzero(uncovered.to_numpy())
    if not len(intervals):
        return []
    first = f"{site_name(sites[0])} at {format_time(uncovered.index[intervals[0]])}"
    return [f"what a site may do while it has no record (first {first})"]


def _sites_of_rows(
    table: Table, feeder: Feeder, taken: Collection[int] = ()
) -> tuple[pd.Series | None, np.ndarray, np.ndarray]:
    """For each row: its participant, and the positions of its bus and of its phase."""
    names = next((table.frame[name] for name in ("participant", "site_id") if name in table.headers), None)
    return names, feeder.net.bus.index.get_indexer(table.frame.bus), read_phases(table, feeder, taken)


def _table_of_sites(table: Table, source: object, feeder: Feeder) -> Table:
    """The one beside records that have no column bus."""
    path = Path(source).with_name(SITES_FILE) if isinstance(source, str | PathLike) else None
    if path is not None and not path.is_file():
        path = path.with_suffix(".parquet")
    if path is None or not path.is_file():
        raise InputError(
            f"{table.source}: CSIP-AUS records do not say where a site is; add a column bus, or put {SITES_FILE} "
            "beside the file, with site_id, bus and any phase"
        )
    return read_table(path, AS_SITES, "sites", feeder=feeder, strict=False)


def _listed_sites(
    table: Table, listed: Table, feeder: Feeder, taken: Collection[int]
) -> tuple[pd.Series | None, np.ndarray, np.ndarray]:
    """As `_sites_of_rows`, from the table of sites."""
    names, buses, phases = _sites_of_rows(listed, feeder)
    listed.raise_faults()
    at = pd.Index(listed.frame.site_id).get_indexer(table.frame.site_id)
    table.report((at < 0) & table.frame.site_id.notna(), "site_id", f"this site is not in {listed.source}")
    own, phases = read_phases(table, feeder, taken), phases[at]
    if "phase" in table.headers and "phase" in listed.headers:
        table.report(
            (at >= 0) & (own >= 0) & (own != phases), "phase", f"{listed.source} gives this site another phase"
        )
    assert names is not None
    return names.iloc[at], np.where(at < 0, -1, buses[at]), own if "phase" in table.headers else phases
