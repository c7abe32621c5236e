"""Whose output is curtailed, over a whole series."""

from collections.abc import Sequence
from itertools import islice

import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.sweep_tables import describe, groups
from gridclear.report.blocks import Block, Choice, Table, Text
from gridclear.report.charts import ORANGE, as_text, chart, compact
from gridclear.report.view import View, per_regime

MOST_SHOWN = 15
MOST_CHOICES = 60


@per_regime("participants")
def under_envelopes(view: View, regime: Contents) -> list[Block]:
    participants = regime.participants
    if len(view.times) == 1 or not participants.renewable_mwh.any():
        return []
    return [Text("Each site serves its own demand first, and its battery is idle."), *_ranking(participants)]


def most_curtailed(participants: pd.DataFrame, parameters: Sequence[str]) -> list[Block]:
    """Of a sweep, which has a ranking for each combination of the `parameters`."""
    if not participants.hours_limited.any():
        return []
    variants = islice(groups(participants, parameters), MOST_CHOICES)
    options = {describe(labels): _ranking(rows.drop(columns=list(parameters))) for labels, rows in variants}
    blocks = [Choice("Values", options)] if len(options) > 1 else next(iter(options.values()))
    return [Text("In the network-aware regime, summed over the days with a result."), *blocks]


def _ranking(participants: pd.DataFrame) -> list[Block]:
    curtailed = participants[participants.hours_limited > 0]
    if curtailed.empty:
        return [Text("No output is curtailed.")]
    shown = curtailed.nlargest(MOST_SHOWN, "curtailed_mwh")
    scale, unit = (1000, "kWh") if shown.curtailed_mwh.max() < 0.5 else (1, "MWh")
    names = [as_text(name) for name in shown.participant]
    bars = {"type": "bar", "x": names, "y": compact(scale * shown.curtailed_mwh), "marker": {"color": ORANGE}}
    shown.insert(3, "curtailed_percent", 100 * shown.curtailed_mwh / shown.renewable_mwh)
    return [
        Text(f"Output is curtailed at {len(curtailed):,} of {len(participants):,} sites. participants.csv has all."),
        chart([{"name": "curtailed", **bars}], f"Curtailed ({unit})", xaxis={"type": "category"}, showlegend=False),
        Table.of(shown, "participants.csv", street=scale > 1),
    ]
