"""Whose a violation is: who pushes the limit the wrong way, and what the feeder does to it by itself."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from netsim.microgrid_connections import SIDES
from netsim.schedule import BACKGROUND, site_index
from validation.engines.influence import OWN_DEMAND, Influence, Violating
from validation.engines.protocol import Engine
from validation.engines.tap_range import taps_before
from validation.limits.table import Limits, Readings
from validation.points import Coordinates, Points, Solution, blocks

MOST_CONTRIBUTORS = 3
OWN_NAMES = np.array([BACKGROUND, "background generation"], object)
# A push below this, in pu or as a share of a flow, is rounding.
NEGLIGIBLE_PUSH = 1e-7
MOST_SERIES_KEPT = 2
MOST_VALUES_KEPT = 2_000_000
_SHARES = 101
_followed_by: WeakKeyDictionary[Engine, deque[tuple[object, np.ndarray, Solution]]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Breaches:
    """Each has its point, its row of the table of limits, its value, and the phasor that gives it, or -1."""

    point: np.ndarray
    limit: np.ndarray
    value: np.ndarray
    phasor: np.ndarray

    @classmethod
    def of(cls, limits: Limits, readings: Readings, first_point: int = 0) -> "Breaches":
        point, limit = np.nonzero(np.ascontiguousarray(readings.exceedance > 0))
        phasor = np.full(len(point), -1)
        monitored = limit < limits.monitored
        highest = limits.quantities.highest(readings.of_quantities, limit[monitored], point[monitored])
        phasor[monitored] = limits.quantities.first[highest]
        return cls(point + first_point, limit, readings.values[point, limit], phasor)

    @classmethod
    def joined(cls, parts: list["Breaches"]) -> "Breaches":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.point)

    def worst_of_each(self, interval: np.ndarray, direction: np.ndarray) -> "Breaches":
        """A limit counts once in the `interval` of a point, whether it is broken before the taps react or after."""
        order = np.lexsort((-self.value * direction[self.limit], self.limit, interval[self.point]))
        kept = order[np.diff(np.c_[interval[self.point], self.limit][order], axis=0, prepend=-1).any(axis=1)]
        return Breaches(self.point[kept], self.limit[kept], self.value[kept], self.phasor[kept])


def contributors(limits: Limits, points: Points, solution: Solution, breaches: Breaches) -> np.ndarray:
    """Return text such as "farm 62 %, background 30 %" for each breach."""
    owner, names = pd.factorize(np.r_[OWN_NAMES, limits.coordinates.participants])
    owner = owner[len(OWN_NAMES) :]
    is_used = np.bincount(breaches.point) > 0
    used = np.flatnonzero(is_used)
    at = (is_used.cumsum() - 1)[breaches.point]
    kinds = limits.table.kind.to_numpy()
    positions = limits.table.position.to_numpy()

    @cache
    def influence() -> Influence:
        typical = int(np.bincount(at, breaches.phasor >= 0).argmax())
        return limits.engine.influence(Violating(points[used], solution[used], typical, owner, len(names)))

    codes = np.zeros((len(breaches), MOST_CONTRIBUTORS), np.int64)
    groups = pd.Series(at).groupby(breaches.phasor * len(kinds) + breaches.limit).indices
    for key, rows in groups.items():
        phasor, limit = divmod(key, len(kinds))
        if phasor >= 0:
            push = influence().on_phasor(limits.phasors[[phasor]], at[rows])
            push *= limits.direction[limit]
        elif kinds[limit] in SIDES:
            push = (influence().on_source(positions[limit], at[rows]) * np.conj(SIDES[kinds[limit]][2])).real
        elif kinds[limit] == "unsupplied":
            lost_mva = (
                np.abs(points.power_mva[breaches.point[rows]]) * limits.site_terminals[:, positions[limit]].toarray()
            )
            push = np.zeros((len(rows), len(names)))
            np.add.at(push.T, owner, lost_mva.T)
            push[:, OWN_DEMAND] += breaches.value[rows] - lost_mva.sum(axis=1)
        elif kinds[limit] == "undelivered":
            push = np.tile(1.0 * (np.arange(len(names)) == owner[positions[limit]]), (len(rows), 1))
        else:
            continue
        codes[rows] = _leaders(push)
    named = limits.table.reindex(columns=["owner"]).owner
    return np.where(
        named.isna().to_numpy()[breaches.limit], _as_text(codes, names), named.to_numpy(object)[breaches.limit]
    )


def _leaders(push: np.ndarray) -> np.ndarray:
    """Return each row's largest pushes, as owner * 101 + percent of all push the wrong way, or else 0."""
    push = np.maximum(push, 0)
    total = np.maximum(push.sum(axis=1), NEGLIGIBLE_PUSH)
    rows = np.arange(len(push))
    codes = np.zeros((len(push), MOST_CONTRIBUTORS), np.int64)
    for rank in range(MOST_CONTRIBUTORS):
        leader = push.argmax(axis=1)
        largest = push[rows, leader]
        percent = np.rint(100 * largest / total).astype(np.int64)
        codes[:, rank] = np.where((percent > 0) & (largest > NEGLIGIBLE_PUSH), leader * _SHARES + percent, 0)
        push[rows, leader] = 0
    return codes


