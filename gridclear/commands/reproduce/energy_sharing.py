"""Section IV of the paper on energy sharing. Only its two groups of prosumers have published inputs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gridclear.commands.reproduce.rows import Row, change, falls, listed, rises, within
from gridclear.commands.reproduce.runner import Paper, StudyRunner, case_table, trials
from gridclear.results.result import Result
from netsim.errors import ConvergenceError, InfeasibleError

GROUPS = "sharing200"
PRINTED_DEMAND_KW = (0.35, 0.35)
MISREPORTS = np.arange(1, 21) / 5
# Disutilities that agree to this many decimals are a tie, which goes to the smallest factor.
DECIMALS = 5
NO_RISE_PERCENT = 0.05
RANDOM_OUTPUTS = 40
RATING_FACTORS = (1, 2)
# The paper's sensitivities, and the bound of condition C1 in its case.
PAPER_SENSITIVITIES, PAPER_BOUND = (0.1, 0.5, 1, 5, 10), 3.84
NEARER_SHARE = 0.75
OSCILLATES = "oscillates"


def two_groups(runner: StudyRunner) -> Iterator[Row]:
    """The paper prints one pair of numbers, so both ways of solving make one row."""
    results = tuple(runner.run(GROUPS, solve=solve) for solve in ("central", "distributed"))
    demands_kw = [1000 * each.users.groupby("bus").elastic_mw.mean() for each in results]
    yield Row(
        "Elastic demands (kW), dispatched centrally and by the bidding game",
        listed(PRINTED_DEMAND_KW),
        "; ".join(listed(each, ".3f") for each in demands_kw),
        "All round to the printed values.",
        within(demands_kw, PRINTED_DEMAND_KW, 0.005),
        results,
        papers_inputs=True,
        note=_on_dc(results[0]),
    )


def misreporting(runner: StudyRunner) -> Iterator[Row]:
    """The first group reports both its coefficients times a factor. Only in the market does it pay a price."""
    users, clear = case_table(GROUPS, "users"), trials(GROUPS)
    first = (users.bus == users.bus[0]).to_numpy()

    def changes(factor: float, limit_kw: int) -> dict[str, Any]:
        scale = np.where(first, factor, 1)
        reported = {name: users[name] * scale for name in ("disutility_quadratic", "disutility_linear")}
        return {"users": users.assign(**reported), "feeder.ratings": _line(limit_kw)}

    for limit_kw, printed in ((10, 1.6), (50, 1.0)):
        runner.progress(f"Trying {len(MISREPORTS)} reports on a {limit_kw} kW line")
        bills = [clear(changes(factor, limit_kw)).tables["settlement"] for factor in MISREPORTS]
        own = np.array([bill.disutility[first].mean() for bill in bills]) / MISREPORTS
        others = np.array([bill.disutility[~first].mean() for bill in bills])
        cost = own + [bill.sharing_payment[first].mean() for bill in bills]
        best = [int(own.round(DECIMALS).argmin()), int(cost.argmin())]
        central, market = (runner.run(GROUPS, changes(MISREPORTS[each], limit_kw)) for each in best)
        yield _gain_under_dispatch(limit_kw, own, others, best[0], central)
        yield _best_report(limit_kw, printed, cost, market)
        yield _harm(limit_kw, printed, own + others, best, central, market)


def _gain_under_dispatch(limit_kw: int, own: np.ndarray, others: np.ndarray, best: int, result: Result) -> Row:
    """The arrays hold the true disutility of a user of each group, by factor."""
    pair = [_truthful(), best]
    return Row(
        f"Each group's disutility under central dispatch, truthful and at group 1's best factor, {limit_kw} kW line",
        "falls; rises",
        f"{change(own[pair], '.3f')}; {change(others[pair], '.3f')}, at {MISREPORTS[best]:g}",
        "Group 1 gains by overstating, and group 2 and the total lose. The paper prints no values.",
        MISREPORTS[best] > 1 and falls(*own[pair]) and rises(*others[pair]) and rises(*(own + others)[pair]),
        (result,),
        papers_inputs=True,
        direction_only=True,
    )


def _harm(limit_kw: int, printed: float, total: np.ndarray, best: list[int], *results: Result) -> Row:
    """In the paper's market the total is unchanged on the 10 kW line, and nobody misreports on the 50 kW one."""
    added = 100 * (total / total[_truthful()] - 1)
    central, market = added[best]
    theirs = int(abs(MISREPORTS - printed).argmin())
    cause = f"Our group 1 does best at {MISREPORTS[best[1]]:g}. At the paper's {printed:g} we too find no rise."
    return Row(
        f"Rise in total disutility (%) at group 1's best factor, central and market, {limit_kw} kW line",
        "some to 0",
        change((central, market), ".1f"),
        f"It rises under central dispatch, and by no more than {NO_RISE_PERCENT} % in the market.",
        central > NO_RISE_PERCENT and within(market, 0, NO_RISE_PERCENT),
        results,
        papers_inputs=True,
        cause=cause * bool(central > NO_RISE_PERCENT and within(added[theirs], 0, NO_RISE_PERCENT)),
    )


