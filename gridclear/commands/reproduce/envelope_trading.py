"""Section V of the paper on envelope trading. Its profiles are not published, so every study is on our data."""

from collections.abc import Iterator

from gridclear.commands.reproduce.comparisons import negotiation_gap
from gridclear.commands.reproduce.rows import Row, change, change_in_percent, falls, listed, rises
from gridclear.commands.reproduce.runner import Paper, StudyRunner
from gridclear.results.result import Result

SMALL, LARGE = "rooftop15", "rooftop141"
TABLE_II_LOSS_MWH = (9633, 6648)
# The paper counts its rounds, but prints no cost of a central solve.
CLAIMED = "a claim, not a result: the same, citing its [34]; {} rounds"
NEAR_ROOT, FAR_ENDS = 2, (7, 12)
# As a share of the highest: a limit priced below this costs the others nothing.
NEGLIGIBLE_PRICE = 0.01


def small_network(runner: StudyRunner) -> Iterator[Row]:
    free, held = (runner.compare(SMALL)[regime] for regime in ("unconstrained", "envelopes"))
    yield _broken_limits("some of both to none", free, held)
    loss_mwh = [each.summary["loss_mwh"] for each in (free, held)]
    yield Row(
        "Losses (MWh), without and with envelopes",
        "1.175 to 0.245",
        change(loss_mwh, ".3f"),
        "Losses fall.",
        falls(*loss_mwh),
        (free, held),
    )
    yield from _by_place(held)


def small_economics(runner: StudyRunner) -> Iterator[Row]:
    """The paper does not say whether its surplus is net of the payments for envelopes, so both are shown."""
    alone, held = (runner.compare(SMALL)[regime] for regime in ("grid_only", "envelopes"))
    before, after = ([-each.summary[key] for each in (alone, held)] for key in ("cost", "participants_cost"))
    cause = (
        f"Trading within the envelopes gains {before[1] - before[0]:.2f}, and the operator keeps "
        f"{held.summary['envelope_payments']:.2f} in payments for them. Without trading our prosumers have no limits, "
        "pay for none, and break the feeder's."
    )
    for words, surplus in (("before", before), ("after", after)):
        yield Row(
            f"Prosumers' surplus without and with trading, {words} payments for envelopes",
            "101.73 to 126.38",
            change(surplus),
            "The surplus rises, although only the trading prosumers keep to envelopes.",
            rises(*surplus),
            (alone, held),
            cause=cause * (rises(*before) and alone.verdict == "violations"),
            note="Our prosumers buy more than they sell, so their surplus is negative."
            * (words == "before" and max(surplus) < 0),
        )


def small_negotiation(runner: StudyRunner) -> Iterator[Row]:
    yield from _negotiation(runner, SMALL, CLAIMED.format(187), (1122, 860))


def large_network(runner: StudyRunner) -> Iterator[Row]:
    free, held = (runner.compare(LARGE)[regime] for regime in ("unconstrained", "envelopes"))
    yield _broken_limits("45 and 11 to 0 and 0", free, held)
    before, after = (each.summary["loss_mwh"] for each in (free, held))
    yield Row(
        "Losses with envelopes, against without",
        f"{100 * (TABLE_II_LOSS_MWH[1] / TABLE_II_LOSS_MWH[0] - 1):+.0f} %",
        f"{100 * (after / before - 1):+.0f} %",
        "Losses fall.",
        falls(before, after),
        (free, held),
    )
    hours = free.facts["settings"]["step_hours"]
    supplied_mwh = free.summary["slack_import_mwh"] + hours * float(free.schedule.p_mw.clip(lower=0).sum())
    yield Row(
        "Losses (MWh), without and with envelopes",
        change(TABLE_II_LOSS_MWH, ",.0f"),
        change((before, after)),
        "The paper's losses are less than all the energy fed into this feeder in a day. If so, losses fall.",
        falls(before, after),
        (free, held),
        comparable=max(TABLE_II_LOSS_MWH) < supplied_mwh,
        cause=f"Only {supplied_mwh:,.0f} MWh enter this feeder in our day, so the unit of Table II cannot be MWh."
        * (max(TABLE_II_LOSS_MWH) >= supplied_mwh),
    )


def large_negotiation(runner: StudyRunner) -> Iterator[Row]:
    yield from _negotiation(runner, LARGE, CLAIMED.format(237), (179_172, 20_731))


def _broken_limits(paper: str, free: Result, held: Result) -> Row:
    def broken(result: Result) -> list[int]:
        violations = result.violations
        return [violations.element[violations.unit == unit].nunique() for unit in ("pu", "%")]

    return Row(
        "Buses and lines over a limit, without and with envelopes",
        paper,
        " to ".join(listed(broken(each), ".0f", " and ") for each in (free, held)),
        "In AC, free trading breaks both kinds of limit, and the envelopes are safe.",
        all(broken(free)) and held.verdict == "safe",
        (free, held),
        arranged="the plants are our own, and large enough for free trading to break the limits.",
    )


def _by_place(held: Result) -> Iterator[Row]:
    """Our prosumers stand at the paper's buses."""
    by_bus = held.envelopes.groupby("bus")[["export_limit_mw", "price_per_mwh"]].mean().loc[[NEAR_ROOT, *FAR_ENDS]]
    limit_mw, price = by_bus.export_limit_mw, by_bus.price_per_mwh
    widest, schedule = limit_mw.idxmax(), held.schedule
    never_exports = schedule.p_mw[schedule.bus == widest].max() <= 0
    cause = (
        "A negotiated limit follows what a site has to export and what that costs the network, not its place alone. "
        f"Our prosumer at bus {widest} never exports. The operator gives it the widest limit all the same, because "
        "export there would serve the load beside it and lower the losses. The paper's plant sizes are not published."
    )
    yield Row(
        "Mean export limit (MW) at buses 2, 7 and 12",
        "widest at bus 2",
        listed(limit_mw, ".3f"),
        "The prosumer nearest to the root has the widest.",
        widest == NEAR_ROOT,
        (held,),
        cause=cause * bool(never_exports and price[widest] < NEGLIGIBLE_PRICE * price.max()),
    )
    yield Row(
        "Mean envelope price at buses 2, 7 and 12",
        "highest at a far end",
        listed(price),
        "It is highest at bus 7 or 12.",
        price.idxmax() in FAR_ENDS,
        (held,),
    )


def _negotiation(runner: StudyRunner, case: str, paper: str, messages: tuple[int, int]) -> Iterator[Row]:
    full, censored = (runner.run(case, solve="distributed", censoring=flag) for flag in (False, True))
    yield negotiation_gap(paper, runner.compare(case)["envelopes"], censored)
    ours = [each.summary["messages"] for each in (full, censored)]
    yield Row(
        "Messages between peers, without and with censoring",
        change_in_percent(messages, ",.0f"),
        change_in_percent(ours, ",.0f"),
        "Censoring saves messages.",
        falls(*ours),
        (full, censored),
    )


PAPER = Paper(
    "Jiang, Guo, Sun and Wang, Dynamic Operating Envelopes Embedded Peer-to-Peer-to-Grid Energy Trading",
    {
        "15 buses: the network (Figs. 4 to 6)": small_network,
        "15 buses: money (Fig. 7)": small_economics,
        "15 buses: the negotiation (Fig. 9)": small_negotiation,
        "141 buses: the network (Table II)": large_network,
        "141 buses: the negotiation (Table II)": large_negotiation,
    },
)
