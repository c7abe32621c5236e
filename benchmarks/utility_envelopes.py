"""Envelopes on utilities' feeders against bare OpenDSS steps, and on a village over its year against `check`.

The feeders are not shipped. GRIDCLEAR_OUTSIDE_DATA names the folder that holds opendss/ckt7, ckt5 and ieee8500.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.opendss import OUTSIDE, opened
from cases.bundled import BUNDLED_FOLDER
from cases.case import Case

MASTERS = {
    name: Path(OUTSIDE, "opendss", name, master)
    for name, master in (("ckt7", "Master_ckt7.dss"), ("ckt5", "Master_ckt5.dss"), ("ieee8500", "Master-unbal.dss"))
}
VILLAGE = "simbench:1-LV-rural1--2-sw"
SOLAR_KW, BATTERY_KW, BATTERY_KWH = 5.0, 3.0, 10.0
BARE_STEPS = 240


def utility_case(name: str = "ckt7", every: int = 3, hours: int = 24, **keys: Any) -> Case:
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
        series["load"] = np.interp(series.buy, (day.buy.min(), day.buy.max()), (0.4, 0.7))
        feeder = {"source": MASTERS[name], "load_scale": "load"}
    return Case(
        mechanism="envelope-trading",
        feeder=feeder | keys.pop("feeder", {}),
        series=series,
        participants=homes.assign(battery_kw=BATTERY_KW * stores, battery_kwh=BATTERY_KWH * stores),
        tariff={"buy_per_mwh": "buy", "sell_per_mwh": "sell", "loss_per_mwh": 100.0},
        **keys,
    )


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
    """The CPU time of one hour in OpenDSS by itself, at its own tolerance, with its voltages read."""
    circuit = (engine := opened(MASTERS[name])).ActiveCircuit
    engine.Text.Command = "set mode=yearly stepsize=1h number=1 maxiterations=200 maxcontroliter=200"
    circuit.Solution.Solve()
    start = time.process_time()
    for step in range(BARE_STEPS):
        if name == "ieee8500":
            circuit.Solution.LoadMult = 0.55 + 0.15 * np.sin(np.pi * step / 12)
        circuit.Solution.Solve()
        _ = circuit.AllBusVmagPu
    return (time.process_time() - start) / BARE_STEPS
