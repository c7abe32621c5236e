"""Hosting capacities on the terminal: the weakest, the median and the strongest bus in each direction."""

from gridclear.cli.terminal import show_wrapped
from gridclear.contents.contents import Contents
from gridclear.contents.hosting_figures import DIRECTIONS, bounded, power_text
from netsim.timeline import format_time

COLUMNS = {"Room to": 14, "Bus": 8, "Capacity": 10, "Limit that binds": 34, "Time": 20}


def show_hosting(result: Contents) -> None:
    table = result.hosting
    by_bus = table.set_index("bus")
    rows = []
    for direction in DIRECTIONS:
        mw = bounded(table, direction).sort_values(kind="stable")
        ranks = {len(mw) // 2: "median", len(mw) - 1: "most", 0: "least"} if len(mw) else {}
        for at in sorted(ranks):
            limit, time = by_bus.loc[mw.index[at], [f"{direction}_limit", f"{direction}_time"]]
            rank = f"{direction}, {ranks[at]}" if len(mw) > 1 else direction
            rows.append([rank, str(mw.index[at]), power_text(mw.iloc[at]), limit, format_time(time)])
    if rows:
        show_wrapped(COLUMNS, rows)
