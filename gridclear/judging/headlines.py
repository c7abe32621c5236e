"""What a verdict means, in plain sentences."""

from collections.abc import Iterator, Mapping
from typing import Final

import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import count, denoised, number
from gridclear.contents.noise import FLOORS, MONEY
from gridclear.contents.summary import Summary, bare_headline, overall_verdict, worst_verdict
from gridclear.contents.violations import UNSCHEDULED, describe, worst_by_limit
from gridclear.judging.proofs import inside_envelopes, on_commitments, weakest_proof
from gridclear.judging.volts import in_volts
from netsim.feeder import Feeder
from netsim.microgrid_connections import SIDES
from netsim.wording import some
from validation.limits.power import NOT_IN_ENVELOPES
from validation.search.envelopes import EnvelopeVerdict
from validation.verdict import Verdict

# What a headline says the participants pay. `cost` may hold the feeder's own load and losses too.
BILLS: Final = "participants_cost"
PROOF_SENTENCES = {
    "proved": " The envelopes are proved at every point.",
    "sampled": " The envelopes are sampled, and not all proved.",
}
LOSSLESS_MODELS = ("dc", "lindistflow")
NOTABLE_COLD_K = 0.01
OFF_NETWORK = ("unconstrained", "uncontrolled")
# For each kind of violation: the figure that shows it, its name and its unit.
CLAIMS = {
    "overvoltage": ("v_max_pu", "highest voltage", "pu"),
    "undervoltage": ("v_min_pu", "lowest voltage", "pu"),
    "overload": ("max_loading_percent", "highest loading", "%"),
}


def headline(summary: Summary, violations: pd.DataFrame, inside: EnvelopeVerdict | None) -> str:
    """The verdict on a schedule and its envelopes, in a sentence."""
    feeder = _feeder(summary)
    intervals = count(summary["settings"]["intervals"], "interval")
    verdict = overall_verdict(summary)
    sampled = summary.get("envelope_figures", {})
    no_answer = f"the power flow on {feeder} has no trustworthy answer"
    if summary["unresolved_intervals"]:
        if summary.get("hunting_intervals") == summary["unresolved_intervals"]:
            no_answer = f"a tap controller of {feeder} hunts"
        text = f"{no_answer} in {summary['unresolved_intervals']:,} of {intervals}"
        text += f", and finds {count(len(violations), 'violation')} as well" if len(violations) else ""
    elif summary["verdict"] == "unresolved":
        text = f"the lines and buses of {feeder} break no limit over {intervals}"
    elif sampled.get("hunting_intervals"):
        text = f"a tap controller hunts inside the envelopes in {sampled['hunting_intervals']:,} of {intervals}"
    elif verdict == "unresolved":
        text = f"{no_answer} at {_share(sampled, 'unresolved_points')}"
    elif summary["verdict"] == "violations":
        text = f"{feeder} breaks its limits in {summary['intervals_in_violation']:,} of {intervals}"
        text += _whose(summary, violations, inside)
    elif verdict == "violations":
        text = f"the schedule is within the limits, but {feeder} breaks them at {_share(sampled, 'unsafe_points')}"
        text += _whose(summary, violations, inside)
    else:
        text = f"{_stays_within(summary)} over {intervals}"
        text += inside_envelopes(summary)
        text += " (grid connections aside)" if inside and NOT_IN_ENVELOPES in inside.notes else ""
        text += _answer({summary["regime"]: summary})
        return f"Safe: {text}.{on_commitments(summary.get('commitments', 0))}{deficit_sentence(summary)}"
    return f"{verdict.capitalize()}: {text}.{deficit_sentence(summary)}"


def deficit(summary: Summary) -> float:
    """How much more the market pays out than it takes in, or zero."""
    (balance,) = denoised("budget_balance", [summary.get("budget_balance") or 0.0])
    return float(max(-balance, 0.0))


def deficit_sentence(summary: Summary) -> str:
    short = deficit(summary)
    return f" The budget has a deficit of {number(short)}, which somebody else must fund." if short else ""


