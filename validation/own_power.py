"""What the feeder's own loads and generators inject at each bus."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from validation.tables import in_service, numbers


@dataclass(frozen=True, eq=False)
class OwnPower:
    """Complex injections by position in the bus table.

    Row k of `loads` is the part of `net.load` that varies with voltage to the power k. `load_scale` multiplies it,
    and neither `other_demand` (motors, wards, charging storage) nor `generation`.
    """

    loads: np.ndarray
    load_buses: np.ndarray
    other_demand: np.ndarray
    generation: np.ndarray


def read_own_power(net: Any) -> OwnPower:
    loads = in_service(net, "load")
    load_buses = net.bus.index.get_indexer(loads.bus)
    parts = np.zeros((3, len(net.bus)), complex)
    power = -_scaled(loads)
    np.add.at(parts.T, load_buses, (power.real * _shares(loads, "p") + 1j * power.imag * _shares(loads, "q")).T)
    demand, generation = np.zeros((2, len(net.bus)), complex)
    for table, read in _INJECTIONS.items():
        rows = in_service(net, table)
        buses, power = net.bus.index.get_indexer(rows.bus), read(rows)
        generates = (power.real > 0) | ((power.real == 0) & table.endswith("gen"))
        np.add.at(generation, buses[generates], power[generates])
        np.add.at(demand, buses[~generates], power[~generates])
    return OwnPower(parts, np.unique(load_buses), demand, generation)


def _shares(loads: pd.DataFrame, power: str) -> np.ndarray:
    current, impedance = (np.nan_to_num(numbers(loads, f"const_{part}_{power}_percent")) / 100 for part in "iz")
    return np.array([1 - current - impedance, current, impedance])


def _scaled(rows: pd.DataFrame, phase: str = "") -> np.ndarray:
    return (numbers(rows, f"p{phase}_mw") + 1j * numbers(rows, f"q{phase}_mvar")) * numbers(rows, "scaling")


def _all_phases(rows: pd.DataFrame) -> np.ndarray:
    return _scaled(rows, "_a") + _scaled(rows, "_b") + _scaled(rows, "_c")


def _motor(rows: pd.DataFrame) -> np.ndarray:
    shaft_mw = numbers(rows, "pn_mech_mw") * numbers(rows, "loading_percent") / 100 * numbers(rows, "scaling")
    p_mw = shaft_mw / (numbers(rows, "efficiency_percent") / 100)
    return -(p_mw + 1j * np.abs(p_mw) * np.tan(np.arccos(numbers(rows, "cos_phi"))))


def _ward(rows: pd.DataFrame) -> np.ndarray:
    return -(numbers(rows, "ps_mw") + 1j * numbers(rows, "qs_mvar"))


def _generator(rows: pd.DataFrame) -> np.ndarray:
    return np.where(numbers(rows, "slack") > 0, 0j, numbers(rows, "p_mw") * numbers(rows, "scaling"))


_INJECTIONS = {
    "sgen": _scaled,
    "gen": _generator,
    "storage": lambda rows: -_scaled(rows),
    "motor": _motor,
    "ward": _ward,
    "xward": _ward,
    "asymmetric_load": lambda rows: -_all_phases(rows),
    "asymmetric_sgen": _all_phases,
}
