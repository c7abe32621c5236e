"""Which corners of a box of injections are worth a power flow. A corner is flags, true where a site exports."""

import numpy as np
from scipy import sparse

from validation.circuit.grid import blocks
from validation.circuit.sensitivity import Linearisation
from validation.limits.table import FULL_LOADING_PERCENT, Limits

# A site is behind a branch if more than this part of its power flows through it.
BEHIND = 0.005
# A branch whose estimated loading stays below this cannot reach its rating by the estimate's error.
NEAR_RATING = 0.75 * FULL_LOADING_PERCENT
# So many are tried even when they are far from their ratings, which makes the reported extremes sharp.
ALWAYS_TRIED = 32


def random_corners(rng: np.random.Generator, count: int, sites: int) -> np.ndarray:
    """Every corner if there are no more than `count`. Else each draws its own share of exporters, to reach the ends."""
    if 2**sites <= count:
        return (np.arange(2**sites)[:, None] >> np.arange(sites)) % 2 == 1
    return rng.random((count, sites)) < rng.random((count, 1))


class BranchCorners:
    """The corners at which all sites behind a rated branch push its flow one way, while the others import or export.

    What is behind a branch comes from sensitivities, not from a tree, so meshed networks are covered too.
    """

    def __init__(self, limits: Limits, buses: np.ndarray) -> None:
        self._limits, grid = limits, limits.grid
        self._usable = bool(len(limits.rated) and len(buses) and len(grid.circuit.free_nodes))
        if not self._usable:
            return
        model, nodes = Linearisation(grid.circuit, grid.circuit.no_load_voltage), grid.nodes_of(buses)
        change = model.flow_change(grid.branches.index.to_numpy()[limits.rated])
        parts = []
        for block in blocks(len(nodes), grid.circuit.size):
            response = model.per_mw(change, nodes[block])
            # Active power moves reactive flow too, in a mesh or where a generator holds its voltage.
            sign = np.vstack([np.sign(part) * (np.abs(part) > BEHIND) for part in (response.real, response.imag)])
            parts.append((sign.astype(np.int8), sparse.csr_array(np.vstack([response, response]) * sign)))
        signs, swings = zip(*parts, strict=True)
        sign = np.hstack(signs)
        moved = np.flatnonzero(sign.any(axis=1))
        self._rated, self._swing = np.tile(limits.rated, 2)[moved], sparse.hstack(swings, format="csr")[moved]
        self._signs, self._group = np.unique(sign[moved], axis=0, return_inverse=True)

    def worth_trying(self, half_width_mw: np.ndarray, flow: np.ndarray, lowest_vm_pu: np.ndarray) -> np.ndarray:
        """For one box, given the branch flows at its centre and the lowest voltage that each node is known to reach."""
        if not self._usable:
            return np.zeros((0, len(half_width_mw)), bool)
        one_mva = np.ones((1, len(flow)))
        percent_per_mva = self._limits.loading_percent(lowest_vm_pu[None], one_mva, one_mva)[0, self._rated]
        swing = self._swing @ half_width_mw
        estimate = np.zeros((2, len(self._signs)))
        for row, way in zip(estimate, (1, -1), strict=True):
            np.fmax.at(row, self._group, np.abs(flow[self._rated] + way * swing) * percent_per_mva)
        count = max(ALWAYS_TRIED, np.count_nonzero(estimate > NEAR_RATING))
        chosen = np.argsort(-estimate.ravel(), kind="stable")[:count]
        signs = np.vstack([self._signs, -self._signs])[chosen]
        return np.vstack([signs > 0, signs >= 0])
