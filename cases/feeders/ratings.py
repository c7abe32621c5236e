"""A table of branch ratings, laid over a feeder."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from cases.feeders.unread import unread_columns
from cases.magnitudes import MOST_RATING_KA, TOO_LARGE, power_at
from cases.tables import Column, Table, TableSource
from cases.tables.buses import BusFinder
from cases.tables.sources import open_sheet
from cases.tables.table import parse_table
from netsim.dropped import record_dropped
from netsim.errors import InputError

RATING_COLUMNS = (
    Column("rating_mva", "number", default=np.nan, above=0, blank_ok=True, missing_ok=True),
    Column("max_i_ka", "number", default=np.nan, above=0, blank_ok=True, missing_ok=True),
)
NEUTRAL = Column(
    "neutral_max_i_ka", "number", default=np.nan, above=0, blank_ok=True, missing_ok=True, seldom_given=True
)
COLUMNS = (
    Column("from_bus", "bus", aliases=("from",)),
    Column("to_bus", "bus", aliases=("to",)),
    *RATING_COLUMNS,
    NEUTRAL,
)
BRANCH_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}


def apply_ratings(net: Any, source: TableSource) -> tuple[str, ...]:
    """Set the limits that the table gives, keep all others, and return notes for the user."""
    table = parse_table(open_sheet(source, COLUMNS, "ratings"), COLUMNS, buses=BusFinder(net.bus))
    given = [column.name for column in (*RATING_COLUMNS, NEUTRAL) if column.name in table.headers]
    if not given:
        raise InputError(table.sheet.faults or [table.sheet.missing_column("rating_mva or max_i_ka")])
    frame = table.frame
    faulty = {fault.place.partition(",")[0] for fault in table.sheet.faults}
    unreported = np.array([f"row {row}" not in faulty for row in table.sheet.rows])
    table.report(frame[given].isna().all(axis=1) & unreported, given[0], "the cell is empty; rate it or delete the row")
    report_oversized_ratings(
        table, np.fmin(*(frame[end].map(net.bus.vn_kv).astype(float) for end in BRANCH_ENDS["line"]))
    )
    table.report(frame[NEUTRAL.name] > MOST_RATING_KA, NEUTRAL.name, f"the rating {TOO_LARGE}; check the unit")
    between = _branches_between(net)
    first_rows: dict[frozenset[int], int] = {}
    for row in frame.dropna(subset=["from_bus", "to_bus"]).itertuples():
        ends = frozenset((row.from_bus, row.to_bus))
        if cause := _problem(net, between[ends], row, first_rows.get(ends)):
            table.sheet.faults.append(table.fault(row.Index, "to_bus", cause))
        first_rows.setdefault(ends, table.sheet.rows[row.Index])
        for element, index in between[ends]:
            for column in given:
                if not np.isnan(value := getattr(row, column)):
                    # The replay multiplies a current by the derating factor, so a power must get it here.
                    derating = net[element].df[index] if column == "rating_mva" and element != "impedance" else 1
                    net[element].loc[index, column] = value * derating
    table.raise_faults()
    record_dropped(net, unread_columns(table))
    return table.notes


def report_oversized_ratings(table: Table, vn_kv: pd.Series) -> None:
    """A rating in the wrong unit would pass every overload as safe."""
    cause = f"the rating {TOO_LARGE} (over {MOST_RATING_KA:g} kA); check the unit in the header, or give no rating"
    table.report(table.frame.rating_mva > power_at(vn_kv, MOST_RATING_KA), "rating_mva", cause)
    table.report(table.frame.max_i_ka > MOST_RATING_KA, "max_i_ka", cause)


def _branches_between(net: Any) -> dict[frozenset[int], list[tuple[str, int]]]:
    between = defaultdict(list)
    for element, ends in BRANCH_ENDS.items():
        for index, *buses in net[element][list(ends)].itertuples():
            between[frozenset(buses)].append((element, index))
    return between


def _problem(net: Any, branches: list[tuple[str, int]], row: Any, earlier_row: int | None) -> str | None:
    ends = f"buses {row.from_bus} and {row.to_bus}"
    if not branches:
        return f"no line or transformer joins {ends}"
    if earlier_row is not None:
        return f"the branch between {ends} is already rated in row {earlier_row}"
    live = [(element, net[element].loc[index]) for element, index in branches if net[element].in_service[index]]
    if len(live) > 1 or any(element != "impedance" and branch.parallel > 1 for element, branch in live):
        return f"several branches join {ends}, so the rating could be each one's or their sum; set it in the network"
    for column in ("max_i_ka", NEUTRAL.name):
        if not np.isnan(getattr(row, column)) and any(element != "line" for element, _ in live):
            return f"{column} applies to lines only; give rating_mva for the branch between {ends}"
    return None
