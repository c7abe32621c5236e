"""Virtual power plants: the bundled case, central and distributed, and growth to 30 plants."""

import time

import numpy as np
import pandas as pd

from benchmarks.figures import Figure, show
from cases.bundled import BUNDLED_FOLDER
from cases.case import Case, load_case, market_of
from markets.market import Method
from markets.outcome import Outcome

PLANT_COUNTS = (6, 30)


def copies(count: int) -> Case:
    """The three plants over and over along the trunk, each with its own demand and vehicles, and no Shapley value."""
    random = np.random.default_rng(0)

    def repeated(table: str, owner: str) -> pd.DataFrame:
        rows = pd.read_csv(BUNDLED_FOLDER / "vpp33" / f"{table}.csv")
        parts = [rows.assign(**{owner: rows[owner] + f" {copy}"}) for copy in range(count // 3)]
        return pd.concat(parts, ignore_index=True)

    plants = repeated("plants", "name")
    plants["bus"] = random.choice([2, 3, 4, 19, 23], count)
    plants["demand_kw"] *= random.uniform(0.7, 1.0, count)
    tables = {"plants": plants, "turbines": repeated("turbines", "plant"), "ev_fleets": repeated("ev_fleets", "plant")}
    return load_case("vpp33").replace(tables | {"settlement.shapley_samples": 0, "feeder.v_min_pu": 0.9})


def cleared(case: Case, method: Method) -> tuple[Outcome, float]:
    """In CPU seconds, from the envelopes to the last settlement."""
    start = time.process_time()
    return market_of(case).clear(method), time.process_time() - start


def both_ways(name: str, case: Case, most_seconds: tuple[float, float] | None = None) -> list[Figure]:
    (central, central_s), (agreed, agreed_s) = (cleared(case, Method(solve)) for solve in ("central", "distributed"))
    above = 100 * (agreed.figures["cost"] / central.figures["cost"] - 1)
    times = [(f"{name}, central, CPU s", central_s), (f"{name}, distributed, CPU s", agreed_s)]
    if most_seconds:
        figures = [Figure(*each, f"<= {most}", each[1] <= most) for each, most in zip(times, most_seconds, strict=True)]
    else:
        figures = [Figure(*each) for each in times]
    return [
        *figures,
        Figure(f"{name}, distributed cost above central, %", above, "<= 0.1", abs(above) <= 0.1),
        Figure(f"{name}, rounds", agreed.figures["iterations"]),
        Figure(f"{name}, largest central gap, %", 100 * central.figures["mixed_integer_gap"]),
    ]


def measure() -> list[Figure]:
    figures = both_ways("vpp33", load_case("vpp33"), (10, 60))
    growth = [both_ways(f"{count} plants", copies(count)) for count in PLANT_COUNTS]
    span = f"{PLANT_COUNTS[-1]} plants against {PLANT_COUNTS[0]}"
    ratios = [
        Figure(f"{span}, {solve}, times the CPU time", growth[-1][place].value / growth[0][place].value)
        for place, solve in enumerate(("central", "distributed"))
    ]
    return [*figures, *(figure for each in growth for figure in each), *ratios]


if __name__ == "__main__":
    show(measure())
