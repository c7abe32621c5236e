"""The zero-sequence circuit of a pandapower network, per unit on 1 MVA.

A line's impedance is a ratio times that of the positive sequence. A transformer is a T of both leakages and the core,
wired as its vector group says.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import in_service, numbers, words

WINDINGS = re.compile(r"(d|yn?|zn?)(d|yn?|zn?)\d*")
TYPICAL_RATIO = 4.0
TYPICAL_CORE = 10j
# pandapower's factor between a short-circuit power and its impedance.
VOLTAGE_FACTOR = 1.1
# An admittance behind which 10 MW lose 1e-8 pu.
STIFF = -1e9j
SERIES_COLUMNS = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "r_ohm_per_km", "x_ohm_per_km"),
    "impedance": ("rft0_pu", "xft0_pu", "rft_pu", "xft_pu"),
}


class ZeroSequence:
    """Typical values stand in for the data of the elements in `lacking`. `kv` is by ends and branches."""

    def __init__(self, net: Any, elements: pd.Series, kv: np.ndarray) -> None:
        self.lacking: list[str] = []
        self._net = net
        self._elements = pd.Index(elements)
        self._ratio = np.ones(len(elements), complex)
        self._charging = np.zeros(len(elements), complex)
        for table, columns in SERIES_COLUMNS.items():
            rows, at = self._rows(table)
            r0, x0, r1, x1 = (numbers(rows, column) for column in columns)
            known = np.isfinite(r0 + x0) & (r0 >= 0) & (r0 + 1j * x0 != 0)
            self._ratio[at] = np.where(known, np.nan_to_num(r0 + 1j * x0) / (r1 + 1j * x1), TYPICAL_RATIO)
            self.lacking += list(self._elements[at[~known]])
        lines, at = self._rows("line")
        nanofarad = np.where(np.isnan(own := numbers(lines, "c0_nf_per_km")), numbers(lines, "c_nf_per_km"), own)
        per_km = 1e-6 * np.nan_to_num(numbers(lines, "g0_us_per_km")) + 2e-9j * np.pi * net.f_hz * nanofarad
        self._charging[at] = per_km * numbers(lines, "length_km") * numbers(lines, "parallel") * kv[0, at] ** 2 / 2
        rows, at = self._rows("trafo")
        self._windings = {int(k): self._transformer(rows.iloc[[row]], k, kv[:, k]) for row, k in enumerate(at)}

    def branches(self, positive: np.ndarray) -> np.ndarray:
        """Both arrays hold the series admittance, the shunts at the from and the to end, and the ratio."""
        series = positive[0] / self._ratio
        ratio = abs(positive[3])
        at_from, at_to = np.tile(self._charging, (2, 1))
        for branch, data in self._windings.items():
            series[branch], at_from[branch], at_to[branch] = _as_pi(1 / series[branch], *data)
            # Windings that are turned by 60 degrees are reversed ones, as at 180.
            ratio[branch] *= np.sign(np.cos(3 * np.angle(positive[3, branch])) + 0.5)
        return np.array([series, at_from, at_to, ratio])

    def source(self, grids: pd.DataFrame) -> tuple[complex, complex]:
        """Return the admittance of the external grids at one bus to the zero sequence and to the negative."""
        power, rx, x0x, r0x0 = (numbers(grids, name) for name in ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"))
        known = (power > 0) & (rx >= 0) & np.isfinite(power + rx)
        earthing_known = known & (x0x > 0) & (r0x0 >= 0) & np.isfinite(x0x + r0x0)
        self.lacking += [f"ext_grid {index}" for index in grids.index[~earthing_known]]
        with np.errstate(all="ignore"):
            reactance = VOLTAGE_FACTOR / (power * np.hypot(rx, 1))
            negative = np.where(known, 1 / (reactance * (rx + 1j)), STIFF)
            return np.where(earthing_known, 1 / (x0x * reactance * (r0x0 + 1j)), negative).sum(), negative.sum()

    def earths(self, zero: np.ndarray) -> np.ndarray:
        """Mark, ends by branches, where a transformer has an earthed star that the other side does not feed."""
        wound = np.isin(np.arange(zero.shape[1]), list(self._windings))
        return np.asarray(wound & (zero[0] == 0) & (zero[1:3] != 0))

    def _rows(self, table: str) -> tuple[pd.DataFrame, np.ndarray]:
        rows = in_service(self._net, table)
        at = self._elements.get_indexer([f"{table} {index}" for index in rows.index])
        return rows[at >= 0], at[at >= 0]

    def _transformer(self, row: pd.DataFrame, branch: int, kv: np.ndarray) -> tuple[Any, ...]:
        def value(column: str, default: float = np.nan) -> float:
            return float(np.nan_to_num(numbers(row, column)[0], nan=default))

        def impedance(size: float, resistance: float) -> complex:
            return complex(resistance, (size**2 - resistance**2) ** 0.5) if size >= resistance >= 0 else np.nan

        group = WINDINGS.fullmatch(words(row, "vector_group")[0])
        windings = group.groups() if group else ("d", "yn")
        own = (value(f"{name}0_percent") or value(f"{name}_percent") for name in ("vk", "vkr"))
        ratio = impedance(*own) / impedance(value("vk_percent"), value("vkr_percent"))
        needs_core = windings.count("yn") == 1 and "d" not in windings
        core = value("mag0_percent", 0) / 100 * np.exp(1j * np.arctan2(1, value("mag0_rx", 0)))
        if not group or (np.isnan(ratio) and "n" in "".join(windings)) or (needs_core and not core):
            self.lacking.append(self._elements[branch])
        self._ratio[branch] = 1 if np.isnan(ratio) else ratio
        star = 0 if windings[0].endswith("n") else 1
        earthing = 3 * complex(value("rn_ohm", 0), value("xn_ohm", 0)) / kv[star] ** 2 * (np.arange(2) == star)
        return windings, value("si0_hv_partial", 0.5), core or (TYPICAL_CORE if needs_core else 0), earthing


def _as_pi(leakage: complex, windings: tuple[str, str], hv_share: float, core: complex, earthing: np.ndarray) -> Any:
    """Turn the T into a pi section. An earthed star joins its leg to the bus, and a delta to the earth."""
    legs = leakage * np.array([hv_share, 1 - hv_share]) + 1e-12 * leakage
    kinds = np.array(windings)
    outer = (kinds == "yn") / (legs + earthing)
    inner = (kinds == "d") / legs
    grounded = inner.sum() + (1 / (core * abs(leakage)) if core else 0)
    total = outer.sum() + grounded or 1
    return outer.prod() / total, *(outer * grounded / total + (kinds == "zn") / (leakage + earthing))
