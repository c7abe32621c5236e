"""What the prosumers keep under limits, and which of them gain or lose by dynamic ones."""

from collections.abc import Mapping
from dataclasses import replace

from markets.outcome import Outcome

# As a share of the largest bill: a smaller loss is within the accuracy of the envelope prices.
NEGLIGIBLE_LOSS = 1e-4


def with_shares(outcome: Outcome, unconstrained: Outcome) -> Outcome:
    """Earnings as a share of those with no limits. Prosumers who pay on balance have none."""
    free = unconstrained.figures["cost"]
    if outcome.envelopes is None or free >= 0:
        return outcome
    shares = {
        "earned_of_unconstrained_percent": 100 * outcome.figures["cost"] / free,
        "kept_of_unconstrained_percent": 100 * outcome.figures["participants_cost"] / free,
    }
    return replace(outcome, figures={**outcome.figures, **shares})


def with_gains(outcome: Outcome, rivals: Mapping[str, Outcome]) -> Outcome:
    """Each final bill against that under each of the `rivals`."""
    bills = outcome.tables["settlement"]
    gains = {name: rival.tables["settlement"].cost_after - bills.cost_after for name, rival in rivals.items()}
    least = NEGLIGIBLE_LOSS * bills.cost_after.abs().max()
    losers = {name: int((gain < -least).sum()) for name, gain in gains.items()}
    bills = bills.assign(**{f"gain_over_{name}": gain for name, gain in gains.items()})
    return replace(
        outcome,
        figures={**outcome.figures, **{f"losers_against_{name}": count for name, count in losers.items()}},
        tables={**outcome.tables, "settlement": bills},
        notes=(*outcome.notes, *_notes(outcome, losers, least)),
    )


def _notes(outcome: Outcome, losers: Mapping[str, int], least: float) -> list[str]:
    figures, sentences = outcome.figures, []
    if (net := figures.get("envelope_payments", 0) - figures.get("envelope_refunds", 0)) > least:
        sentences.append(f"The operator keeps {net:,.2f} of payments for the envelopes.")
    if "kept_of_unconstrained_percent" in figures:
        earned, kept = (figures[f"{word}_of_unconstrained_percent"] for word in ("earned", "kept"))
        sentences.append(
            f"Of the earnings under unconstrained, the prosumers earn {earned:.0f} % and keep {kept:.0f} %."
        )
    if any(losers.values()):
        counts = " and ".join(f"{count} than under {name}" for name, count in losers.items())
        sites = len(outcome.tables["settlement"])
        sentences.append(f"Of {sites} prosumers, {counts.replace(' than', ' do worse than', 1)}: see settlement.csv.")
    return [" ".join(sentences)] if sentences else []
