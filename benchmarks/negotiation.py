"""Envelope negotiations on 200 seeded cases, against the central solve. Seeds under 1000 were used for tuning."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.figures import Figure, show
from benchmarks.negotiation_cases import seeded_market
from markets.envelope_trading.central import clear_centrally
from markets.envelope_trading.distributed import negotiate_envelopes
from markets.envelope_trading.outcomes import outcome_of
from markets.market import Method
from netsim.errors import ConvergenceError

SEEDS = range(1000, 1200)
TRAITS = ("street", "rural", "town", "small sites", "scarce import", "negative prices", "sparse partners")


class Trial(NamedTuple):
    """`gap` is the objective above the central one, in per cent of that. Without an agreement, both are infinite."""

    rounds: float
    gap: float
    traits: set[str]


def trial(seed: int) -> Trial:
    market, traits = seeded_market(seed)
    try:
        clearings = clear_centrally(market, Method()), negotiate_envelopes(market, Method("distributed"))
    except ConvergenceError:
        return Trial(np.inf, np.inf, traits)
    no_baseline = np.zeros(len(market.network.sites))
    central, agreed = (outcome_of(market, "envelopes", each, no_baseline).figures for each in clearings)
    gap = 100 * (agreed["objective"] - central["objective"]) / abs(central["objective"])
    return Trial(agreed["iterations"], gap, traits)


def measure() -> Iterator[Figure]:
    trials = {seed: trial(seed) for seed in SEEDS}
    rounds, gaps = np.array([[each.rounds, each.gap] for each in trials.values()]).T
    for name, count in (("with no agreement", np.isinf(rounds)), ("more than 0.1 % from central", abs(gaps) > 0.1)):
        yield Figure(f"of {len(trials)} cases, those {name}", count.sum(), "0", not count.any())
    yield Figure("median rounds", np.median(rounds), "at most 80", bool(np.median(rounds) <= 80))
    yield Figure("most rounds", rounds.max(), "at most 300", rounds.max() <= 300)
    yield Figure("median distance from central (%)", np.median(abs(gaps)))
    yield Figure("largest distance from central (%)", abs(gaps).max(), "at most 0.1", abs(gaps).max() <= 0.1)
    for trait in TRAITS:
        chosen = [trait in each.traits for each in trials.values()]
        yield Figure(f"  median rounds of the {sum(chosen)} with: {trait}", np.median(rounds[chosen]))
    for seed, each in trials.items():
        if each.rounds > 300 or abs(each.gap) > 0.1:
            yield Figure(f"  seed {seed}, {each.rounds} rounds, {', '.join(sorted(each.traits))} (%)", each.gap)


if __name__ == "__main__":
    show(measure())
