"""What the feeder's own elements draw at each node."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.phases import ASYMMETRIC_TABLES
from netsim.profiles import Profiles


def own_demand(profiles: Profiles, steady: Any, node_of_bus: pd.Series, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The loads as in `Converted.demand`, and what the converter leaves out of the other elements' demand.

    `steady` is the network without the powers that follow a profile.
    """

    def profiled(table: str) -> tuple[pd.DataFrame, np.ndarray, sparse.csr_array]:
        rows = steady[table][steady[table].in_service.astype(bool) & steady[table].bus.isin(node_of_bus.index)]
        places = (np.arange(len(rows)), node_of_bus[rows.bus].to_numpy())
        to_nodes = sparse.csr_array((np.ones(len(rows)), places), (len(rows), size))
        return rows, -(profiles.values @ profiles.injection(table, rows)), to_nodes

    loads, drawn, to_nodes = profiled("load")
    drawn = drawn + (loads.p_mw.to_numpy(float) + 1j * loads.q_mvar.to_numpy(float)) * loads.scaling.to_numpy(float)
    others = ["sgen", "storage", *(table for table in ASYMMETRIC_TABLES if len(steady[table]))]
    parts = zip(_shares(loads, "p"), _shares(loads, "q"), strict=True)
    load = np.array([(drawn.real * active + 1j * drawn.imag * reactive) @ to_nodes for active, reactive in parts])
    other = np.sum([power @ to_nodes for _, power, to_nodes in map(profiled, others)], axis=0)
    generators, drawn, to_nodes = profiled("gen")
    drawn = drawn - (generators.p_mw * generators.scaling).to_numpy(float)
    return load, other + np.where(generators.slack.astype(bool), 0, drawn) @ to_nodes


def _shares(loads: pd.DataFrame, power: str) -> np.ndarray:
    percent = loads.reindex(columns=[f"const_{part}_{power}_percent" for part in "iz"]).astype(float).fillna(0)
    return np.vstack([100 - percent.sum(axis=1), percent.T]) / 100
