"""What the feeder's own loads and generators inject at each bus."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.feeder import Feeder
from netsim.profiles import POWER_PARTS
from validation.circuit.tables import in_service, numbers

_ACTIVE = [name for name, part in POWER_PARTS.items() if part == 1]


@dataclass(frozen=True, eq=False)
class OwnPower:
    """Complex injections, as shapes by positions in the bus table. The first shape is 1, and the rest the profiles'.

    `loads[k]` is the part of `net.load` that varies with voltage to the power k. `load_scale` multiplies it, and
    neither `other_demand` (motors, wards, charging storage) nor `generation`. `profiled` is the part of those two
    that a result's network cannot hold, and `listed_buses` are where that or a load is.
    """

    loads: tuple[sparse.csr_array, ...]
    other_demand: sparse.csr_array
    generation: sparse.csr_array
    profiled: tuple[sparse.csr_array, sparse.csr_array]
    listed_buses: np.ndarray


def read_own_power(feeder: Feeder) -> OwnPower:
    profiles = feeder.profiles
    net, shapes = profiles.steady_part(feeder.net), profiles.values

    def by_shape(table: str, rows: pd.DataFrame, steady: np.ndarray) -> sparse.csr_array:
        return sparse.vstack([sparse.csr_array(steady[None]), profiles.injection(table, rows)], format="csr")

    def at_buses(rows: pd.DataFrame, share: np.ndarray) -> sparse.csr_array:
        places = (np.arange(len(rows)), net.bus.index.get_indexer(rows.bus))
        return sparse.csr_array((share * 1.0, places), shape=(len(rows), len(net.bus)))

    rows = in_service(net, "load")
    power, listed = by_shape("load", rows, -scaled_power(rows)), [net.bus.index.get_indexer(rows.bus)]
    loads = tuple(
        power.real @ at_buses(rows, active) + 1j * power.imag @ at_buses(rows, reactive)
        for active, reactive in zip(_shares(rows, "p"), _shares(rows, "q"), strict=True)
    )
    demand = generation = sparse.csr_array(loads[0].shape, dtype=complex)
    for table, read in _INJECTIONS.items():
        if len(rows := in_service(net, table)):
            power = by_shape(table, rows, read(rows))
            # Each varying power has one shape, so its least is at one end of that shape's range.
            least = np.minimum(*(np.r_[1, end(shapes, axis=0)] @ power.real for end in (np.min, np.max)))
            varies = rows.index.isin([id_ for name in _ACTIVE for id_ in profiles.terms_of(table, name).id])
            generates = (least > 0) | (((least == 0) | varies) & table.endswith("gen"))
            generation = generation + power @ at_buses(rows, generates)
            demand = demand + power @ at_buses(rows, ~generates)
    profiled = (demand[1:], generation[1:])
    return OwnPower(
        loads, demand, generation, profiled, np.unique(np.concatenate([*listed, *(p.indices for p in profiled)]))
    )


def _shares(loads: pd.DataFrame, power: str) -> np.ndarray:
    current, impedance = (np.nan_to_num(numbers(loads, f"const_{part}_{power}_percent")) / 100 for part in "iz")
    return np.array([1 - current - impedance, current, impedance])


def scaled_power(rows: pd.DataFrame, phase: str = "") -> np.ndarray:
    return (numbers(rows, f"p{phase}_mw") + 1j * numbers(rows, f"q{phase}_mvar")) * numbers(rows, "scaling")


def _all_phases(rows: pd.DataFrame) -> np.ndarray:
    return scaled_power(rows, "_a") + scaled_power(rows, "_b") + scaled_power(rows, "_c")


def _motor(rows: pd.DataFrame) -> np.ndarray:
    shaft_mw = numbers(rows, "pn_mech_mw") * numbers(rows, "loading_percent") / 100 * numbers(rows, "scaling")
    p_mw = shaft_mw / (numbers(rows, "efficiency_percent") / 100)
    return -(p_mw + 1j * np.abs(p_mw) * np.tan(np.arccos(numbers(rows, "cos_phi"))))


def _ward(rows: pd.DataFrame) -> np.ndarray:
    return -(numbers(rows, "ps_mw") + 1j * numbers(rows, "qs_mvar"))


def _generator(rows: pd.DataFrame) -> np.ndarray:
    return np.where(numbers(rows, "slack") > 0, 0j, numbers(rows, "p_mw") * numbers(rows, "scaling"))


_INJECTIONS = {
    "sgen": scaled_power,
    "gen": _generator,
    "storage": lambda rows: -scaled_power(rows),
    "motor": _motor,
    "ward": _ward,
    "xward": _ward,
    "asymmetric_load": lambda rows: -_all_phases(rows),
    "asymmetric_sgen": _all_phases,
}
