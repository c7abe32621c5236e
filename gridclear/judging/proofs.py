"""What is proved of envelopes and what refutes them, as tables and words, and shrinking them to be safe or proved."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridclear.contents.deviations import describe_deviations
from gridclear.contents.figure_labels import count, number
from gridclear.contents.long_table import LongTable
from gridclear.contents.summary import Summary
from gridclear.contents.violations import added_first, describe
from markets.outcome import Outcome
from netsim.allocation.allocate import jain_index
from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.schedule import Schedule, long_table
from netsim.timeline import format_time
from validation.engines.protocol import Engine
from validation.proof.box import PROVED, REFUTED, SAMPLED
from validation.search.envelopes import BoxSeries, EnvelopeVerdict
from validation.search.scaling import common_safe_factor, provable_factors, safe_factors

MOST_NAMED = 5
ENDS = {"export": "at the export limit", "import": "at the import limit", "between": "between their limits"}


def weakest_proof(proofs: Iterable[str]) -> str:
    return PROVED if set(proofs) == {PROVED} else SAMPLED


def worst_point_table(envelopes: Envelopes, worst: Schedule) -> pd.DataFrame:
    """Say who stands at which `end` of their envelope. It is "none" for a site that has no room."""
    low = -envelopes.import_limit_mw
    high = envelopes.export_limit_mw
    p_mw = worst.p_mw.iloc[:, : high.shape[1]].set_axis(high.columns, axis=1)
    near = 1e-9 * (high - low)
    ends = np.select([high <= low, p_mw >= high - near, p_mw <= low + near], ["none", "export", "import"], "between")
    return long_table(p_mw=p_mw, end=pd.DataFrame(ends, p_mw.index, p_mw.columns, object))


def envelope_tables(envelopes: Envelopes, found: EnvelopeVerdict) -> dict[str, LongTable]:
    tables = {
        "envelopes": envelopes.to_table(),
        "envelope_violations": found.violations,
        "envelope_proofs": found.proofs,
    }
    if len(refuted := found.proofs.time[found.proofs.proof == REFUTED]):
        points = worst_point_table(envelopes, found.worst)
        tables["envelope_worst_points"] = points[points.time.isin(refuted)].reset_index(drop=True)
        if len(deviations := found.deviations):
            tables["envelope_worst_deviations"] = deviations[deviations.time.isin(refuted)].reset_index(drop=True)
    return {name: LongTable.of(table) for name, table in tables.items()}


def inside_envelopes(summary: Summary) -> str:
    """Return what follows "stays within its limits", for envelopes in which no violation was found."""
    if not (figures := summary.get("envelope_figures")):
        return ""
    inside = "inside the envelopes" + " and the margins" * ("margins" in summary["settings"])
    if summary["envelope_proof"] == PROVED:
        return f" and, as proved, at every point {inside}"
    proved = f"{figures['proved_intervals']:,} of {count(summary['settings']['intervals'], 'interval')}"
    return f" and at all {figures['points']:,} points sampled {inside} ({proved} proved)"


def on_commitments(commitments: int) -> str:
    """Return the sentence that follows a safe verdict on envelopes with so many."""
    return f" That holds only if the sites keep their {count(commitments, 'commitment')}." if commitments else ""


def refutation(envelopes: Envelopes, found: EnvelopeVerdict, headline: str) -> str:
    """Return the end of `headline`: the worst point, and the factor that would be safe if that is known."""
    if found.status == "safe":
        return ""
    if "safe_factor" not in found.figures:
        return _deviating(found)
    text = ""
    factor = found.figures["safe_factor"]
    if len(found.violations):
        worst = added_first(found.violations).iloc[0]
        points = worst_point_table(envelopes, found.worst)
        points = points[points.time == worst.time]
        groups = {words: points.participant[points.end == end].astype(str).tolist() for end, words in ENDS.items()}
        standing = "; ".join(f"{words}, {_some(names)}" for words, names in groups.items() if names)
        opening = (
            "The sites stand there"
            if describe(worst) in headline
            else f"The envelopes' worst point has {describe(worst)}"
        )
        text = f" {opening}: {standing}." if standing else ""
    text += _deviating(found)
    where = ", somewhere within the margins" * bool(len(found.deviations))
    if envelopes.committed.any(axis=None):
        if factor is None:
            return f"{text} The feeder is unsafe even with no room beyond the commitments{where}."
        return f"{text} The room beyond the commitments times {factor:g} would be safe." if factor < 1 else text
    if factor is None:
        return (
            f"{text} No factor on the limits is safe, since the feeder is unsafe even with all of them at zero{where}."
        )
    return f"{text} All limits times {factor:g} would be safe." if factor < 1 else text


def _deviating(found: EnvelopeVerdict) -> str:
    """Return a sentence on what stands off its forecast at the worst point."""
    if found.violations.empty or found.deviations.empty:
        return ""
    time = added_first(found.violations).time.iloc[0]
    return f" At that point, {describe_deviations(found.deviations[found.deviations.time == time])}."


def with_proved_envelopes(engine: Engine, outcome: Outcome) -> Outcome:
    """Each interval's room beyond what the schedule uses is cut by one factor, so the schedule stays inside.

    Commitments stay as they are. An interval that no factor makes provable is left no room.
    `InputError` if the proof does not cover the feeder.
    """
    if (envelopes := outcome.envelopes) is None:
        return outcome
    series = BoxSeries.of_envelopes(engine, envelopes)
    if reason := series.screener.prover.obstacle(series.states.boxes):
        raise InputError(f"{engine.feeder.name}: no envelope can be proved, since {reason}; do not ask for proved ones")
    limits = envelopes.import_limit_mw, envelopes.export_limit_mw
    used = outcome.schedule.p_mw.reindex(columns=limits[0].columns, fill_value=0.0)
    least = (0 * used).clip(-limits[0], limits[1])
    kept = [np.minimum(np.maximum(way * used, way * least), limit) for way, limit in zip((-1, 1), limits, strict=True)]
    factors = provable_factors(series, -kept[0].to_numpy(), kept[1].to_numpy())
    wanted = factors != 1
    outcome, import_mwh, export_mwh = _shrunk(outcome, kept, np.nan_to_num(factors))
    figures = {"export_given_up_for_proof_mwh": export_mwh, "import_given_up_for_proof_mwh": import_mwh}
    notes = []
    if wanted.any():
        notes.append(
            f"To be proved, the envelopes were shrunk in {wanted.sum():,} of {len(wanted):,} intervals, by up to "
            f"{100 * (1 - np.nan_to_num(factors).min()):.1f} % of their unused room. That costs {number(export_mwh)} "
            f"MWh of room to export and {number(import_mwh)} MWh to import, and takes no account of floors."
        )
    if (lost := np.isnan(factors)).any():
        notes.append(
            f"In {lost.sum():,} of {len(lost):,} intervals, first at {format_time(series.times[lost][0])}, no envelope "
            "can be proved, however small. They have no room beyond what the schedule uses."
        )
    return replace(outcome, figures={**outcome.figures, **figures}, notes=(*outcome.notes, *notes))


def with_safe_envelopes(
    engine: Engine, outcome: Outcome, found: EnvelopeVerdict, floors_mw: Sequence[np.ndarray]
) -> Outcome | None:
    """Shrink a rule's envelopes that the search has refuted, if that can make them safe.

    The optimiser does not know every rule that a control may follow, but the judge asks the engine. The floors on
    import and on export stay.
    """
    assert outcome.envelopes is not None
    if found.violations.empty or found.violations.without_schedule.any():
        return None
    series = BoxSeries.of_envelopes(engine, outcome.envelopes)
    factors = safe_factors(series, found)
    if np.isnan(factors).any():
        # What one interval leaves the controls in breaks a limit whatever the sites do then, so all shrink alike.
        if (common := common_safe_factor(series, factors)) is None:
            return None
        factors[:] = common
    limits = outcome.envelopes.import_limit_mw, outcome.envelopes.export_limit_mw
    kept = [np.maximum(limit.mul(factors, axis=0), floor) for limit, floor in zip(limits, floors_mw, strict=True)]
    outcome, import_mwh, export_mwh = _shrunk(outcome, kept, np.zeros(len(factors)))
    note = (
        f"The rule's own limits led to {describe(added_first(found.violations).iloc[0])}. So they were shrunk in "
        f"{(factors < 1).sum():,} of {len(factors):,} intervals, which costs {number(export_mwh)} MWh of room to "
        f"export and {number(import_mwh)} MWh to import. The binding limits are those from before."
    )
    return replace(outcome, notes=(*outcome.notes, note))


def _shrunk(outcome: Outcome, kept: Sequence[pd.DataFrame], factors: np.ndarray) -> tuple[Outcome, float, float]:
    """Keep a factor of the room beyond the `kept` import and export. Return the MWh that each of the two loses too."""
    assert outcome.envelopes is not None
    limits = outcome.envelopes.import_limit_mw, outcome.envelopes.export_limit_mw
    cuts = [(limit - own).mul(1 - factors, axis=0) for limit, own in zip(limits, kept, strict=True)]
    shrunk = replace(outcome.envelopes, import_limit_mw=limits[0] - cuts[0], export_limit_mw=limits[1] - cuts[1])
    hours = outcome.schedule.timeline.step_hours
    figures = dict(outcome.figures)
    for way, limit_mw in (("export", shrunk.export_limit_mw), ("import", shrunk.import_limit_mw)):
        now = {"capacity_mwh": float(limit_mw.to_numpy().sum() * hours), "jain_index": jain_index(limit_mw.to_numpy())}
        figures |= {f"{way}_{key}": value for key, value in now.items() if f"{way}_{key}" in figures}
    import_mwh, export_mwh = (float(cut.to_numpy().sum() * hours) for cut in cuts)
    return replace(outcome, envelopes=shrunk, figures=figures), import_mwh, export_mwh


def _some(names: list[str]) -> str:
    more = len(names) - MOST_NAMED
    return ", ".join(names) if more < 2 else f"{', '.join(names[:MOST_NAMED])} and {more:,} more"
