"""The columns of an envelope file. Each is applied, or is known to change no result, or is named as not judged."""

from collections.abc import Collection

from cases.schedules import BUS, PARTICIPANT_HEADERS, SIGN
from cases.tables import Column
from cases.tables.clock import Clock
from cases.tables.columns import squash
from cases.tables.matching import is_filler
from cases.tables.phase_column import PHASE
from cases.tables.record_ends import DURATIONS
from cases.tables.sheet import Sheet
from cases.tables.stamps import parse_stamps
from cases.tables.table import Table
from cases.tables.time_columns import side_in_header
from cases.tables.values import MISSING_WORDS

WAYS = ("import", "export")
SITE_ID = Column("site_id", "text")
PARTICIPANT = Column("participant", "text", default=None, aliases=PARTICIPANT_HEADERS)
OPTIONAL_BUS = Column("bus", "bus", default=None, aliases=BUS.aliases)
REACTIVE = Column("q_mvar", "number", default=0.0, sign=SIGN)
COMMITTED = Column("committed", "flag", default=False, seldom_given=True)
AS_TABLE = (
    PARTICIPANT,
    BUS,
    PHASE,
    *(Column(f"{way}_limit_mw", "number") for way in WAYS),
    COMMITTED,
    REACTIVE,
    *DURATIONS,
)
AS_RECORDS = (
    SITE_ID,
    OPTIONAL_BUS,
    PHASE,
    *(Column(f"{way}_limit_watts", "number") for way in WAYS),
    REACTIVE,
    *DURATIONS,
)
AS_SITES = (Column("site_id", "text", unique=True), PARTICIPANT, BUS, PHASE)

SITE_LABELS = frozenset({*SITE_ID.spellings(), *PARTICIPANT.spellings()})
LABELS = SITE_LABELS.union(BUS.spellings())
BOOKKEEPING = ("calculation_log_id", "display_id", "site_control_id", "created_time", "changed_time")
PARTS_OF_A_DATE = ("date", "year", "month", "day", "hour")
# With prices and remarks, these are all the columns that may go unread and unnamed.
HARMLESS = LABELS.union(map(squash, BOOKKEEPING), PARTS_OF_A_DATE)
# CSIP-AUS controls that do nothing at 0.
IDLE_AT_ZERO = frozenset(map(squash, ("randomize_start_seconds", "ramp_time_seconds")))


def harmless_columns(sheet: Sheet) -> list[int]:
    return [position for position in range(len(sheet.headers)) if _is_harmless(sheet, position)]


def unjudged_columns(table: Table, what: str, applied: Collection[int] = ()) -> list[str]:
    """A phrase for each column that is not harmless, and that neither the table nor the caller `applied`."""
    sheet = table.sheet
    passed = {*applied, *harmless_columns(sheet)}
    labels = (sheet.label(position) for position in range(len(sheet.headers)) if position not in passed)
    return [f"the column {label} of {what}" for label in labels if label not in table.headers.values()]


def columns_repeating_the_time(sheet: Sheet, clock: Clock) -> list[int]:
    """The other columns of time that agree with the one that was read. A second start that does not is a fault."""
    agreeing = []
    for position in clock.columns.spare:
        if position == clock.columns.repeated or _agrees(sheet, position, clock):
            agreeing.append(position)
        elif side_in_header(sheet.headers[position]) == "start":
            sheet.report_column(position, f"the time was read from {clock.header}, and this gives another; delete one")
    return agreeing


def _is_harmless(sheet: Sheet, position: int) -> bool:
    key = squash(sheet.headers[position])
    if key in HARMLESS or "price" in key or is_filler(sheet, position):
        return True
    idle = {*MISSING_WORDS, *(("0", "0.0") if key in IDLE_AT_ZERO else ())}
    return all(text in idle for text in sheet.cells[position].texts)


def _agrees(sheet: Sheet, position: int, clock: Clock) -> bool:
    """To the instant where both have a zone, and else by the clock."""
    codes, texts = sheet.cells[position].distinct()
    other = parse_stamps(texts, header=sheet.headers[position])[0].take(codes)
    if other.tz is not None and clock.stamps.tz is not None:
        return bool((other == clock.stamps).all())
    return bool((other.tz_localize(None) == clock.stamps.tz_localize(None)).all())
