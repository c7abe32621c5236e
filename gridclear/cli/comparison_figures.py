"""Regimes, rules or mechanisms on the terminal: a row for each, with the few figures that tell them apart."""

import pandas as pd

from gridclear.cli.terminal import say, show_figures
from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import is_street, numbers, shown_unit, shown_values
from gridclear.contents.mechanism_figures import brief_columns
from gridclear.contents.summary import OVERALL

OF_REGIMES = {
    "participants_cost": "Own\nbills",
    "curtailed_mwh": "Curtailed",
    "loss_mwh": "Losses",
    "v_min_pu": "V min",
    "v_max_pu": "V max",
    "max_loading_percent": "Loading",
}
OF_RULES = {
    "export_capacity_mwh": "Export room",
    "export_jain_index": "Its Jain\nindex",
    "import_capacity_mwh": "Import room",
    "curtailed_mwh": "Curtailed",
}
OF_MECHANISMS = {"participants_cost": "Own\nbills", "budget_balance": "Budget", "gainers": "Gain", "losers": "Lose"}
ENERGIES = {"loss_mwh": "Losses", "curtailed_mwh": "Curtailed"}


def show_comparison(result: Contents) -> None:
    table = result.comparison
    street = is_street(regime.facts for regime in result.regimes.values())
    if is_of_mechanisms := "gains" in result.tables:
        texts = brief_columns(result)
        columns = {title: texts[key] for key, title in OF_MECHANISMS.items()} | _columns(table, ENERGIES, street)
    else:
        columns = _columns(table, OF_RULES if result.facts["command"] == "envelopes" else OF_REGIMES, street)
    rows = zip(table.regime, table[OVERALL], *columns.values(), strict=True)
    show_figures([result.facts["name"], "Verdict", *columns], [list(row) for row in rows])
    if OF_REGIMES["participants_cost"] in columns:
        say("Own bills are the participants' total, and a negative one is earned.")
    if is_of_mechanisms:
        say(f"Who gains and who loses is counted against {next(iter(result.regimes))}.")


def _columns(table: pd.DataFrame, titles: dict[str, str], street: bool) -> dict[str, list[str]]:
    """Return the texts under each title, for those figures that the table has."""
    figures = table.reindex(columns=list(titles)).astype(float).dropna(axis=1, how="all")
    columns = {}
    for key in figures:
        values, unit = shown_values(key, figures[key].tolist(), street), shown_unit(key, street)
        columns[f"{titles[key]}\n({unit})" if unit else titles[key]] = numbers(values, unit)
    return columns
