"""From a solved point in a box of injections, the corners that push its tightest limits further."""

import numpy as np
from scipy import sparse

from validation.circuit.admittances import Circuit
from validation.circuit.sensitivity import Linearisation
from validation.limits.table import Limits, Readings

# All in spans (half the band, or the rating). A limit with more room than NEAR is left to the other samples.
NEAR = 0.25
NEGLIGIBLE_GAIN = 1e-6
# A tangent may promise less than a move gives, so a corner is tried if this many times the promise breaks the limit.
GAIN_ALLOWANCE = 3
ALWAYS_TRIED = 4
MOST_LIMITS = 256


def uphill_corners(
    limits: Limits,
    circuit: Circuit,
    buses: np.ndarray,
    room_mw: np.ndarray,
    voltage: np.ndarray,
    readings: Readings,
    point: int,
) -> np.ndarray:
    """Flags, true where a site exports, with the corner that promises to go furthest past a limit first.

    `room_mw` holds how far each site can move down and up from row `point` of `voltage` and `readings`.
    """
    past = np.where(limits.movable, readings.added[point], np.nan)
    if np.isnan(past).all():
        return np.zeros((0, len(buses)), bool)
    count = min(max(ALWAYS_TRIED, np.count_nonzero(past > -NEAR)), MOST_LIMITS, np.count_nonzero(limits.movable))
    rows = np.argsort(-past, kind="stable")[:count]
    slope = _slopes(limits, circuit, rows, limits.grid.nodes_of(buses), voltage[point], readings.values[point, rows])
    return slope[promising(past[rows], slope, room_mw)] > 0


def promising(past: np.ndarray, slope: np.ndarray, room_mw: np.ndarray, always: int = ALWAYS_TRIED) -> np.ndarray:
    """The limits whose corners are worth trying, by how far past them their slopes (limits by sites) lead."""
    gain = np.maximum(slope * room_mw[1], -slope * room_mw[0]).sum(axis=1)
    order = np.argsort(-(past + gain), kind="stable")
    wanted = (past + GAIN_ALLOWANCE * gain > 0)[order] | (np.arange(len(past)) < always)
    return order[wanted & (gain[order] > NEGLIGIBLE_GAIN)]


def _slopes(
    limits: Limits, circuit: Circuit, rows: np.ndarray, nodes: np.ndarray, voltage: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Limits by sites: spans towards the limit for each MW injected."""
    grid = limits.grid
    position, direction, span = (limits.table[name].to_numpy()[rows] for name in ("position", "direction", "span"))
    loading = limits.table.kind.to_numpy()[rows] == "overload"
    model = Linearisation(circuit, voltage)
    changes = [model.vm_change(grid.node_of_bus[position[~loading]])]
    if loading.any():
        described = grid.branches.iloc[position[loading]]
        branches = described.index.to_numpy()
        start, percent = circuit.start[branches], values[loading]
        flow = voltage[start] * (circuit.start_admittance[branches] @ voltage).conj()
        per_flow = np.divide(percent, flow, out=np.zeros_like(flow), where=flow != 0)
        # At the same power, a lower voltage means more current.
        by_current = described.start_ka.notna().to_numpy() | described.end_ka.notna().to_numpy()
        per_pu = percent * by_current / np.abs(voltage[start])
        changes.append(
            (model.flow_change(branches) * per_flow[:, None]).real - model.vm_change(start) * per_pu[:, None]
        )
    slope = np.empty((len(rows), len(nodes)))
    slope[np.argsort(loading, kind="stable")] = model.per_mw(sparse.vstack(changes, format="csr"), nodes)
    return slope * (direction / span)[:, None]
