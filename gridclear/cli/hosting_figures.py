"""Hosting capacities on the terminal: the weakest, the median and the strongest bus in each direction."""

from gridclear.cli.terminal import show_wrapped
from gridclear.contents.contents import Contents
from gridclear.contents.hosting_figures import DIRECTIONS, bounded, power_text
from netsim.timeline import format_time

COLUMNS = {"Room to": 16, "Bus": 10, "Capacity": 12, "What binds, and when": 42}


def show_hosting(result: Contents) -> None:
    table = result.hosting
    by_bus = table.set_index("bus")
    is_series = result.facts["settings"]["intervals"] > 1
    rows = []
    for direction in DIRECTIONS:
        mw = bounded(table, direction).sort_values(kind="stable")
        if mw.empty:
            continue
        ranks = {(len(mw) - 1) // 2: ", median", len(mw) - 1: ", most", 0: ", least"} if mw.nunique() > 1 else {0: ""}
        for at in sorted(ranks):
            limit, time = by_bus.loc[mw.index[at], [f"{direction}_limit", f"{direction}_time"]]
            cause = f"{limit}, at {format_time(time)}" if is_series else limit
            rows.append([direction + ranks[at], str(mw.index[at]), power_text(mw.iloc[at]), cause])
    if rows:
        show_wrapped(COLUMNS, rows)
