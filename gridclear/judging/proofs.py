"""What is proved of envelopes, and what refutes them, as tables and in words."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import count
from gridclear.contents.summary import Summary
from gridclear.contents.violations import added_first, describe
from netsim.envelopes import Envelopes
from netsim.schedule import Schedule, long_table
from validation.proof.box import PROVED, REFUTED, SAMPLED
from validation.verdict import EnvelopeVerdict

MOST_NAMED = 5
ENDS = {"export": "at the export limit", "import": "at the import limit", "between": "between their limits"}


def weakest_proof(proofs: Iterable[str]) -> str:
    return PROVED if set(proofs) == {PROVED} else SAMPLED


def worst_point_table(envelopes: Envelopes, worst: Schedule) -> pd.DataFrame:
    """Who stands at which `end` of their envelope. It is "none" for a site whose limits are both zero."""
    low, high = -envelopes.import_limit_mw.clip(lower=0), envelopes.export_limit_mw.clip(lower=0)
    p_mw = worst.p_mw.iloc[:, : high.shape[1]].set_axis(high.columns, axis=1)
    near = 1e-9 * (high - low)
    ends = np.select([high == low, p_mw >= high - near, p_mw <= low + near], ["none", "export", "import"], "between")
    return long_table(p_mw=p_mw, end=pd.DataFrame(ends, p_mw.index, p_mw.columns, object))


def proof_tables(envelopes: Envelopes, found: EnvelopeVerdict) -> dict[str, pd.DataFrame]:
    refuted, tables = found.proofs.time[found.proofs.proof == REFUTED], {"envelope_proofs": found.proofs}
    if len(refuted):
        points = worst_point_table(envelopes, found.worst)
        tables["envelope_worst_points"] = points[points.time.isin(refuted)].reset_index(drop=True)
    return tables


def inside_envelopes(summary: Summary) -> str:
    """To follow "stays within its limits", for envelopes in which no violation was found."""
    if not (figures := summary.get("envelope_figures")):
        return ""
    if summary["envelope_proof"] == PROVED:
        return " and, as proved, at every point inside the envelopes"
    proved = f"{figures['proved_intervals']:,} of {count(summary['settings']['intervals'], 'interval')}"
    return f" and at all {figures['points']:,} points sampled inside the envelopes ({proved} proved)"


def refutation(envelopes: Envelopes, found: EnvelopeVerdict, headline: str) -> str:
    """For the end of `headline`: the worst point, and the factor that would be safe if that is known."""
    if "safe_factor" not in found.figures or found.status == "safe":
        return ""
    text, factor = "", found.figures["safe_factor"]
    if len(found.violations):
        worst, points = added_first(found.violations).iloc[0], worst_point_table(envelopes, found.worst)
        points = points[points.time == worst.time]
        groups = {words: points.participant[points.end == end].astype(str).tolist() for end, words in ENDS.items()}
        standing = "; ".join(f"{words}, {_some(names)}" for words, names in groups.items() if names)
        opening = (
            "The sites stand there"
            if describe(worst) in headline
            else f"The envelopes' worst point has {describe(worst)}"
        )
        text = f" {opening}: {standing}." if standing else ""
    if factor is None:
        return f"{text} No factor on the limits is safe, since the feeder is unsafe with no injection too."
    return f"{text} All limits times {factor:g} would be safe." if factor < 1 else text


def _some(names: list[str]) -> str:
    more = len(names) - MOST_NAMED
    return ", ".join(names) if more < 2 else f"{', '.join(names[:MOST_NAMED])} and {more:,} more"
