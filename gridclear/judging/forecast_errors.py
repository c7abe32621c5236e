"""The test against forecast errors, as part of a result."""

from dataclasses import replace

from gridclear.contents.summary import Summary, bare_headline, overall_verdict, with_headline, worst_verdict
from markets.outcome import Outcome
from netsim.feeder import Feeder
from netsim.schedule import Schedule
from netsim.timeline import format_time
from netsim.uncertainty import Exposure, Uncertainty
from validation.phases.choice import PhaseChoice
from validation.sampling.out_of_sample import ChanceVerdict, judge_out_of_sample

# These stand among the summary's own figures, so that every table of figures shows them.
LEADING_FIGURES = ("worst_rate_percent", "promised_rate_percent")


def judge_chances(
    feeder: Feeder, outcome: Outcome, uncertainty: Uncertainty, worst: Schedule | None, phases: PhaseChoice
) -> ChanceVerdict:
    """The schedule, if it was made for errors, and the envelopes, of which `worst` is the worst sampled point."""
    trials, in_envelopes = [], []
    if outcome.exposure is not None:
        trials.append((outcome.schedule, outcome.exposure, outcome.reserves))
    if outcome.envelopes is not None and worst is not None:
        corners = (-outcome.envelopes.import_limit_mw, outcome.envelopes.export_limit_mw)
        exposure = replace(Exposure.of_own_load(uncertainty, *worst.p_mw.shape), fixed_mvar=worst.q_mvar.to_numpy())
        in_envelopes = [(Schedule(p_mw, worst.q_mvar), exposure, None) for p_mw in (worst.p_mw, *corners)]
    return judge_out_of_sample(feeder, trials, in_envelopes, phases)


def with_chances(summary: Summary, verdict: ChanceVerdict, feeder: Feeder) -> Summary:
    before, headline, figures = overall_verdict(summary), bare_headline(summary), verdict.figures
    not_judged = summary["not_judged"]
    if worst_verdict([before, verdict.status]) != before:
        headline = f"{verdict.status.capitalize()}: under forecast errors, {_failure(verdict)}."
    elif before == "safe":
        headline += (
            f" Under forecast errors, no limit breaks in more than {figures['worst_rate_percent']:.1f} % of samples, "
            f"against a promise of {figures['promised_rate_percent']:g} %."
        )
    if any(feeder.profiles.varying(feeder.net, plants).any() for plants in ("sgen", "gen")):
        not_judged = [*not_judged, "errors in the profiles of the feeder's own generators"]
    summary = summary | {
        "worst_rate_percent": figures["worst_rate_percent"],
        "promised_rate_percent": figures["promised_rate_percent"],
        "chance_verdict": verdict.status,
        "chance_figures": {key: value for key, value in figures.items() if key not in LEADING_FIGURES},
        "not_judged": not_judged,
        "notes": list(dict.fromkeys([*summary["notes"], *verdict.notes])),
    }
    return with_headline(summary, headline)


def _failure(verdict: ChanceVerdict) -> str:
    figures = verdict.figures
    in_doubt = verdict.status == "unresolved"
    if in_doubt and figures["worst_rate_percent"] <= figures["promised_rate_percent"]:
        return f"the power flow has no answer in {figures['unresolved_samples']:,} of {figures['samples']:,} samples"
    worst = verdict.rates.iloc[0]
    what = f"the {worst.kind} behind {worst.element} runs out" if "reserve" in worst.kind else None
    return (
        f"{what or f'there is {worst.kind} of {worst.element}'} at {format_time(worst.time)} in "
        f"{worst.rate_percent:.1f} % of samples ({worst.rate_low_percent:.1f} to {worst.rate_high_percent:.1f} %), "
        f"against a promise of {worst.promised_percent:g} %{'; more samples would decide it' if in_doubt else ''}"
    )
