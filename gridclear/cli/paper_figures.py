"""The papers' figures beside ours, on the terminal."""

import pandas as pd

from gridclear.cli import terminal
from gridclear.contents.contents import Contents

SHARES = {"Figure": 23, "Paper": 16, "Ours": 16, "Kind": 13, "In AC": 12}


def show_papers(result: Contents) -> None:
    for paper, rows in result.studies.groupby("paper", sort=False):
        terminal.say(f"\n{paper}", "bold")
        terminal.say_wrapped(result.facts["papers"][paper])
        _show_paper(rows)


def _show_paper(rows: pd.DataFrame) -> None:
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
