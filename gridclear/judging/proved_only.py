"""Shrinking envelopes until they are proved."""

from dataclasses import replace

import numpy as np

from gridclear.contents.figure_labels import number
from markets.outcome import Outcome
from netsim.allocation.allocate import jain_index
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.timeline import format_time
from validation.phases.choice import PhaseChoice
from validation.sampling.issued import Issued
from validation.sampling.scaling import provable_factors


def with_proved_envelopes(feeder: Feeder, phases: PhaseChoice, outcome: Outcome) -> Outcome:
    """Each interval's room beyond what the schedule uses is cut by one factor, so the schedule stays inside.

    `InputError` if the proof does not cover the feeder. An interval that no factor makes provable is left no room.
    """
    if (envelopes := outcome.envelopes) is None:
        return outcome
    issued, limits = Issued.of(feeder, envelopes, phases), (envelopes.import_limit_mw, envelopes.export_limit_mw)
    prover = issued.bench.prover()
    if reason := prover.obstacle(issued.boxes):
        raise InputError(f"{feeder.name}: no envelope can be proved, since {reason}; do not ask for proved ones")
    used = outcome.schedule.p_mw.reindex(columns=limits[0].columns, fill_value=0.0)
    kept = [(way * used).clip(upper=limit).clip(lower=0) for way, limit in zip((-1, 1), limits, strict=True)]
    factors = provable_factors(issued, (-kept[0].to_numpy(), kept[1].to_numpy()))
    wanted = factors != 1
    cuts = [(limit - least).mul(1 - np.nan_to_num(factors), axis=0) for limit, least in zip(limits, kept, strict=True)]
    shrunk = replace(envelopes, import_limit_mw=limits[0] - cuts[0], export_limit_mw=limits[1] - cuts[1])
    hours, figures = outcome.schedule.timeline.step_hours, dict(outcome.figures)
    import_mwh, export_mwh = (float(cut.to_numpy().sum() * hours) for cut in cuts)
    for way, limit_mw, lost_mwh in (
        ("export", shrunk.export_limit_mw, export_mwh),
        ("import", shrunk.import_limit_mw, import_mwh),
    ):
        now = {"capacity_mwh": float(limit_mw.to_numpy().sum() * hours), "jain_index": jain_index(limit_mw.to_numpy())}
        figures |= {f"{way}_{key}": value for key, value in now.items() if f"{way}_{key}" in figures}
        figures[f"{way}_given_up_for_proof_mwh"] = lost_mwh
    notes = []
    if wanted.any():
        notes.append(
            f"To be proved, the envelopes were shrunk in {wanted.sum():,} of {len(wanted):,} intervals, by up to "
            f"{100 * (1 - np.nan_to_num(factors).min()):.1f} % of their unused room. That costs {number(export_mwh)} "
            f"MWh of room to export and {number(import_mwh)} MWh to import, and takes no account of floors."
        )
    if (lost := np.isnan(factors)).any():
        notes.append(
            f"In {lost.sum():,} of {len(lost):,} intervals, first at {format_time(issued.times[lost][0])}, no envelope "
            "can be proved, however small. They have no room beyond what the schedule uses."
        )
    return replace(outcome, envelopes=shrunk, figures=figures, notes=(*outcome.notes, *notes))
