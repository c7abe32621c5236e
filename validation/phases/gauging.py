"""The limits of a feeder in three phases, as gauges on the state of its circuit."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from validation.limits.table import FULL_LOADING_PERCENT
from validation.phases.sequences import TO_SEQUENCES
from validation.ports.gauges import Gauges


class Probes(NamedTuple):
    """From a circuit's state to the voltage in pu at each terminal, and to the kA and kV of each conductor.

    Conductors come with all their from ends, and then with all their to ends. `at_sources` is as `Supply` has it.
    """

    terminal_pu: sparse.csr_array
    conductor_ka: sparse.csr_array
    conductor_kv: sparse.csr_array
    at_sources: sparse.csr_array


class Gauging:
    """`table` and `triples` are those of `PhaseLimits`. Its limits on voltages, ratings and unbalance come first."""

    def __init__(self, table: pd.DataFrame, triples: np.ndarray, terminals: int, conductors: pd.DataFrame) -> None:
        def of_kind(*kinds: str) -> tuple[np.ndarray, np.ndarray]:
            rows = np.flatnonzero(table.kind.isin(kinds))
            return rows, table.position.to_numpy()[rows]

        rows, at = of_kind("overvoltage", "undervoltage")
        parts: list[tuple[object, ...]] = [(rows, 1.0, at, at, 0)]
        (rows, at), count = of_kind("overload"), len(conductors)
        for end, column in enumerate(("from_ka", "to_ka")):
            current = terminals + end * count + at
            per_ka, per_mva = (
                FULL_LOADING_PERCENT / conductors[name].to_numpy()[at] for name in (column, "rating_mva")
            )
            parts += [(rows, per_ka, current, current, 0), (rows, per_mva, current, current + 2 * count, 1)]
        rows, at = of_kind("unbalance")
        negative = terminals + 4 * count + at
        parts.append((rows, 100.0, negative, negative + len(triples), -1))
        self.gauges, self._used = Gauges.of(parts).renumbered()
        places = (np.arange(triples.size) // 3, triples.ravel())
        self._to_sequences = sparse.vstack(
            [
                sparse.csr_array((np.tile(TO_SEQUENCES[:, k], len(triples)), places), shape=(len(triples), terminals))
                for k in (2, 1)
            ]
        )

    def measured(self, probes: Probes) -> sparse.csr_array:
        every = sparse.vstack([*probes[:3], self._to_sequences @ probes.terminal_pu], format="csr")
        return sparse.vstack([every[self._used], probes.at_sources], format="csr")
