"""The sections of the report on the papers' studies."""

from dataclasses import replace

import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.report.blocks import Block, Bullets, Table, Text

HEADERS = {
    "figure": "Figure",
    "in_paper": "Paper",
    "ours": "Ours",
    "kind": "Kind",
    "test": "Test",
    "ac_verdicts": "In AC (outcomes)",
}
MEANINGS = {
    "reproduced": "From the paper's own inputs, our value passes the test against the paper's.",
    "same direction": "From the paper's own inputs, we find its direction. It prints no value to compare with.",
    "same effect": "The paper's inputs are not published. On our data, the effect passes the test.",
    "thin evidence": "The test passes, but on fewer points than the paper shows. The note says how many.",
    "differs": "The test fails. The cause stands under the table, where we know it.",
    "not comparable": "A check shows that the two figures do not measure the same thing.",
    "not computed": "The study ended with an error.",
}


def study_sections(result: Contents) -> list[tuple[str, list[Block]]]:
    studies, summary = result.studies, result.facts
    papers = [(name, _paper(rows, summary["papers"][name])) for name, rows in studies.groupby("paper", sort=False)]
    return [
        ("Figures by kind", _counts_by_kind(studies)),
        *papers,
        ("AC verdicts", _outcomes(result.outcomes)),
        ("Assumed and not checked", [Bullets(summary["notes"])]),
    ]


def _counts_by_kind(studies: pd.DataFrame) -> list[Block]:
    found = {kind: meaning for kind, meaning in MEANINGS.items() if studies.kind.eq(kind).any()}
    rows = [
        [str(name), *(str(own.kind.eq(kind).sum()) for kind in found)]
        for name, own in studies.groupby("paper", sort=False)
    ]
    return [
        Table(["Paper", *map(str.capitalize, found)], rows, range(1, len(found) + 1)),
        Bullets([f"{kind.capitalize()}: {meaning}" for kind, meaning in found.items()]),
    ]


def _paper(rows: pd.DataFrame, citation: str) -> list[Block]:
    cells, whys = [], list[str]()
    for row in rows.to_dict("records"):
        if row["why"]:
            whys.append(f"[{len(whys) + 1}] {row['why']}")
            row["kind"] += f" [{len(whys)}]"
        if row["outcomes"]:
            row["ac_verdicts"] += f" ({row['outcomes']})"
        cells.append([row[key] for key in ("study", *HEADERS)])
    return [Text(f"{citation}."), Table(["Study", *HEADERS.values()], cells, prose=True), *map(Text, whys)]


def _outcomes(outcomes: pd.DataFrame) -> list[Block]:
    table = Table.of(outcomes.drop(columns=["paper", "headline"]), "outcomes.csv")
    header = [*table.header[:-3], "Lowest voltage (pu)", "Highest voltage (pu)", "Highest loading (%)"]
    coloured = [*table.numeric, header.index("Verdict")]
    text = (
        "Every outcome that a figure is taken from, replayed in AC. Those that are not judged are there for contrast."
    )
    return [Text(text), replace(table, header=header, numeric=coloured, prose=True)]
