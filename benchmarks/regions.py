"""The projection of a region against Algorithm 2, and the bidding game, on feeder69."""

from functools import partial

from benchmarks.figures import Figure, seconds, show
from cases.case import load_case, market_of
from markets.market import Method, RegionRequest
from netsim.regions.absorption import Search

# With its ratings, sharing69 has a region only under dc, which ignores reactive power.
WITH_VOLTAGE = {"feeder.model": "lindistflow", "feeder.ratings": None, "feeder.v_max_pu": 1.02}


def region_seconds(axes: int, method: str = "rays", repeats: int = 3, changes: dict | None = None) -> float:
    """From a market to its facets, labels, vertices, volume and a dispatch at each vertex. The replay is left out."""
    market = market_of(load_case("sharing69").replace(changes or {}))
    names = tuple(f"user{number:02}" for number in range(1, axes + 1))
    return seconds(partial(market.regions, RegionRequest(axes=names, search=Search(method, samples=0))), repeats)


def measure() -> list[Figure]:
    three, paper, six = region_seconds(3), region_seconds(3, "paper"), region_seconds(6)
    market = market_of(load_case("sharing69"))
    game = seconds(partial(market.clear, Method("distributed")), 3)
    voltage, ac = (
        region_seconds(6, repeats=1, changes=WITH_VOLTAGE | {"feeder.model": m}) for m in ("lindistflow", "ac")
    )
    return [
        Figure(
            "region, 3 axes: Algorithm 2, each vertex solved once, over the default (times)",
            paper / three,
            ">= 10",
            paper >= 10 * three,
        ),
        Figure("region, 3 axes on feeder69, without the replay (s)", three, "about 0.1", three <= 0.15),
        Figure("region, 6 axes on feeder69, without the replay (s)", six, "<= 5", six <= 5),
        Figure("region, 6 axes under lindistflow (s)", voltage, "<= 5", voltage <= 5),
        Figure("region, 6 axes under ac (s)", ac),
        Figure("bidding game on feeder69 (s)", game, "< 1", game < 1),
    ]


if __name__ == "__main__":
    show(measure())
