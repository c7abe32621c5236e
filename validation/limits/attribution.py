"""Who pushes a broken limit the wrong way: sensitivity times injection, summed by participant."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.microgrid_connections import SIDES
from netsim.schedule import BACKGROUND
from validation.circuit.grid import Grid, Points
from validation.circuit.sensitivity import Linearisation
from validation.limits.converters import CONVERTER_KINDS
from validation.limits.table import Limits

MOST_CONTRIBUTORS = 3
OWN_GENERATION = "background generation"
# A push below this part of a limit's span (half the band, or the rating) is rounding.
NEGLIGIBLE_PUSH = 1e-7
_SHARES = 101


def contributors(
    limits: Limits, points: Points, participants: np.ndarray, voltage: np.ndarray, rows: np.ndarray, broken: np.ndarray
) -> np.ndarray:
    """Text such as "farm 62 %, background 30 %" for each violation, given as its point and its row of `limits`."""
    grid = limits.grid
    used, rows = np.unique(rows, return_inverse=True)
    sources = _sources(grid, points[used], participants)
    model = _linearise(grid, points, voltage, used)
    codes = np.zeros((len(rows), MOST_CONTRIBUTORS), np.int64)
    for limit, found in pd.Series(broken).groupby(broken).indices.items():
        kind, position, direction, span = limits.table.loc[limit, ["kind", "position", "direction", "span"]]
        at = rows[found]
        if kind in CONVERTER_KINDS:
            continue
        if kind == "unsupplied":
            push = sources.size_at(position)[at]
        elif kind == "overload":
            push = _flow_push(grid, model, sources, position, points.conditions, voltage, used[at], at)
        elif kind in SIDES:
            response = model.supply_response(grid.node_of_bus[position]) * np.conj(SIDES[kind][2])
            push = sources.push(response.real[:, grid.node_of_bus], at)
        else:
            response = model.vm_response(grid.node_of_bus[[position]])[0]
            push = sources.push(direction / span * response[:, grid.node_of_bus], at)
        codes[found] = leaders(push)
    owner = limits.table.reindex(columns=["owner"]).owner.to_numpy(object)[broken]
    return np.where(pd.isna(owner), leaders_as_text(codes, sources.names), owner)


@dataclass(frozen=True, eq=False)
class _Sources:
    """Term k is participant `owner[k]` injecting `series[column[k]] * size[k]` of P (0) or Q (1) at a bus."""

    names: np.ndarray
    series: np.ndarray
    owner: np.ndarray
    column: np.ndarray
    size: np.ndarray
    component: np.ndarray
    bus: np.ndarray

    def push(self, response: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Points by participants, for a response by (P or Q, bus)."""
        return self._sum(response[self.component, self.bus], points)

    def size_at(self, bus: int) -> np.ndarray:
        here = (self.bus == bus) & (self.names[self.owner] != OWN_GENERATION)
        p_mw, q_mvar = (self._sum(here & (self.component == part), np.arange(self.series.shape[1])) for part in (0, 1))
        return np.hypot(p_mw, q_mvar)

    def _sum(self, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
        shape = (len(self.names), len(self.series))
        matrix = sparse.csr_array(((weights * self.size).astype(np.float32), (self.owner, self.column)), shape=shape)
        series = self.series if len(points) == self.series.shape[1] else self.series.take(points, axis=1)
        return np.ascontiguousarray((matrix @ series).T)


def _sources(grid: Grid, points: Points, participants: np.ndarray) -> _Sources:
    """The feeder's own elements are terms on the few shapes that they share, to keep sums short."""
    owners, names = pd.factorize(np.r_[np.array([BACKGROUND, OWN_GENERATION], object), participants])
    sites, buses = len(participants), grid.buses.get_indexer(points.buses)
    power = np.vstack([points.power_mva.real.T, points.power_mva.imag.T])
    moving = np.flatnonzero(power.any(axis=1))
    site, shapes = moving % max(sites, 1), grid.shapes(points.conditions).T
    first = 2 * len(shapes)
    terms: list[tuple[np.ndarray, ...]] = [
        (owners[2:][site], first + np.arange(len(moving)), np.ones(len(moving)), moving >= sites, buses[site])
    ]
    own, unscaled = grid.own, len(shapes)
    for owner, first, injection in (
        (0, 0, sum(own.loads)),
        (0, unscaled, own.other_demand),
        (1, unscaled, own.generation),
    ):
        for component, part in enumerate((injection.real, injection.imag)):
            shape, bus, size = sparse.find(part)
            terms.append((np.full(len(bus), owner), first + shape, size, np.full(len(bus), component), bus))
    series = np.vstack([points.conditions.load_scale * shapes, shapes, power[moving]]).astype(np.float32, order="C")
    return _Sources(names, series, *(np.concatenate(field) for field in zip(*terms, strict=True)))


def _linearise(grid: Grid, points: Points, voltage: np.ndarray, used: np.ndarray) -> Linearisation:
    """At the mean of the violating points that share the commonest taps, so that one factorisation serves a year."""
    solved = used[np.isfinite(voltage[used, 0])]
    if not len(solved):
        return Linearisation(grid.circuit, grid.circuit.no_load_voltage)
    solved = solved[:: 1 + len(solved) // 1000]
    taps, which = np.unique(points.conditions.taps[solved], axis=0, return_inverse=True)
    commonest = np.bincount(which).argmax()
    return Linearisation(grid.set_points.circuit_at(taps[commonest]), voltage[solved[which == commonest]].mean(axis=0))


def _flow_push(
    grid: Grid,
    model: Linearisation,
    sources: _Sources,
    position: int,
    conditions: Conditions,
    voltage: np.ndarray,
    rows: np.ndarray,
    at: np.ndarray,
) -> np.ndarray:
    """Each participant's change to the complex flow, as a part of that flow and along it."""
    branch = grid.branches.index.to_numpy()[[position]]
    flow = grid.set_points.flow_into(branch[0], conditions, voltage, rows)
    along = np.divide(1, flow, out=np.zeros_like(flow), where=np.abs(flow) > 0).astype(np.complex64)[:, None]
    response = model.flow_response(branch)[0][:, grid.node_of_bus]
    return sources.push(response.real, at) * along.real - sources.push(response.imag, at) * along.imag


def leaders(push: np.ndarray) -> np.ndarray:
    """For each row, its largest pushes as participant * 101 + percent of all wrong-way push; 0 where there is none."""
    np.maximum(push, 0, out=push)
    total, rows = np.maximum(push.sum(axis=1), NEGLIGIBLE_PUSH), np.arange(len(push))
    codes = np.zeros((len(push), MOST_CONTRIBUTORS), np.int64)
    for rank in range(MOST_CONTRIBUTORS):
        leader = push.argmax(axis=1)
        largest = push[rows, leader]
        percent = np.rint(100 * largest / total).astype(np.int64)
        codes[:, rank] = np.where((percent > 0) & (largest > NEGLIGIBLE_PUSH), leader * _SHARES + percent, 0)
        push[rows, leader] = 0
    return codes


def leaders_as_text(codes: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Each distinct text is built once and shared, which keeps millions of rows cheap."""
    texts, text_of_row = np.array([""], object), np.zeros(len(codes), np.int64)
    count = len(names) * _SHARES
    for rank in range(MOST_CONTRIBUTORS):
        text_of_row, keys = pd.factorize(text_of_row * count + codes[:, rank])
        part_of_key, parts = pd.factorize(keys % count)
        lead = ", " if rank else ""
        words = [f"{lead}{names[code // _SHARES]} {code % _SHARES} %" if code else "" for code in parts]
        texts = texts[keys // count] + np.array(words, object)[part_of_key]
    return texts[text_of_row]
