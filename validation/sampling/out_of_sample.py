"""Judge schedules under forecast errors: how often each limit breaks, beside the rate promised."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netsim.feeder import Feeder
from netsim.microgrid_connections import MicrogridConnection, connections_of
from validation.phases.choice import PhaseChoice, choose_phases
from validation.sampling.out_of_sample_draws import Trial, count_violations

INTERVAL_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class ChanceVerdict:
    """`rates` has a row for each limit and interval in which a sample broke it, the highest rate first."""

    status: str
    figures: dict[str, Any]
    rates: pd.DataFrame
    notes: tuple[str, ...]


def rate_interval(broken: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's exact interval for a rate."""
    tail = (1 - INTERVAL_CONFIDENCE) / 2
    low = special.betaincinv(np.maximum(broken, 1), samples - broken + 1, tail)
    high = special.betaincinv(broken + 1, np.maximum(samples - broken, 1), 1 - tail)
    return np.where(broken > 0, low, 0.0), np.where(broken < samples, high, 1.0)


def judge_out_of_sample(
    feeder: Feeder, trials: Sequence[Trial], in_envelopes: Sequence[Trial] = (), phases: PhaseChoice | None = None
) -> ChanceVerdict:
    """Each limit counts in each interval by itself, at the worst of `trials`, which share their times and errors.

    `in_envelopes` are further trials, which like all points inside envelopes are not held to the limits of
    connections and converters.
    The status is "violations" if the whole confidence interval of a rate lies above the promise, and
    "unresolved" if only the measured rate does. There, a sample with no power flow counts as broken.
    """
    schedule, exposure, _ = [*trials, *in_envelopes][0]
    phases, uncertainty = phases or choose_phases(feeder, schedule.names_phases), exposure.uncertainty
    connections, promised = connections_of(feeder.net, feeder.name) if trials else [], uncertainty.promised_rate
    judged = [each.under_errors() for each in connections]
    counts = [count_violations(feeder, phases, trial, judged) for trial in trials]
    counts += [count_violations(feeder, phases, trial, None) for trial in in_envelopes]
    rates = _rate_table(pd.concat([count.broken for count in counts], ignore_index=True), promised)
    samples, unresolved, most = (
        np.concatenate([getattr(count, name) for count in counts]) for name in ("samples", "unresolved", "most_broken")
    )
    doubtful = (most + unresolved) / samples > promised
    status = "violations" if rates.above_promise.any() else "unresolved" if doubtful.any() else "safe"
    worst, (low, high) = int((most / samples).argmax()), rate_interval(most, samples)
    figures = {
        "worst_rate_percent": float(100 * most[worst] / samples[worst]),
        "promised_rate_percent": round(100 * promised, 10),
        "worst_rate_low_percent": 100 * float(low[worst]),
        "worst_rate_high_percent": 100 * float(high[worst]),
        "rates_above_promise": int(rates.above_promise.sum()),
        "samples": int(samples.sum()),
        "unresolved_samples": int(unresolved.sum()),
        "drawn_from": uncertainty.drawn_from,
    }
    notes = [*(note for count in counts for note in count.notes), *_caveats(figures, 100 * high.max())]
    notes += _at_forecast_only(connections)
    return ChanceVerdict(status, figures, rates, tuple(dict.fromkeys(notes)))


def _rate_table(counts: pd.DataFrame, promised: float) -> pd.DataFrame:
    broken, samples = counts.broken.to_numpy(), counts.samples.to_numpy()
    low, high = rate_interval(broken, samples)
    rates = counts.assign(
        rate_percent=100 * broken / samples,
        rate_low_percent=100 * low,
        rate_high_percent=100 * high,
        promised_percent=round(100 * promised, 10),
        above_promise=low > promised,
    )
    rates = rates.sort_values(["above_promise", "rate_percent"], ascending=False, kind="stable")
    return rates.drop_duplicates(["time", "kind", "element"], ignore_index=True)


def _at_forecast_only(connections: Sequence[MicrogridConnection]) -> Iterator[str]:
    for limit, words, change in (
        ("import_limit_mw", "Import and export limits that are both 0 are", "losses"),
        ("q_limit_mvar", "A reactive limit of 0 is", "reactive load"),
    ):
        if names := [
            each.name or each.element
            for each in connections
            if getattr(each, limit) != getattr(each.under_errors(), limit)
        ]:
            yield (
                f"{words} judged at the forecast only ({', '.join(names)}). Under forecast errors, the grid "
                f"connection takes the change in {change}."
            )


def _caveats(figures: dict[str, Any], highest_percent: float) -> Iterator[str]:
    if figures["unresolved_samples"]:
        yield f"No power flow was found for {figures['unresolved_samples']:,} samples of the forecast errors."
    if figures["drawn_from"] == "history":
        yield (
            "The forecast errors were drawn from the history that they were fitted to, which flatters the fit. For a "
            "test out of sample, give other rows as uncertainty.test."
        )
    if not figures["rates_above_promise"] and highest_percent > figures["promised_rate_percent"]:
        yield (
            f"The samples of the forecast errors neither confirm nor refute the promised "
            f"{figures['promised_rate_percent']:g} %: a rate may be as high as {highest_percent:.2g} %. More of them "
            "(uncertainty.samples, or rows of the table) narrow that."
        )
