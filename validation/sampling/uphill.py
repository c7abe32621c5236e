"""From a solved point in a box of injections, the corners that push its tightest limits further."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from validation.circuit.admittances import Circuit
from validation.circuit.sensitivity import Linearisation
from validation.limits.table import Limits

# All in spans (half the band, or the rating). A limit with more room than NEAR is left to the other samples.
NEAR = 0.25
NEGLIGIBLE_GAIN = 1e-6
# A tangent may promise less than a move gives, so a corner is tried if this many times the promise breaks the limit.
GAIN_ALLOWANCE = 3
ALWAYS_TRIED = 4
MOST_LIMITS = 256


class Tangent(NamedTuple):
    """At one point. `past` is as `Readings.added`, by limits, and far below zero for those that cannot move.

    `slopes` takes limits and a slice of the sites, and gives spans towards each limit for a MW at each site.
    They are too costly for more than `most` limits.
    """

    past: np.ndarray
    slopes: Callable[[np.ndarray, slice], np.ndarray]
    most: int


def balanced_tangent(
    limits: Limits, circuit: Circuit, buses: np.ndarray, voltage: np.ndarray, values: np.ndarray, added: np.ndarray
) -> Tangent:
    model, nodes = Linearisation(circuit, voltage), limits.grid.nodes_of(buses)

    def slopes(rows: np.ndarray, sites: slice) -> np.ndarray:
        return _slopes(limits, circuit, model, rows, nodes[sites], voltage, values[rows])

    return Tangent(np.where(limits.movable, added, -np.inf), slopes, len(added))


def uphill_corners(tangent: Tangent, room_mw: np.ndarray) -> np.ndarray:
    """Flags, true where a site exports, with the corner that promises to go furthest past a limit first.

    `room_mw` holds how far each site can move down and up.
    """
    past = tangent.past
    count = min(max(ALWAYS_TRIED, np.count_nonzero(past > -NEAR)), MOST_LIMITS, np.count_nonzero(past > -np.inf))
    rows = np.argsort(-past, kind="stable")[:count]
    slope = tangent.slopes(rows, slice(None)) if count else np.zeros((0, room_mw.shape[1]))
    return slope[promising(past[rows], slope, room_mw)] > 0


def gain_of(slope: np.ndarray, room_mw: np.ndarray) -> np.ndarray:
    """What the best corner adds, for slopes whose last axis is the sites."""
    return np.asarray(np.maximum(slope, 0) @ room_mw.sum(axis=0) - slope @ room_mw[0])


def nearest(past: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray:
    """The tightest of these limits, and a spread of those near it, since neighbours on a line all say the same."""
    rows = rows[np.argsort(-past[rows], kind="stable")]
    near = int(np.count_nonzero(past[rows] > past[rows[0]] - NEAR)) or 1
    return rows[np.unique(np.rint(np.linspace(0, 1, most) ** 2 * (near - 1)).astype(int))]


def promising(past: np.ndarray, slope: np.ndarray, room_mw: np.ndarray, always: int = ALWAYS_TRIED) -> np.ndarray:
    """The limits whose corners are worth trying, by how far past them their slopes (limits by sites) lead."""
    gain = gain_of(slope, room_mw)
    order = np.argsort(-(past + gain), kind="stable")
    wanted = (past + GAIN_ALLOWANCE * gain > 0)[order] | (np.arange(len(past)) < always)
    return order[wanted & (gain[order] > NEGLIGIBLE_GAIN)]


def _slopes(
    limits: Limits,
    circuit: Circuit,
    model: Linearisation,
    rows: np.ndarray,
    nodes: np.ndarray,
    voltage: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    grid = limits.grid
    kind, position, direction, span = (limits.columns[name][rows] for name in ("kind", "position", "direction", "span"))
    loading = kind == "overload"
    changes = [model.vm_change(grid.node_of_bus[position[~loading]])]
    if loading.any():
        branches = grid.branches.index.to_numpy()[position[loading]]
        start, percent = circuit.start[branches], values[loading]
        flow = voltage[start] * (circuit.start_admittance[branches] @ voltage).conj()
        per_flow = np.divide(percent, flow, out=np.zeros_like(flow), where=flow != 0)
        # At the same power, a lower voltage means more current.
        by_current = ~np.isnan(limits.ratings[:2, position[loading]]).all(axis=0)
        per_pu = percent * by_current / np.abs(voltage[start])
        changes.append(
            (model.flow_change(branches) * per_flow[:, None]).real - model.vm_change(start) * per_pu[:, None]
        )
    slope = np.empty((len(rows), len(nodes)))
    slope[np.argsort(loading, kind="stable")] = model.per_mw(sparse.vstack(changes, format="csr"), nodes)
    return slope * (direction / span)[:, None]
