"""The figures that mean the same under every mechanism."""

from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import ABSENT, figure_texts

COUNTS = ("gainers", "losers", "worsened_violations")
SHOWN = ("participants_cost", "budget_balance", "gainers", "losers", "loss_mwh", "curtailed_mwh", "worsened_violations")


def brief_columns(result: Contents) -> dict[str, list[str]]:
    """Of a comparison of mechanisms: for each figure, a text for each row of its table."""
    table = result.comparison
    columns = {"verdict": list(table.overall_verdict)}
    # A folder from an earlier release lacks the newer figures.
    for key in filter(table.__contains__, SHOWN):
        values = [int(each) if key in COUNTS and each == each else each for each in table[key]]
        columns[key] = figure_texts(key, values)
    columns["gainers"][0] = columns["losers"][0] = ABSENT
    return columns
