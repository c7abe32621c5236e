"""A table with a row per participant, and tables that refer to participants by name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.keys import suggest
from cases.magnitudes import TOO_LARGE, most_power_mw, most_total_mw
from cases.tables import Column, Table
from cases.tables.columns import header_words, squash
from cases.tables.matching import is_filler
from cases.tables.phase_column import PHASE, read_phases
from cases.tables.sheet import Sheet
from cases.taken_elements import TakenElements, as_selection
from netsim.feeder import Feeder
from netsim.phases import ALL_PHASES, PHASES
from netsim.schedule import BACKGROUND, site_index

NAME = Column("name", "text", unique=True, aliases=("participant", "prosumer", "site", "user"))
BUS = Column("bus", "bus", aliases=("bus_id", "bus_name", "node"))
PARTNER_COLUMNS = (Column("name", "text", aliases=("prosumer", "participant")), Column("partner", "text"))
# Headers that speak of a device's power or energy, in words with underscores, and where that device belongs.
SIZE = r"(?:_\w+)?_[km]?wh?"
DEVICE_HEADERS = {
    rf"(?:evs?\d*|(?:electric_)?(?:vehicle|car)s?|charger|wallbox){SIZE}": "vehicles go in the table ev_sessions",
    rf"(?:heat_?pumps?|hp){SIZE}": "heat pumps go in the table heat_pumps",
    rf"elastic_\w+|disutility\w*|(?:flexible|shiftable){SIZE}": "a flexible load has the columns elastic_max_mw and, "
    "but for energy sharing, elastic_energy_mwh",
}


@dataclass(frozen=True, eq=False)
class ParticipantTable:
    """Arrays have an entry per row of `table`. A faulty cell is NaN. Those `taken` have their own powers."""

    key: str
    table: Table
    feeder: Feeder
    taken: TakenElements | None = None

    @property
    def names(self) -> list[str]:
        return list(self.table.frame["name"])

    @property
    def sites(self) -> pd.MultiIndex:
        return site_index(self.names, self.table.frame.bus, self.table.frame.get("phase"))

    @cached_property
    def most_mw(self) -> np.ndarray:
        """The most that each could credibly draw or inject."""
        return self._at_buses(most_power_mw(self.feeder.net))

    @cached_property
    def _most_by_level(self) -> pd.Series:
        return most_total_mw(self.feeder.net)

    def numbers(self, column: str, blank: float = np.nan) -> np.ndarray:
        """`blank` stands for an empty cell, and for a column that this mechanism does not have."""
        return np.asarray(self.table.frame.reindex(columns=[column])[column].astype(float).fillna(blank))

    def report_oversized(self, power_mw: np.ndarray, column: str) -> None:
        """Check an interval-by-participant table against each bus, then its sums against each voltage level."""
        peak_mw = power_mw.max(axis=0)
        header = self.table.headers.get(column, column)

        def cause(row: int) -> str:
            return f"a peak of {peak_mw[row]:g} MW {TOO_LARGE} (over {self.most_mw[row]:.3g} MW); check the unit"

        if len(rows := np.flatnonzero(peak_mw > self.most_mw)):
            self.table.sheet.report(rows, header, cause)
            return
        levels = self._at_buses(self.feeder.net.bus.vn_kv)
        for vn_kv, most in self._most_by_level.items():
            if (total := power_mw[:, levels == vn_kv].sum(axis=1).max()) > most:
                problem = f"{total:g} MW in all at {vn_kv:g} kV {TOO_LARGE} (over {most:.3g} MW); check the unit"
                self.table.report(np.arange(len(levels)) == np.argmax(levels == vn_kv), column, problem)

    def find(self, other: Table, column: str) -> np.ndarray:
        """Return the position of the participant that each row of another table names, or -1 for a fault."""
        exact = {name: position for position, name in enumerate(self.names) if name is not None}
        folded = pd.Series(list(exact.values()), [name.casefold() for name in exact], dtype=int)
        loose = folded[~folded.index.duplicated(keep=False)].to_dict()
        written = other.frame[column]
        positions = np.array([exact.get(name, loose.get(name.casefold(), -1)) if name else -1 for name in written])

        def cause(row: int) -> str:
            return f"{written[row]!r} is not in {self.key}; {suggest(written[row], exact, 'names')}"

        other.sheet.report(np.flatnonzero((positions < 0) & written.notna()), other.headers[column], cause)
        return positions

    def _at_buses(self, values: pd.Series) -> np.ndarray:
        return np.asarray(values.reindex(self.table.frame.bus.astype(object).to_numpy(na_value=-1)), float)


def read_participant_table(
    inputs: Inputs, key: str, given: Any, columns: Sequence[Column], feeder: Feeder
) -> ParticipantTable | None:
    """`columns` are the mechanism's own, beside name, bus and phase."""
    columns = (NAME, BUS, PHASE, *columns)
    taken = inputs.taken if as_selection(given) else None
    if taken is not None:
        given = taken.rows[[column.name for column in columns if column.name in taken.rows]]
    if (table := inputs.table(key, given, columns, feeder)) is None:
        return None
    if taken is not None:
        # The word stays in the case, so that it holds for another feeder or day too.
        del inputs.kept[key]
    for position, advice in unread_devices(table.sheet, columns).items():
        header = table.sheet.label(position)
        table.sheet.faults[:] = [fault for fault in table.sheet.faults if fault.place != f"column {header}"]
        table.sheet.report_column(position, f"no device is read from this column, so rename or delete it: {advice}")
    reserved = np.array([str(name).casefold() == BACKGROUND for name in table.frame["name"]])
    table.report(reserved, "name", f"{BACKGROUND!r} stands for the feeder's own loads in results; choose another name")
    return ParticipantTable(key, with_phases(table, feeder), feeder, taken)


