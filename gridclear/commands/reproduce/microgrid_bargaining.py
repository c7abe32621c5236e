"""Section 4 of the paper on microgrids. Its fits and its bargain follow from its tables; the rest is on our data."""

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np
from scipy import optimize, stats

from gridclear.commands.reproduce.bench import Bench, Paper
from gridclear.commands.reproduce.comparisons import bargained_savings, negotiation_gap, printed_split
from gridclear.commands.reproduce.rows import Row, change, change_in_percent, falls, listed, rises, within
from netsim.uncertainty import Versatile

CASE = "microgrids123"
# Table 3's mean, variance and skewness, and Table 4's fit.
ERRORS = {
    "load": ((0.0, 0.0009, 0.0), Versatile(57.01, 1.0208, -0.0005)),
    "PV": ((0.0405, 0.0047, -0.667), Versatile(36.8185, 0.4657, 0.0841)),
    "wind": ((-0.0405, 0.0047, 0.667), Versatile(19.5104, 4.5218, -0.1423)),
}
LEVELS = (np.arange(2000) + 0.5) / 2000
# The paper fits random draws of an unstated number. 10,000 of them leave about this much noise in F.
SAME_CURVE = 0.01
FEW_DRAWS = 1000
# Table 5: alone, together before payments, and after them.
COST_ALONE, COST_TOGETHER, FINAL_COST = np.array(
    [[1359.02, 2397.05, 1711.7], [1048.1, 1959.94, 1917.32], [1178.07, 2215.7, 1531.6]]
)
LOWER_CONFIDENCE = 0.8
# As a share: the search over binaries tells no nearer costs apart.
SAME_COST = 1e-4


def fits(_: Bench) -> Iterator[Row]:
    for source, (moments, printed) in ERRORS.items():
        errors = _skew_normal_errors(*moments)
        ours = Versatile.fit(errors)
        gap = abs(ours.cdf(errors) - printed.cdf(errors)).max()
        yield Row(
            f"Delta, beta and gamma for {source}",
            listed(astuple(printed), ".4g"),
            f"{ours.delta:.2f}, {ours.beta:.3f}, {ours.gamma:z.4f} (F within {gap:.4f})",
            f"The two distribution functions F are nowhere more than {SAME_CURVE} apart.",
            gap <= SAME_CURVE,
            papers_inputs=True,
            cause=(
                "The paper fits random draws, and gives neither their number nor their family. We fit the skew-normal "
                f"with Table 3's moments. The gap of {gap:.3f} is less than the noise of {FEW_DRAWS:,} draws."
            )
            * bool(gap < FEW_DRAWS**-0.5),
        )


def _skew_normal_errors(mean: float, variance: float, skewness: float) -> np.ndarray:
    """Evenly spaced quantiles, in place of random draws."""
    shape = optimize.brentq(lambda each: stats.skewnorm.stats(each, moments="s") - skewness, -20, 20)
    standard = stats.skewnorm(shape)
    return np.asarray(mean + np.sqrt(variance) * (standard.ppf(LEVELS) - standard.mean()) / standard.std())


def printed_bargain(_: Bench) -> Iterator[Row]:
    yield printed_split(
        "Savings, from Table 5's costs before bargaining",
        COST_ALONE - FINAL_COST,
        bargained_savings(COST_ALONE - COST_TOGETHER, np.ones(3)),
    )


def costs(bench: Bench) -> Iterator[Row]:
    alone, together = (bench.compare(CASE)[regime] for regime in ("grid_only", "constrained"))
    before, after = alone.summary["cost"], together.summary["cost"]
    yield Row(
        "Total cost, alone and with trading",
        "5468 to 4925 (-9.9 %)",
        change_in_percent((before, after), ".0f"),
        "The cost falls, and so does each microgrid's bill.",
        falls(before, after) and (together.settlement.saving > 0).all(),
        (alone, together),
    )
    yield negotiation_gap("0.012 % in 17 rounds", together, bench.run(CASE, solve="distributed"))


def three_cases(bench: Bench) -> Iterator[Row]:
    cases = tuple(bench.compare(CASE)[regime] for regime in ("unconstrained", "deterministic", "constrained"))
    lowest_pu, cost, rate, verdict, under_errors = (
        [each.summary[key] for each in cases]
        for key in ("v_min_pu", "cost", "worst_rate_percent", "verdict", "chance_verdict")
    )
    yield Row(
        "Lowest voltage (pu), without and with the network",
        "under 0.95, then within it",
        change(lowest_pu[:2], ".4f"),
        "It rises, and at the forecast only the schedule that ignores the network breaks a limit.",
        rises(*lowest_pu[:2]) and verdict[:2] == ["violations", "safe"],
        cases[:2],
    )
    yield Row(
        "Total cost, without and with the network",
        "4923.19 to 4924.85",
        change(cost[:2]),
        "It rises.",
        rises(*cost[:2]),
        cases[:2],
        note="Our rise includes the lines' losses, which a microgrid pays for only when it heeds its network.",
    )
    cause = (
        "On our data the chance constraints on voltage do not bind. Reactive support pays for itself in lower losses, "
        "which the paper's linear model leaves out, and that already leaves room for the errors: out of sample, the "
        f"worst limit breaks in {rate[1]:.1f} % of draws without them and {rate[2]:.1f} % with them."
    )
    yield Row(
        "Lowest voltage (pu) and cost, without and with chance constraints",
        "higher; 4924.85 to 4925.36",
        f"{change(lowest_pu[1:], '.4f')}; {change(cost[1:])}",
        "Both rise.",
        rises(*lowest_pu[1:]) and rises(*cost[1:]),
        cases[1:],
        cause=cause * (under_errors[1:] == ["safe", "safe"] and within(cost[1], cost[2], SAME_COST * cost[2])),
    )


def confidence(bench: Bench) -> Iterator[Row]:
    results = (bench.run(CASE, {"uncertainty.confidence": LOWER_CONFIDENCE}), bench.compare(CASE)["constrained"])
    figures = {"reserve_up_mwh": "Upward reserve (MWh)", "reserve_down_mwh": "Downward reserve (MWh)", "cost": "Cost"}
    for key, words in figures.items():
        values = [each.summary[key] for each in results]
        figure = f"{words}, at {100 * LOWER_CONFIDENCE:g} and 95 %"
        yield Row(figure, "rises", change(values), "It rises with the confidence.", rises(*values), results)


PAPER = Paper(
    "Chen, Che, Zhou and Zhao, Day-ahead optimal peer-to-peer energy trading strategy for multi-microgrids based on "
    "Nash bargaining game with data-driven chance constraints",
    {
        "Fitting the errors of Table 3 (Table 4)": fits,
        "Bargaining from the printed costs (Table 5)": printed_bargain,
        "Costs (Table 5)": costs,
        "Network constraints (Fig. 10, Table 6)": three_cases,
        "The confidence level (Figs. 12 and 13)": confidence,
    },
)
