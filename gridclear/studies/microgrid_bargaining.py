"""Section 4 of the paper on microgrids. Its fits and its bargain follow from its tables; the rest is on our data."""

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np
from scipy import optimize, stats

from gridclear.studies.bench import Bench, Paper
from gridclear.studies.common import bargained_savings, negotiation_gap, printed_split
from gridclear.studies.rows import Row, change, change_in_percent, falls, listed, rises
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
    lowest_pu, cost, rate = (
        [each.summary[key] for each in cases] for key in ("v_min_pu", "cost", "worst_rate_percent")
    )
    ignored, *held = cases
    yield Row(
        "Lowest voltage (pu): no network, limits at the forecast, chance constraints",
        "under 0.95, within it, higher still",
        listed(lowest_pu, ".4f"),
        "It rises from case to case, and only the first breaks a limit at the forecast.",
        rises(*lowest_pu)
        and ignored.summary["verdict"] == "violations"
        and all(each.violations.empty for each in held),
        cases,
    )
    yield Row(
        "Total cost in those three cases",
        "4923.19, 4924.85, 4925.36",
        listed(cost),
        "It rises from case to case.",
        rises(*cost),
        cases,
    )
    yield Row(
        "Worst rate of a broken limit (%) under forecast errors",
        "only the third case holds; not measured",
        listed(rate, ".1f"),
        "Out of sample and in AC, only the third case keeps the promised rate.",
        [each.summary["chance_verdict"] for each in cases] == ["violations", "violations", "safe"],
        cases,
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
