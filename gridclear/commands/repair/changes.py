"""What a repair cut, as a table, figures and sentences."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gridclear.commands.repair.search import Search
from gridclear.contents.figure_labels import count, number
from gridclear.contents.summary import bare_headline
from gridclear.results.result import Result
from netsim.schedule import long_table


def change_table(search: Search) -> pd.DataFrame:
    """A row for each site and interval that was cut."""
    given, mended = search.schedule, search.mended
    table = long_table(
        p_before_mw=given.p_mw,
        p_mw=mended.p_mw,
        cut_mw=(given.p_mw - mended.p_mw).abs(),
        q_before_mvar=given.q_mvar,
        q_mvar=mended.q_mvar,
        limit=pd.DataFrame(search.limit, *given.p_mw.axes),
    )
    return table[search.share.ravel() > 0].reset_index(drop=True)


def change_figures(changes: pd.DataFrame, step_hours: float) -> dict[str, Any]:
    exported = changes.p_before_mw > 0
    reactive = step_hours * float((changes.q_before_mvar - changes.q_mvar).abs().sum())
    return {
        "cut_mwh": step_hours * float(changes.cut_mw.sum()),
        "export_cut_mwh": step_hours * float(changes.cut_mw[exported].sum()),
        "import_cut_mwh": step_hours * float(changes.cut_mw[~exported].sum()),
        **({"cut_mvarh": reactive} if reactive else {}),
        "cut_participants": changes.participant.nunique(),
        "cut_intervals": changes.time.nunique(),
    }


def notes_on_search(search: Search) -> tuple[str, ...]:
    notes = list(search.notes)
    if unguided := int((search.unguided & search.share.any(axis=1)).sum()):
        notes.append(
            f"In {count(unguided, 'interval')}, everybody was cut until the judge found no fault. "
            "A smaller cut of only some may do there."
        )
    return tuple(notes)


def repair_headline(judged: Result, figures: Mapping[str, Any]) -> str:
    headline = bare_headline(judged.facts)
    if figures["cut_intervals"]:
        reactive = f" and {number(figures['cut_mvarh'])} Mvarh" if "cut_mvarh" in figures else ""
        headline += (
            f" The repair cut {number(figures['cut_mwh'])} MWh{reactive} from "
            f"{count(figures['cut_participants'], 'participant')} in {count(figures['cut_intervals'], 'interval')}."
        )
    else:
        headline += " Nothing was cut."
    return headline + " No cut was found that mends what is left." * (judged.verdict != "safe")