def _truthful() -> int:
    return int(abs(MISREPORTS - 1).argmin())


def _line(limit_kw: int) -> list[dict[str, int]]:
    return [{"from_bus": 1, "to_bus": 2, "rating_kva": limit_kw}]


def _best_report(limit_kw: int, printed: float, cost: np.ndarray, result: Result) -> Row:
    """A user's cost is in the paper's money for an hour."""
    best, theirs = int(cost.argmin()), int(abs(MISREPORTS - printed).argmin())
    others = np.delete(cost, best)
    cause = (
        f"At {MISREPORTS[best]:g} times its coefficients a user of group 1 pays {cost[best]:.4f} with its true "
        f"disutility, against {cost[theirs]:.4f} at {printed:g}. Without that one factor we too find {printed:g}. "
        "The paper does not list the factors that it tried, so it may have stepped over this one."
    )
    return Row(
        f"Group 1's best factor on its true coefficients in the market, {limit_kw} kW line",
        f"{printed:g}",
        f"{MISREPORTS[best]:g}",
        "Of the factors from 0.2 to 4 in steps of 0.2, the printed one costs group 1 least.",
        best == theirs,
        (result,),
        papers_inputs=True,
        cause=cause * within(cost[theirs], others.min(), 1e-6),
    )


def equilibria(runner: StudyRunner) -> Iterator[Row]:
    for buses, paper in ((5, "equal"), (38, "equal, within 10 rounds"), (69, "equal, within 40 rounds")):
        central, game = (runner.run(f"sharing{buses}", solve=solve) for solve in ("central", "distributed"))
        gap_mw = abs(game.users.elastic_mw - central.users.elastic_mw).max()
        yield Row(
            f"The game's demands against the central ones, {buses} buses",
            paper,
            f"{1000 * gap_mw:.3f} kW off, in {game.summary['iterations']} rounds",
            "No demand is off by over 0.1 % of the largest. Rounds depend on the data, and do not count.",
            gap_mw <= 1e-3 * central.users.elastic_mw.max(),
            (central, game),
            note=_on_dc(game),
        )


def region_against_dispatch(runner: StudyRunner) -> Iterator[Row]:
    result = runner.region("sharing5", model="dc", method="paper")
    region, users, clear = result.region, case_table("sharing5", "users").set_index("name"), trials("sharing5")
    # Reaching past the region, so that points fall on both sides of its edge.
    most_mw = 1.1 * region.ranges.max_mw.to_numpy()
    outputs_mw = np.random.default_rng(0).uniform(0, most_mw, (RANDOM_OUTPUTS, len(most_mw)))

    def has_dispatch(output_mw: np.ndarray) -> bool:
        users.loc[list(region.axes), "renewable_kw"] = 1000 * output_mw
        try:
            clear({"users": users.reset_index(), "feeder.model": "dc"})
        except InfeasibleError:
            return False
        return True

    runner.progress(f"Dispatching {RANDOM_OUTPUTS} random outputs")
    inside = np.array([region.contains(output_mw) for output_mw in outputs_mw])
    agree = inside == [has_dispatch(output_mw) for output_mw in outputs_mw]
    yield Row(
        "Random outputs at which Algorithm 2's region and a dispatch agree",
        "all",
        f"{agree.sum()} of {len(agree)} ({inside.sum()} inside)",
        "There are outputs on both sides of the edge, and just those inside have a dispatch.",
        agree.all() and 0 < inside.sum() < len(inside),
        (result,),
        note=_on_dc(result),
    )


