"""Bounds on input size, far above real use, so that a wrong or hostile file is refused before it fills memory."""

from netsim.errors import InputError

MOST_TABLE_BYTES = 1_000_000_000
MOST_DOCUMENT_BYTES = 250_000_000
MOST_UNPACKED_BYTES = 500_000_000
MOST_COLUMNS = 50_000
MOST_HEADER_ROW = 10_000
MOST_ROW_CHARACTERS = 5_000_000
# A schedule in long form may have more.
MOST_ROWS = 2_000_000
MOST_CELLS = 100_000_000
MOST_WORKBOOK_CELLS = 20_000_000
MOST_BUSES = 50_000
MOST_INTERVALS = 600_000
# pandapower allocates an array as long as the largest identifier.
LARGEST_BUS_IDENTIFIER = 99_999_999


def require_at_most(count: int, limit: int, what: str, source: str) -> None:
    if count > limit:
        raise InputError(f"{source}: {count:,} {what} is over the limit of {limit:,}")