def _as_text(codes: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Each distinct text is built once and shared, which keeps millions of rows cheap."""
    texts = np.array([""], object)
    text_of_row = np.zeros(len(codes), np.int64)
    count = len(names) * _SHARES
    for rank in range(MOST_CONTRIBUTORS):
        text_of_row, keys = pd.factorize(text_of_row * count + codes[:, rank])
        part_of_key, parts = pd.factorize(keys % count)
        lead = ", " if rank else ""
        words = [f"{lead}{names[code // _SHARES]} {code % _SHARES} %" if code else "" for code in parts]
        texts = texts[keys // count] + np.array(words, object)[part_of_key]
    return texts[text_of_row]


def own_values(
    limits: Limits, times: pd.DatetimeIndex, series: Points, intervals: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For pairs of an interval and a limit, return the feeder's own worst value and whether that breaks the limit.

    The feeder is run with no participant, and with only the firm demand that they took over from it. Its taps move as
    they then would. Of `series`, the conditions, the background and the deviations count. With no power flow, a
    value is NaN.
    """
    direction = limits.direction[rows]
    worst = np.full(len(rows), np.nan)
    broken = np.zeros(len(rows), bool)
    for own_limits, points in _by_itself(limits, times, series):
        for point_of_interval, solved, solution in _solved(own_limits, points, intervals):
            point = point_of_interval[intervals]
            order = np.argsort(point, kind="stable")
            for block in blocks(len(solved), len(limits.table) // 3):
                pairs = order[slice(*np.searchsorted(point, [block.start, block.stop], sorter=order))]
                if len(pairs):
                    readings = own_limits.read(solved[block], solution[block])
                    cells = point[pairs] - block.start, rows[pairs]
                    worst[pairs] = np.fmax(worst[pairs], direction[pairs] * readings.values[cells])
                    broken[pairs] |= readings.exceedance[cells] > 0
    return direction * worst, broken


def own_exceedance(limits: Limits, times: pd.DatetimeIndex, *series: Points) -> np.ndarray | None:
    """Return `Boxes.own_exceedance` for these intervals, at the worst of some series of points."""
    count = len(limits.table)
    pairs = np.divmod(np.arange(len(times) * count), count)
    found = [own_values(limits, times, each, *pairs) for each in series]
    worst, broken = (np.reshape(each, (len(series), -1, count)) for each in zip(*found, strict=True))
    if not broken.any():
        return None
    limit, span = limits.table[["limit", "span"]].to_numpy(float).T
    return np.where(broken, abs(worst - limit) / span, 0.0).max(axis=0)


def _by_itself(limits: Limits, times: pd.DatetimeIndex, series: Points) -> Iterator[tuple[Limits, Points]]:
    own = limits.coordinates
    background_mva = series.power_mva * (own.participants == BACKGROUND)
    yield limits, Points.of(series.conditions, own, background_mva, series.deviations)
    if (firm := limits.engine.feeder.inherited) is not None:
        buses = [*own.buses, *firm.buses]
        wider = Coordinates(site_index([BACKGROUND] * len(buses), buses, [*own.phases, *firm.phases]), own.elements)
        firm_mva = (firm.p_mw + 1j * firm.q_mvar).loc[times].to_numpy()
        points = Points.of(series.conditions, wider, np.hstack([background_mva, firm_mva]), series.deviations)
        yield Limits(limits.engine, wider, limits.further), points


def _followed(engine: Engine, series: Points) -> Solution:
    """Every search and replay of a result asks for the same series, so an engine's last few are kept."""
    numbers = np.column_stack([*vars(series.conditions).values(), series.values])
    labels = [*series.coordinates.sites, *series.coordinates.elements], series.coordinates.plants
    kept = _followed_by.setdefault(engine, deque(maxlen=MOST_SERIES_KEPT))
    for known_labels, known_numbers, solution in kept:
        if known_labels == labels and np.array_equal(known_numbers[: len(numbers)], numbers):
            return solution[: len(numbers)]
    solution = engine.solve(series, "follow")
    if solution.state.size <= MOST_VALUES_KEPT:
        kept.append((labels, numbers, solution))
    return solution


def _solved(limits: Limits, series: Points, intervals: np.ndarray) -> Iterator[tuple[np.ndarray, Points, Solution]]:
    """Yield solved points that stand for the intervals, each time with the point of every interval."""
    engine = limits.engine.quick
    if engine.has_memory:
        # Storage and taps carry a state on, so the series is run from its start.
        series = series[: intervals.max() + 1]
        after = _followed(engine, series)
        yield np.arange(len(series)), series, after
        before = taps_before(series.conditions.taps, after.taps)
        if engine.feeder.before_taps and len(moved := np.flatnonzero((before != after.taps).any(axis=1))):
            waiting = series.tapped(before)[moved]
            yield pd.Index(moved).get_indexer(np.arange(len(series))), waiting, engine.solve(waiting, "hold")
        return
    # Many intervals are alike once the participants are gone.
    used = np.flatnonzero(np.bincount(intervals))
    keys = np.column_stack([*vars(series.conditions).values(), series.values[:, series.values.any(axis=0)]])[used]
    _, first, alike = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    point = np.full(len(series), -1)
    point[used] = alike
    yield point, series[used[first]], engine.solve(series[used[first]], "hold")