def comparison_headline(summaries: Mapping[str, Summary], judged: list[str]) -> str:
    """The verdict on the `judged` regimes and, where that is one safe regime, its cost beside the others'."""
    verdict = worst_verdict(overall_verdict(summaries[name]) for name in judged)
    name = next(name for name in judged if overall_verdict(summaries[name]) == verdict)
    summary = summaries[name]
    if verdict != "safe":
        return f"{verdict.capitalize()}: under {name}, {bare_headline(summary).partition(': ')[2]}"
    proofs = [summaries[each]["envelope_proof"] for each in judged if "envelope_proof" in summaries[each]]
    caveat = PROOF_SENTENCES[weakest_proof(proofs)] if proofs else ""
    caveat += on_commitments(sum(summaries[each].get("commitments", 0) for each in judged))
    if len(judged) > 1:
        return f"Safe: under each of {len(judged)} alternatives, {_stays_within(summary)}{_answer(summaries)}.{caveat}"
    costed = [other for other, each in summaries.items() if each.get(BILLS) is not None]
    rivals = sorted(set(costed) - {name} if name in costed else (), key=lambda other: (summaries[other][BILLS], other))
    # The cheapest regime that fails shows what safety costs, and the cheapest safe one what this regime gains.
    groups = [[other for other in rivals if (overall_verdict(summaries[other]) == "safe") == safe] for safe in (0, 1)]
    gaps = " and ".join(_against(summary[BILLS], group[0], summaries[group[0]]) for group in groups if group)
    answer = f"{_answer({name: summary})}{gaps and f', which is {gaps}'}"
    return (
        f"Safe: under {name}, {_stays_within(summary)}{answer}.{deficit_sentence(summary)}{caveat}{in_volts(summary)}"
    )


def phases_not_judged(parts: list[str]) -> str:
    """Where a balanced power flow judged these parts of a result on an unbalanced feeder."""
    return f"the phases of {' and '.join(parts)}, though the feeder is unbalanced and a phase may be worse off"


def notes_on_band(verdict: Verdict) -> Iterator[str]:
    """Say what the buses that are not held to the band come to."""
    free = verdict.voltages.drop(columns=verdict.banded).dropna(axis=1, how="all")
    if free.shape[1]:
        low, high = (number(pu, "pu") for pu in (free.min(axis=None), free.max(axis=None)))
        yield (
            f"The band and the figures on voltage are for the {len(verdict.banded):,} buses with a load, plant or "
            f"site. The other {free.shape[1]:,} have no limit, and run from {low} to {high} pu."
        )


def notes_on_comfort(devices: pd.DataFrame | None) -> Iterator[str]:
    """A simulation can leave a building unprepared for a cold spell that was not forecast."""
    if devices is None or "below_comfort_k" not in devices:
        return
    if len(cold := devices[devices.below_comfort_k >= NOTABLE_COLD_K]):
        who = some(cold.participant.unique(), 10)
        yield (
            f"The heat pumps of {who} fell short of their comfort band in {count(cold.time.nunique(), 'interval')}, "
            f"by up to {cold.below_comfort_k.max():.2f} K: see devices.csv."
        )


def notes_on_replay(
    summary: Summary, feeder: Feeder, violations: pd.DataFrame, worsened: pd.DataFrame
) -> Iterator[str]:
    """`worsened` is what the schedule or the envelopes cause or make worse."""
    model, off_network = summary["settings"].get("model"), summary["regime"] in OFF_NETWORK
    if (off_network or model in LOSSLESS_MODELS) and violations.kind.isin(list(SIDES)).any():
        plan = "With the network ignored, the plan" if off_network else f"The {model} model"
        left_out = "losses and reactive power" if off_network or model == "dc" else "active and reactive losses"
        yield f"{plan} leaves out the {left_out}. The grid connections supply them, which counts against their limits."
    if (own := summary["violations_without_schedule"]) and summary["regime"] != UNSCHEDULED:
        worse = int((violations.worsened & violations.without_schedule).sum())
        inside = int(worsened.without_schedule.sum()) - worse
        effect = f"which makes {worse or 'none'} of them worse"
        if inside:
            effect = f"and the schedule or its envelopes make {worse + inside:,} such worse"
        elif len(worsened) and not worse:
            effect = f"and the participants cause {len(worsened):,} more"
        demand = "" if feeder.inherited is None else ", with the firm demand that the participants took over,"
        yield (
            f"Violations that are the feeder's own: {own:,} of {summary['violation_count']:,}. Its own load and "
            f"generation{demand} break these limits without the schedule, {effect}."
        )
    if unrated := summary["unrated_branches"]:
        branches = summary["settings"]["branches"]
        yield f"Branches with no rating, whose loading is not checked: {unrated:,} of {branches:,}."
    plants = feeder.net.sgen[feeder.net.sgen.in_service.astype(bool) & ~feeder.profiles.varying(feeder.net, "sgen")]
    if summary["settings"]["intervals"] > 1 and (own_mw := float((plants.p_mw * plants.scaling).sum())):
        yield (
            f"The network's own static generators give {own_mw:.4g} MW in every interval, by night as by day. "
            f"To let them vary, give them profiles, such as a column sgen.{plants.index[0]}.p_mw."
        )