def looser_limits(runner: StudyRunner) -> Iterator[Row]:
    ratings = case_table("sharing69", "ratings")
    results = tuple(
        runner.region("sharing69", {"feeder.ratings": ratings.assign(rating_mva=factor * ratings.rating_mva)})
        for factor in RATING_FACTORS
    )
    volumes = [each.region.volume for each in results]
    yield Row(
        "Volume on 69 buses (cubic MW), with ratings as given and doubled",
        "grows",
        listed(volumes, ".4g", " to "),
        "The volume grows.",
        rises(*volumes),
        results,
        arranged="the ratings are our own, and low enough to bound the region.",
    )


def sensitivity(runner: StudyRunner) -> Iterator[Row]:
    """Ours are the same shares of condition C1's bound as the paper's."""
    plays = [_play(runner, value / PAPER_BOUND) for value in PAPER_SENSITIVITIES]
    games = tuple(game for _, game in plays if game)
    rounds, smallest = [game.summary["iterations"] for game in games], plays[0][0]
    yield Row(
        "Rounds at the paper's five values of a, scaled to our bound of C1",
        "fewer at a smaller a",
        ", ".join(ending for ending, _ in plays),
        "Among the games that end, the largest a takes the most rounds.",
        len(rounds) > 1 and rounds[-1] > max(rounds[:-1]),
        games,
        thin=f"It rests on {len(games)} points, since the other games do not end." * (len(games) < len(plays) - 1),
    )
    yield Row("The smallest a", OSCILLATES, smallest, "The prices oscillate.", smallest == OSCILLATES)
    below = [game for value, (_, game) in zip(PAPER_SENSITIVITIES, plays, strict=True) if value < PAPER_BOUND]
    ended = tuple(filter(None, below))
    ending, nearer = ("", None) if ended else _play(runner, NEARER_SHARE)
    yield Row(
        "Games that end although they break C1",
        "2 of 3",
        f"{len(ended)} of {len(below)}",
        "At least one of the paper's three shares of the bound ends.",
        bool(ended),
        (nearer,) if nearer else ended,
        cause=(
            f"C1 is not necessary here either: at {100 * NEARER_SHARE:g} % of its bound the game ends in "
            f"{ending} rounds. How far below the bound it still ends depends on all the users' coefficients, and the "
            "paper's are not published."
        )
        * bool(nearer),
    )


def _play(runner: StudyRunner, share_of_bound: float) -> tuple[str, Result | None]:
    """The rounds or the kind of failure, and the result if there is one."""
    bound = 1 / (2 * case_table("sharing69", "users").disutility_quadratic.min())
    try:
        game = runner.run("sharing69", {"sensitivity": share_of_bound * bound}, solve="distributed")
    except ConvergenceError as error:
        return OSCILLATES if "oscillate" in str(error) else "no end", None
    return str(game.summary["iterations"]), game


def _on_dc(result: Result) -> str:
    if result.facts["settings"]["model"] != "dc" or result.verdict == "safe":
        return ""
    return f"The paper's dc model leaves out losses, voltages and reactive power. {result.facts['headline']}"


PAPER = Paper(
    "Chen, Wei, Wang, Zhou and Catalão, An Energy Sharing Mechanism Achieving the Same Flexibility as Centralized "
    "Dispatch",
    {
        "Two groups of prosumers (Table I)": two_groups,
        "Misreporting (Fig. 5)": misreporting,
        "The region of five buses (Fig. 7)": region_against_dispatch,
        "Equilibria (Figs. 8, 14 and 15)": equilibria,
        "Looser limits (Fig. 13)": looser_limits,
        "The sensitivity (Fig. 16)": sensitivity,
    },
)
