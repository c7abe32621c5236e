"""Reading a schedule, in long form or with a column per bus."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from cases.magnitudes import MOST_TIMES_OWN_LOAD, TOO_LARGE, most_power_mw, most_total_mw
from cases.tables import Column, TableSource
from cases.tables.buses import BusFinder
from cases.tables.clock import Clock
from cases.tables.columns import UNITS, squash
from cases.tables.intervals import place_rows
from cases.tables.matching import is_filler
from cases.tables.numbers import decimal_marks, scan_numbers
from cases.tables.sheet import Sheet, input_error
from cases.tables.sources import open_sheet
from cases.tables.table import parse_table
from cases.tables.time_columns import Side
from cases.tables.times import read_clock
from cases.tables.units import unit_in_header
from cases.tables.values import read_numbers
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.schedule import Schedule, site_index
from netsim.timeline import format_time

TIME = Column("time", "time")
BUS = Column("bus", "bus", aliases=("bus_id", "bus_index", "bus_number", "node", "node_id", "bus_name", "node_name"))
SIGN = "positive is injection, so make consumption negative"
ACTIVE = Column("p_mw", "number", aliases=("power_mw", "active_power_mw", "injection_mw"), sign=SIGN)
PARTICIPANT_HEADERS = (
    "name", "participant_name", "participant_id", "prosumer", "agent", "site", "site_name", "household", "customer",
    "member", "user",
)  # fmt: skip
LONG_FORM = (
    Column("participant", "text", default=None, aliases=PARTICIPANT_HEADERS),
    BUS,
    ACTIVE,
    Column("q_mvar", "number", default=0.0, aliases=("reactive_mvar", "reactive_power_mvar"), sign=SIGN),
)
UNIT_IN_HEADER = re.compile(r"(?:\sin\s+|(?<![^\W\d_]))([mk]?(?:w|var))(?![^\W_])", re.IGNORECASE)
ENERGY_HEADER = re.compile(r"(?<!/)(?<!per_)[km]wh\W*$", re.IGNORECASE)
QUANTITY_LETTER = re.compile(r"^[pq][\W_]+|[\W_]+[pq]$|^[pq](?=\d)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Powers:
    """One quantity as read: a value per row of the sheet, with its bus and the header it stood under."""

    quantity: str
    header: str
    buses: np.ndarray
    values: np.ndarray


def read_schedule(source: TableSource, feeder: Feeder, stamps: Side | None = None) -> tuple[Schedule, tuple[str, ...]]:
    """The schedule and notes for the user. All faults in the source are raised together.

    `stamps` says which end of its interval a stamp marks.
    """
    long_headers, own = {*BUS.spellings(), *ACTIVE.spellings()}, _in_result_folder(source)
    sheet = open_sheet(source, (TIME, *LONG_FORM), "schedule", long_headers)
    _refuse_energy(sheet)
    if own and stamps == "end":
        raise InputError(f"{source}: a result folder stamps the start of each interval; leave out --stamps")
    keys = [squash(header) for header in sheet.headers]
    powers = [position for position, key in enumerate(keys) if key in ACTIVE.spellings()]
    clock = read_clock(sheet, "start" if own else stamps, powers or None)
    schedule = (_read_long if long_headers.intersection(keys) else _read_wide)(sheet, clock, feeder, not own)
    return schedule, tuple(sheet.notes)


def _refuse_energy(sheet: Sheet) -> None:
    energies = [position for position, header in enumerate(sheet.headers) if ENERGY_HEADER.search(header)]
    if energies and not any(UNIT_IN_HEADER.search(header) for header in sheet.headers):
        sheet.report_column(energies[0], _not_a_power(sheet.headers[energies[0]]))
        raise InputError(sheet.faults)


def _not_a_power(header: str) -> str:
    unit = unit_in_header(header)
    if unit is None:
        return f"the column has no unit; name it like 5_kw or 5_mw, or delete it; {SIGN}"
    if unit.kind == "energy":
        return f"this is energy; divide it by the step in hours and give it in {unit.name[:-1]}; {SIGN}"
    return f"the column is in {unit.name}, which is not kW, MW, kvar or Mvar; convert its values, or delete it"


def _in_result_folder(source: TableSource) -> bool:
    """What gridclear wrote itself is in MW, however large."""
    if not isinstance(source, str | PathLike):
        return False
    path = Path(source)
    return path.name == "schedule.csv" and all(
        (path.parent / name).is_file() for name in ("summary.json", "network.json")
    )


def _read_long(sheet: Sheet, clock: Clock, feeder: Feeder, check_units: bool) -> Schedule:
    taken = [*clock.columns.used, *clock.columns.spare]
    table = parse_table(sheet, LONG_FORM, buses=BusFinder(feeder.net.bus), strict=False, taken=taken)
    sheet.cells.clear()  # the texts are the bulk of a long file's memory
    frame = table.frame
    buses = frame.bus.to_numpy(np.int64, na_value=-1)
    codes, sites = _number_sites(frame.participant if "participant" in table.headers else None, buses)

    def site_name(code: int) -> str:
        participant, bus = sites[code]
        return f"{participant} at bus {bus}" if "participant" in table.headers else participant

    times, positions = place_rows(sheet, clock, codes, site_name, stretches=not check_units)
    given = [name for name in ("p_mw", "q_mvar") if name in table.headers]
    if check_units:
        powers = [_Powers(name, table.headers[name], buses, frame[name].to_numpy()) for name in given]
        _report_oversized(sheet, feeder, powers, times, positions)
    if sheet.faults:
        raise input_error(sheet.faults)
    tables = []
    for name in ("p_mw", "q_mvar"):
        values = np.empty((len(times), len(sites)))
        values[positions, codes] = frame[name]
        tables.append(pd.DataFrame(values, times, sites))
    return Schedule(*tables)


def _number_sites(participants: pd.Series | None, buses: np.ndarray) -> tuple[np.ndarray, pd.MultiIndex]:
    """Each row's site in order of appearance, or -1 where its participant or bus is faulty, and the sites."""
    name_codes, names = (np.zeros(len(buses), int), None) if participants is None else pd.factorize(participants)
    span = max(int(buses.max()) + 1, 1)
    sound = (name_codes >= 0) & (buses >= 0)
    codes = np.full(len(buses), -1)
    codes[sound], pairs = pd.factorize((name_codes * span + buses)[sound])
    labels = [f"bus {bus}" for bus in pairs] if names is None else names[pairs // span]
    return codes, site_index(labels, pairs % span)


def _read_wide(sheet: Sheet, clock: Clock, feeder: Feeder, check_units: bool) -> Schedule:
    times, positions = place_rows(sheet, clock)
    places = _wide_columns(sheet, BusFinder(feeder.net.bus), [*clock.columns.used, *clock.columns.spare])
    scans = {key: scan_numbers(sheet.cells[position].texts) for key, (position, _) in places.items()}
    marks = decimal_marks(scans.values())
    powers = {}
    for (quantity, bus), (position, per_unit) in places.items():
        values = read_numbers(sheet, position, Column("value", "number"), scans[quantity, bus], marks) / per_unit
        powers[quantity, bus] = _Powers(quantity, sheet.label(position), np.broadcast_to(bus, len(values)), values)
        if ("p_mw", bus) not in places:
            sheet.report_column(position, f"bus {bus} has reactive power but no column of active power")
    if check_units:
        _report_oversized(sheet, feeder, list(powers.values()), times, positions)
    if sheet.faults or not powers:
        raise input_error(sheet.faults or [sheet.missing_column("bus, or one per bus such as 5_kw,")])
    buses = [bus for quantity, bus in powers if quantity == "p_mw"]
    sites, order, zero = site_index([f"bus {bus}" for bus in buses], buses), np.argsort(positions), np.zeros(len(times))
    tables = [
        np.column_stack([powers[name, bus].values[order] if (name, bus) in powers else zero for bus in buses])
        for name in ("p_mw", "q_mvar")
    ]
    return Schedule(*(pd.DataFrame(values, times, sites) for values in tables))


def _wide_columns(sheet: Sheet, buses: BusFinder, skipped: list[int]) -> dict[tuple[str, int], tuple[int, float]]:
    """For each quantity and bus, its column and the number to divide that by."""
    places: dict[tuple[str, int], tuple[int, float]] = {}
    for position, header in enumerate(sheet.headers):
        if position in skipped or is_filler(sheet, position):
            continue
        units = list(UNIT_IN_HEADER.finditer(header))
        if not units:
            if not isinstance(buses.find(header), str) or sheet.holds_numbers(position):
                sheet.report_column(position, _not_a_power(header))
            else:
                sheet.notes.append(f"{sheet.source}: the column {sheet.label(position)} was not used")
            continue
        unit = units[-1][1].lower()
        quantity, per_unit = ("p_mw", UNITS["mw"][unit]) if unit in UNITS["mw"] else ("q_mvar", UNITS["mvar"][unit])
        found = [buses.find(label) for label in _bus_labels(header, units[-1])]
        bus = next((bus for bus in found if not isinstance(bus, str)), found[-1])
        if isinstance(bus, str):
            sheet.report_column(position, bus)
        elif (quantity, bus) in places:
            sheet.report_column(position, f"bus {bus} is already in column {sheet.label(places[quantity, bus][0])}")
        else:
            places[quantity, bus] = position, per_unit
    sheet.notes += [f"{sheet.source}: {doubt}" for doubt in buses.doubts[:1]]
    return places


def _bus_labels(header: str, unit: re.Match[str]) -> Iterator[str]:
    """What may name the bus in a header: all but the unit, then that without a p or q."""
    label = f"{header[: unit.start()].rstrip(' _-/,:.([')} {header[unit.end() :].lstrip(' _-/,:.)]')}".strip()
    yield label
    yield QUANTITY_LETTER.sub("", label)


def _report_oversized(
    sheet: Sheet, feeder: Feeder, powers: list[_Powers], times: pd.DatetimeIndex, positions: np.ndarray
) -> None:
    most, most_total = most_power_mw(feeder.net), most_total_mw(feeder.net)
    count = len(sheet.faults)
    for power in powers:
        _report_oversized_values(sheet, power, most)
    if len(sheet.faults) > count:
        return
    _note_large_values(sheet, feeder, powers)
    for vn_kv, limit in most_total.items():
        level = feeder.net.bus.index[feeder.net.bus.vn_kv == vn_kv]
        total = np.zeros(len(times))
        for power in powers:
            rows = np.isin(power.buses, level) & (positions >= 0) & (power.quantity == "p_mw")
            total += np.bincount(positions[rows], np.nan_to_num(power.values[rows]), len(times))
        if np.abs(total).max(initial=0) > limit:
            worst = np.abs(total).argmax()
            cause = (
                f"the {total[worst]:g} MW at {vn_kv:g} kV in {format_time(times[worst])} {TOO_LARGE} for this "
                f"feeder (over {limit:.3g} MW in all); check the unit in the header"
            )
            sheet.faults.append(sheet.fault(int(np.argmax(positions == worst)), powers[0].header, cause))


def _note_large_values(sheet: Sheet, feeder: Feeder, powers: list[_Powers]) -> None:
    """A wrong unit need not take a small participant past what equipment can carry."""
    load_mw = (feeder.net.load.p_mw * feeder.net.load.scaling)[feeder.net.load.in_service].abs().sum()
    for power in powers:
        if load_mw > 0 and len(rows := np.flatnonzero(np.abs(power.values) > MOST_TIMES_OWN_LOAD * load_mw)):
            cause = (
                f"this is over {MOST_TIMES_OWN_LOAD:g} times the feeder's own load of {load_mw:.3g} MW; check the unit"
            )
            sheet.notes.append(str(sheet.fault(rows[0], power.header, cause)))
            return


def _report_oversized_values(sheet: Sheet, power: _Powers, most: pd.Series) -> None:
    limits = most.reindex(power.buses).to_numpy()
    unit = "MW" if power.quantity == "p_mw" else "Mvar"

    def cause(row: int) -> str:
        return (
            f"{power.values[row]:g} {unit} {TOO_LARGE} for bus {power.buses[row]} (over {limits[row]:.3g} {unit}); "
            "check the unit in the header"
        )

    sheet.report(np.flatnonzero(np.abs(power.values) > limits), power.header, cause)
