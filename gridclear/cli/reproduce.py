"""The `reproduce` command, and its tables on the terminal."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

import gridclear
from gridclear.cli import options, terminal
from gridclear.cli.exits import STATUS_OF_VERDICT, guarded

if TYPE_CHECKING:
    import pandas as pd

UNEXPLAINED_DIFFERENCE = 1
SHARES = {"Figure": 23, "Paper": 16, "Ours": 16, "Kind": 13, "In AC": 12}
NAMES = "envelope-trading, energy-sharing, vpp-bargaining, microgrid-bargaining or flexibility-trading"


def reproduce(
    name: Annotated[str | None, Argument(metavar="[NAME]", help=f"{NAMES}. All five take a few minutes.")] = None,
    out: options.Out = None,
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Set the papers' figures beside ours."""
    with guarded(debug):
        with terminal.progress() as progress:
            result = gridclear.reproduce(name, engine=engine, out=out, progress=progress)
        for note in result.summary["notes"]:
            terminal.warn(f"Note: {note}")
        for paper, rows in result.studies.groupby("paper", sort=False):
            terminal.say(f"\n{paper}", "bold")
            terminal.say_wrapped(result.summary["papers"][paper])
            _show_paper(rows)
        terminal.show_conclusion(result, out)
    raise Exit(STATUS_OF_VERDICT[result.verdict] or UNEXPLAINED_DIFFERENCE * bool(result.summary["unexplained"]))


def _show_paper(rows: "pd.DataFrame") -> None:
    whys: list[str] = []
    for study, own in rows.groupby("study", sort=False):
        cells = []
        for row in own.itertuples():
            if row.why:
                failed = f" Test: {row.test}" if row.kind == "differs" else ""
                whys.append(f"[{len(whys) + 1}] {row.why}{failed}")
            kind = f"{row.kind} [{len(whys)}]" if row.why else row.kind
            cells.append([row.figure, row.in_paper, row.ours, kind, row.ac_verdicts or "-"])
        terminal.say(f"\n{study}", "bold")
        terminal.show_wrapped(SHARES, cells)
    for why in whys:
        terminal.say("")
        terminal.say_wrapped(why)
