"""MATPOWER has no switch, so its cases join buses with an impedance too small to compute with."""

import networkx as nx
import numpy as np
import pandas as pd

from netsim.errors import Fault, InputError

# Per unit on 1 MVA: 100 MW drop a ten-millionth of the voltage across it, and rounding still leaves its flow readable.
JOIN_IMPEDANCE = 1e-9
# Up to this many times a join's impedance, a branch takes a noticeable share of the flow beside one.
RIVAL = 1000


def raise_tiny_impedances(branch: pd.DataFrame, base_mva: float, source: str) -> list[str]:
    """In place. A join stays a branch, so that it keeps its name, ratio, charging and rating. Returns notes."""
    live = branch[branch.BR_STATUS != 0]
    size = np.hypot(live.BR_R, live.BR_X) / (base_mva * JOIN_IMPEDANCE)
    if (tiny := size.index[size < 1]).empty:
        return []
    divisor = size.clip(upper=1)
    for loop in _loops(live[size < RIVAL]):
        # One factor for all keeps their shares of the flow.
        if size[loop].max() <= RIVAL * size[loop].min():
            divisor[loop] = divisor[loop].min()
        elif live.RATE_A[loop].between(0, np.inf, "neither").any():
            cause = "this join is in a loop of others so unlike it that their flows cannot be found; open one of them"
            raise InputError([Fault(source, f"mpc.branch row {size[loop].idxmin() + 1}, column BR_X", cause)])
    branch.loc[live.index, ["BR_R", "BR_X"]] = live[["BR_R", "BR_X"]].div(divisor, axis=0)
    more = f" and {len(tiny) - 1} more" if len(tiny) > 1 else ""
    return [f"{source}: mpc.branch row {tiny[0] + 1}{more}: the impedance is so small that it is taken as a join"]


def _loops(branches: pd.DataFrame) -> list[list[int]]:
    """The rows of each group of branches that lie on loops with one another."""
    graph = nx.MultiGraph(list(zip(branches.F_BUS, branches.T_BUS, branches.index, [{}] * len(branches), strict=True)))
    graph.remove_edges_from(list(nx.bridges(graph)))
    groups = (graph.edges(buses, keys=True) for buses in nx.connected_components(graph))
    return [[row for *_, row in edges] for edges in groups if len(edges)]