def unread_devices(sheet: Sheet, columns: Sequence[Column]) -> dict[int, str]:
    """Return advice for each further column that seems to hold a load. To pass it over would flatter the feeder."""
    known = {spelling for column in columns for spelling in column.spellings()}
    return {
        position: advice
        for position, header in enumerate(sheet.headers)
        for pattern, advice in DEVICE_HEADERS.items()
        if squash(header) not in known and re.fullmatch(pattern, "_".join(header_words(header)))
    }


def with_phases(table: Table, feeder: Feeder) -> Table:
    """Spell each cell of `PHASE` as a schedule does. A feeder that is taken as balanced has all on three."""
    phases = np.take(PHASES, read_phases(table, feeder)).astype(object)
    return replace(table, frame=table.frame.assign(phase=ALL_PHASES if feeder.phases.mode == "balanced" else phases))


def read_partners(
    given: Any, participants: ParticipantTable, inputs: Inputs, key: str = "partners"
) -> np.ndarray | None:
    """Read a symmetric table of who may trade with whom, or return None if everyone may."""
    if given is None:
        return None
    if isinstance(given, list | tuple) and all(isinstance(row, list | tuple) and len(row) == 2 for row in given):
        given = [{"name": name, "partner": partner} for name, partner in given]
    sheet = inputs.sheet(key, given, PARTNER_COLUMNS)
    if sheet is None:
        return None
    # A pair has no order, so two columns need no particular headers.
    headers = [header for position, header in enumerate(sheet.headers) if not is_filler(sheet, position)]
    names = {str(name).casefold() for name in participants.names}
    if len(headers) == 2 and all(header.casefold() in names for header in headers):
        inputs.report(key, f"{sheet.source} starts with a pair, not a header; put name,partner above it")
        return None
    is_pair = len(set(headers) - {""}) == len(headers) == 2
    columns = [Column(header, "text") for header in headers] if is_pair else PARTNER_COLUMNS
    table = inputs.table(key, sheet, columns)
    if table is None:
        return None
    first = participants.find(table, columns[0].name)
    second = participants.find(table, columns[1].name)
    table.report((first == second) & (first >= 0), columns[1].name, "a participant cannot be its own partner")
    allowed = np.zeros((len(participants.names),) * 2, bool)
    allowed[first, second] = allowed[second, first] = True
    return allowed
