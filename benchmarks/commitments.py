"""Envelope trading with commitments against a safe dispatch, on summer days of three SimBench low-voltage grids."""

from collections.abc import Iterator

import gridclear
from benchmarks.figures import Figure, show
from cases.case import market_of
from markets.market import Method

# Each grid with a day, a factor on its plants that lets them break a limit, and the top of its band. The third grid's
# tap holds it at 1.051 pu with no plant at all, so under the default of 1.05 no dispatch would be safe.
DAYS = (
    ("1-LV-rural1--2-sw", "2016-05-26", 1, 1.05),
    ("1-LV-semiurb4--2-sw", "2016-05-26", 6, 1.05),
    ("1-LV-urban6--2-sw", "2016-05-26", 8, 1.06),
)
TARIFF = {"buy_per_mwh": 300, "sell_per_mwh": 80, "loss_per_mwh": 100}


def grid_cost(result: gridclear.Result) -> float:
    """Return what the replayed power at the grid connection comes to, which is the cost that a dispatch minimises."""
    summary = result.summary
    bought = TARIFF["buy_per_mwh"] * summary["slack_import_mwh"]
    return float(bought - TARIFF["sell_per_mwh"] * summary["slack_export_mwh"])


def measure() -> Iterator[Figure]:
    for grid, day, scale, v_max_pu in DAYS:
        feeder = {"source": f"simbench:{grid}", "profiles": "own", "v_max_pu": v_max_pu}
        keys = {"day": day, "participants": "all", "feeder": feeder, "tariff": TARIFF, "renewable_scale": scale}
        plain = gridclear.Case(mechanism="envelope-trading", **keys)
        case = plain.replace({"envelopes.commitments": True})
        held, dispatch = gridclear.compare(
            case, mechanisms=["envelope-trading", "dispatch"], engine="fast"
        ).regimes.values()
        best = grid_cost(dispatch)
        yield Figure(
            f"{grid}, {day}, plants times {scale}: cost of a dispatch", best, "safe", dispatch.verdict == "safe"
        )
        above = [100 * (grid_cost(each) - best) / abs(best) for each in (gridclear.run(plain, engine="fast"), held)]
        yield Figure("  envelopes above it (%)", above[0])
        yield Figure("  with commitments (%)", above[1], "at most 2", above[1] <= 2)
        proved = held.summary["envelope_figures"]["proved_intervals"]
        yield Figure("  intervals proved", proved, "all", held.summary["envelope_proof"] == "proved")
        agreed = market_of(case).clear(Method("distributed")).figures
        gap = 100 * abs(agreed["objective"] / held.summary["objective"] - 1)
        yield Figure(
            f"  negotiation from central, in {agreed['iterations']} rounds (%)", gap, "at most 0.1", gap <= 0.1
        )


if __name__ == "__main__":
    show(measure())
