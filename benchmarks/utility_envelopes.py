"""Envelopes for a day on utilities' feeders, with their replay, search and proof, against bare OpenDSS steps.

As published, each feeder breaks some limits by itself, which leaves its sites next to no room. So ckt7 and ckt5 are
also run *reinforced*, where the limits are kilowatts. On IEEE 8500 the ranges of the controls leave no room either way.

The feeders are not shipped. GRIDCLEAR_OUTSIDE_DATA names the folder that holds opendss/ckt7, ckt5 and ieee8500.
"""

import resource
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gridclear
from benchmarks.figures import Figure, alone, peak_gb, show
from benchmarks.opendss import OUTSIDE, opened
from cases.bundled import BUNDLED_FOLDER
from cases.case import Case
from netsim.opendss.process import stop_child

MASTERS = {
    name: Path(OUTSIDE, "opendss", name, master)
    for name, master in (("ckt7", "Master_ckt7.dss"), ("ckt5", "Master_ckt5.dss"), ("ieee8500", "Master-unbal.dss"))
}
SOLAR_KW, BATTERY_KW, BATTERY_KWH = 5.0, 3.0, 10.0
BARE_DAYS = 15
HOURS = 24
IEEE_8500_LOAD = (0.4, 0.7)


def utility_case(name: str = "ckt7", every: int = 3, hours: int = HOURS, reinforced: bool = False) -> Case:
    """One home in `every` gets a solar plant, and a quarter of those a battery. Its load stays the feeder's own.

    The feeder follows its own shapes, and its controls act. The sun and the prices are those of rooftop141. IEEE 8500
    has no shapes, so its load follows that case's tariff, between 40 and 70 % of the peak.
    """
    homes = pd.DataFrame(_homes(MASTERS[name])[::every], columns=["name", "bus", "phase"])
    stores = np.where(homes.index % 4 == 0, 1.0, np.nan)
    homes = homes.assign(renewable_kw=SOLAR_KW, renewable_profile="pv_pv1")
    day = pd.read_csv(BUNDLED_FOLDER / "rooftop141" / "series.csv", index_col="time", parse_dates=True)
    series = day.resample("h").mean()[["pv_pv1", "buy", "sell"]].iloc[np.arange(hours) % 24]
    series.index = pd.date_range(day.index[0], periods=hours, freq="h", name="time")
    feeder: dict[str, Any] = {"source": MASTERS[name], "profiles": "own"}
    if name == "ieee8500":
        series["load"] = np.interp(series.buy, (day.buy.min(), day.buy.max()), IEEE_8500_LOAD)
        feeder = {"source": MASTERS[name], "load_scale": "load"}
    return Case(
        mechanism="envelope-trading",
        feeder=feeder | (_reinforcement(name) if reinforced else {}),
        series=series,
        participants=homes.assign(battery_kw=BATTERY_KW * stores, battery_kwh=BATTERY_KWH * stores),
        tariff={"buy_per_mwh": "buy", "sell_per_mwh": "sell", "loss_per_mwh": 100.0},
    )


def _reinforcement(name: str) -> dict[str, Any]:
    """A band of 10 % each way, and an ample rating for each branch that the feeder's peak load overloads."""
    broken = gridclear.check(MASTERS[name]).tables["violations"]
    overloaded = broken.element[broken.kind == "overload"].drop_duplicates()
    ratings = overloaded.str.extract(r"\((?P<from_bus>.+?)-(?P<to_bus>.+)\)")
    is_line = overloaded.str.startswith("line.")
    ample_ka = np.where(is_line, 2.0, np.nan)
    ratings = ratings.assign(max_i_ka=ample_ka, neutral_max_i_ka=ample_ka, rating_mva=np.where(is_line, np.nan, 0.5))
    return {"v_min_pu": 0.9, "v_max_pu": 1.1, "ratings": ratings}


def _homes(master: Path) -> list[tuple[str, str, str]]:
    """The name, bus and phase of each load."""
    circuit = (engine := opened(master)).ActiveCircuit
    homes = []
    for load in circuit.Loads:
        element = circuit.ActiveCktElement
        phase = "".join("abc"[node - 1] for node in sorted(element.NodeOrder[: element.NumPhases]))
        homes.append((load.Name, element.BusNames[0].partition(".")[0], phase))
    del engine
    return homes


def bare_step_seconds(name: str) -> float:
    """The CPU time of an hour on the median day in OpenDSS by itself, at its own tolerance, with its voltages read."""
    circuit = (engine := opened(MASTERS[name])).ActiveCircuit
    engine.Text.Command = "set mode=yearly stepsize=1h number=1 maxiterations=200 maxcontroliter=200"
    circuit.Solution.Solve()
    days = []
    for _ in range(BARE_DAYS):
        start = time.process_time()
        for step in range(HOURS):
            if name == "ieee8500":
                circuit.Solution.LoadMult = 0.55 + 0.15 * np.sin(np.pi * step / 12)
            circuit.Solution.Solve()
            _ = circuit.AllBusVmagPu
        days.append(time.process_time() - start)
    return float(np.median(days)) / HOURS


class Run(NamedTuple):
    """`steps` are bare OpenDSS steps for each interval."""

    seconds: float
    steps: float
    gb: float
    export_kw: float
    worsened: int


def _run(command: str, name: str, reinforced: bool, every: int = 3) -> Run:
    """Time and memory are those of this process and the engine's together."""

    def used() -> float:
        stop_child()
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    case, bare = utility_case(name, every, reinforced=reinforced), bare_step_seconds(name)
    start = used()
    result = gridclear.compare(case) if command == "compare" else gridclear.envelopes(case, rule="equal")
    seconds = used() - start
    issued = result.regimes["envelopes"] if command == "compare" else result
    return Run(
        seconds,
        seconds / HOURS / bare,
        peak_gb() + peak_gb(resource.getrusage(resource.RUSAGE_CHILDREN)),
        1000 * issued.tables["envelopes"].export_limit_mw.mean(),
        issued.summary["worsened_violations"],
    )


def _figures(label: str, found: Run, most_steps: int | None = None) -> list[Figure]:
    target = () if most_steps is None else (f"<= {most_steps:,}", found.steps <= most_steps)
    return [
        Figure(f"{label}, CPU s", found.seconds),
        Figure("  in bare OpenDSS steps an interval", found.steps, *target),
        Figure("  peak memory of both processes, GB", found.gb, "< 2", found.gb < 2),
        Figure("  mean export limit, kW", found.export_kw),
        Figure("  violations that the sites can worsen", found.worsened, "0", found.worsened == 0),
    ]


def measure() -> list[Figure]:
    if not all(master.is_file() for master in MASTERS.values()):
        print(f"skipped: {__doc__}", file=sys.stderr)
        return []
    figures = []
    for reinforced, names in ((False, tuple(MASTERS)), (True, ("ckt7", "ckt5"))):
        state = "reinforced" if reinforced else "as published"
        equal = {name: alone(_run, "envelopes", name, reinforced) for name in names}
        for name, found in equal.items():
            figures += _figures(f"{name} {state}, equal envelopes", found, 500 if name == "ckt7" else None)
        growth = equal["ckt7"].seconds / alone(_run, "envelopes", "ckt7", reinforced, 30).seconds
        figures += [
            Figure(f"ckt7 {state}, time for ten times the sites", growth, "<= 15", growth <= 15),
            *_figures(f"ckt7 {state}, compare", alone(_run, "compare", "ckt7", reinforced), 5000),
        ]
    return figures


if __name__ == "__main__":
    show(measure())