def refuted_claims(
    summary: Summary, feeder: Feeder, violations: pd.DataFrame, found: Mapping[str, float], where: str
) -> dict[str, str]:
    """A sentence for each kind of limit that the network model believed it kept and the AC power flow finds broken."""
    claimed, buses, tolerance = summary.get("claimed", {}), feeder.net.bus, feeder.tolerance
    allowed = {
        "overvoltage": (-np.inf, buses.max_vm_pu.max() + tolerance.voltage_pu),
        "undervoltage": (buses.min_vm_pu.min() - tolerance.voltage_pu, np.inf),
        "overload": (-np.inf, 100 + tolerance.loading_percent),
    }
    broken = set(violations.kind.unique())
    return {
        kind: f"The {summary['settings']['model']} model claimed a {words} of {number(claimed[key], unit)} {unit}, "
        f"inside the limits. The AC power flow refutes it: {number(found[key], unit)} {unit} {where}."
        for kind, (key, words, unit) in CLAIMS.items()
        if kind in broken and claimed.get(key) is not None and allowed[kind][0] <= claimed[key] <= allowed[kind][1]
    }


def _feeder(summary: Summary) -> str:
    """A network in memory often has no name."""
    name = str(summary["settings"]["feeder"])
    return f"the {name}" if name in ("feeder", "network") else name


def _stays_within(summary: Summary) -> str:
    unrated, branches = summary["unrated_branches"], summary["settings"]["branches"]
    where = " in every phase" if "max_unbalance_percent" in summary and "balanced_only" not in summary else ""
    limits = "voltage limits" if unrated == branches else "limits"
    unchecked = ["the band held at customers alone"] * ("band_at" in summary["settings"])
    if unrated == branches:
        unchecked.append("no branch is rated")
    elif unrated:
        unchecked.append(f"{unrated:,} of {branches:,} branches unrated")
    aside = f" ({'; '.join(unchecked)})" if unchecked else ""
    return f"{_feeder(summary)} stays within its {limits}{where}{aside}"


def _answer(summaries: Mapping[str, Summary]) -> str:
    """What the participants pay or earn, or else how much they may export."""
    (cost,) = denoised(BILLS, [next(iter(summaries.values())).get(BILLS)])
    if cost is not None and len(summaries) == 1:
        return f", and the participants {'earn' if cost < 0 else 'pay'} {number(abs(cost))}"
    room = {name: each["export_capacity_mwh"] for name, each in summaries.items() if "export_capacity_mwh" in each}
    room = dict(zip(room, denoised("export_capacity_mwh", room.values()), strict=True))
    if len(room) > 1:
        least, most = (pick(room, key=room.__getitem__) for pick in (min, max))
        return f", with room to export from {number(room[least])} MWh ({least}) to {number(room[most])} MWh ({most})"
    return f", with room to export {number(max(room.values()))} MWh" if room else ""


def _share(sampled: Mapping[str, int], key: str) -> str:
    return f"{sampled[key]:,} of {sampled['points']:,} points sampled inside the envelopes"


def _whose(summary: Summary, violations: pd.DataFrame, inside: EnvelopeVerdict | None) -> str:
    """What was there, what the participants add, and the worst of the latter if there is any."""
    tables = [table for table in (violations, *([inside.violations] if inside else [])) if len(table)]
    if not tables:
        return ""
    added = next((table[table.worsened] for table in tables if table.worsened.any()), None)
    worst = describe(worst_by_limit(tables[0] if added is None else added).iloc[0])
    own = tables[0].time[tables[0].without_schedule].nunique()
    if summary["regime"] == UNSCHEDULED or not own:
        return f"; the worst is {worst}"
    alone = (
        ", as it does with no schedule" if tables[0].without_schedule.all() else f", in {own:,} with no schedule too"
    )
    if added is None:
        return f"{alone}, and the participants make none worse; the worst is {worst}"
    worsened = count(summary["worsened_violations"], "violation")
    return f"{alone}; the participants cause or worsen {worsened}, above all {worst}"


def _against(cost: float, name: str, other: Summary) -> str:
    gap = number(abs(cost - other[BILLS]))
    same = abs(cost - other[BILLS]) <= max(1e-6 * abs(cost), FLOORS[MONEY])
    # A negative cost is spoken of as earnings, which turns the comparison round.
    more = (cost > other[BILLS]) != (cost < 0)
    amount = "the same as" if same else f"{gap} {'more' if more else 'less'} than"
    if other["verdict"] == "violations" and other["intervals_in_violation"]:
        state = f"violations in {count(other['intervals_in_violation'], 'interval')}"
    elif other.get("chance_verdict") == overall_verdict(other) == "violations":
        state = f"violations in up to {other['worst_rate_percent']:.0f} % of samples of the forecast errors"
    else:
        state = overall_verdict(other)
    return f"{amount} under {name} ({state}{', with a budget deficit' * bool(deficit(other))})"
