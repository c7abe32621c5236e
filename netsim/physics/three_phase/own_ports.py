"""What the own elements of a pandapower network draw, between which of its joints."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from netsim.element_tables import in_service, numbers, words
from netsim.feeder import Feeder
from netsim.phases import ASYMMETRIC_TABLES, SINGLE_PHASES
from netsim.physics.three_phase.circuit import EARTH
from netsim.profiles import INJECTION_SIGN

TABLES = ("load", "sgen", "storage", *ASYMMETRIC_TABLES)


def own_ports(
    feeder: Feeder, node_of_bus: pd.Series, kv: np.ndarray, earthed: np.ndarray, other_mva: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """As `Circuit.loads` and `load_mva`. The arrays are by nodes, and `other_mva` is what motors and wards draw."""
    others, rows = np.flatnonzero(other_mva), len(feeder.profiles.values)
    parts = [
        *_parts(feeder, node_of_bus),
        *((others, phase, False, 0, False, np.tile(other_mva[others] / 3, (rows, 1))) for phase in range(3)),
    ]
    tables = []
    for node, phase, delta, exponent, scaled, _ in parts:
        across = delta | ~earthed[node]
        port = {"joint": 3 * node + phase, "back": np.where(across, 3 * node + (phase + 1) % 3, EARTH)}
        law = {"kv": kv[node] / np.where(across, 1, np.sqrt(3)), "exponent": exponent, "scaled": scaled}
        tables.append(pd.DataFrame(port | law | {"lowest": 0.0, "highest": np.inf, "collapse": 0.0}))
    power = np.hstack([part[-1] for part in parts]).astype(complex)
    return pd.concat(tables, ignore_index=True)[power.any(axis=0)], power[:, power.any(axis=0)]


def _parts(feeder: Feeder, node_of_bus: pd.Series) -> Iterator[tuple]:
    profiles, steady = feeder.profiles, feeder.profiles.steady_part(feeder.net)
    for table in TABLES:
        rows = in_service(steady, table)
        if (rows := rows[rows.bus.isin(node_of_bus.index)]).empty:
            continue
        node, delta = node_of_bus[rows.bus].to_numpy(), words(rows, "type") == "delta"
        for phase, letter in enumerate(SINGLE_PHASES):
            own = letter if table in ASYMMETRIC_TABLES else None
            active, reactive = (numbers(rows, name.format(f"_{own}" if own else "")) for name in ("p{}_mw", "q{}_mvar"))
            stored = INJECTION_SIGN[table] * (active + 1j * np.nan_to_num(reactive)) * numbers(rows, "scaling")
            drawn = -(stored + profiles.values @ profiles.injection(table, rows, own)) / (1 if own else 3)
            for exponent, (p, q) in enumerate(zip(_shares(rows, "p"), _shares(rows, "q"), strict=True)):
                yield node, phase, delta, exponent, table.endswith("load"), p * drawn.real + 1j * q * drawn.imag


def _shares(rows: pd.DataFrame, power: str) -> np.ndarray:
    percent = np.nan_to_num([numbers(rows, f"const_{part}_{power}_percent") for part in "iz"])
    return np.vstack([100 - percent.sum(axis=0), percent]) / 100
