"""Choosing the limits of a box that are worth a search, and the starts to search them from.

The flows at a few corners give the *candidates*: the limits that may come near their bounds. Only the tightest of each
group is searched. Where the physics can estimate it, each point that has been solved also gives the `most` that every
other limit can reach, which rules out those that stay below the *bar*. An estimate is no proof. In an interval where a
solved point passes one, none is used.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from netsim.models.blocks import in_blocks
from netsim.models.box import Box
from netsim.models.network import ACCURACY, UNBOUNDED, Network
from netsim.physics import Flow
from netsim.physics.interface import Screening
from netsim.rows import Rows

NEAR_VOLTAGE_PU = 0.005
NEAR_LOADING = 0.05
# Deviations can push a flow any way, so it has a further start in each of these directions, numbered from -1 down.
DIRECTIONS = np.exp(1j * np.radians(15 + 30 * np.arange(12)))
# A smaller swing, as a share of the rating, cannot turn a flow that is near it far from where the sites push it.
TURNING_SWING = 0.25
# Inverters alone start a flow in one of each so many directions.
DIRECTIONS_PER_START = 3
# In pu or as a share of a rating. Power flows agree more closely than this.
ROUNDING = ACCURACY / 100


def nearness(network: Network) -> np.ndarray:
    return np.where(network.limits.on_voltage, -np.inf if network.model == "dc" else NEAR_VOLTAGE_PU, NEAR_LOADING)


def near_from(network: Network, intervals: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return intervals by limits: the excess from which on a limit counts as near."""
    allowance = network.allowance[intervals]
    most = np.where(network.limits.on_supply | (allowance >= UNBOUNDED), np.inf, -network.margin[intervals])
    return np.asarray(np.minimum(allowance + ACCURACY, most) - nearness(network))


def group_labels(network: Network) -> np.ndarray:
    """Return a number for each limit. Those that share one are of a kind, and the sites move them together."""
    limits = network.limits
    alike = (1 + limits.kind.max(initial=0)) * network.physics.groups + limits.kind
    return np.where(limits.of_feeder, len(limits) + alike, np.arange(len(limits)))


@dataclass(frozen=True, eq=False)
class Candidates(Rows):
    """They are sorted by `group`, the tightest first. `used` is the likely share of the room that the feeder leaves."""

    screening: np.ndarray
    interval: np.ndarray
    limit: np.ndarray
    group: np.ndarray
    used: np.ndarray


class Screen:
    """A search is named by its *key*: the start, the interval and the limit.

    The bar is `within` of each limit's allowance, or by default where it counts as near. `solved` marks the intervals
    whose corners have a power flow, and is true for any that is not `among` those to be screened.
    """

    def __init__(
        self,
        network: Network,
        box: Box,
        among: np.ndarray | None = None,
        within: float | None = None,
        only: np.ndarray | None = None,
    ) -> None:
        """`only` marks the limits of interest, if not all are."""
        self.network = network
        self.box = network.widened(box)
        self._among = among = network.intervals if among is None else among
        self._part = self.box[among]
        self._row = np.zeros(len(network.timeline), int)
        self._row[among] = np.arange(len(among))
        self._corners = network.corner_flows(box) if len(among) == len(network.timeline) else self._own_corners()
        self.solved = np.ones(len(network.timeline), bool)
        self.solved[among] = np.logical_and.reduce([flow.solved for flow in self._corners])
        self._bar = near_from(network, among) if within is None else network.allowance[among] - within
        self._seen = np.max([flow.excess for flow in self._corners], axis=0)
        self._most = self._seen.copy() if self._part.is_point else np.full(self._seen.shape, np.inf)
        self._estimating = network.physics.has_estimates and not self._part.is_point
        self._screenings = self._screen()
        self._waiting = self._candidates(np.ones(len(network.limits), bool) if only is None else only)
        self._further = np.zeros((0, 3), int)
        if self._estimating and len(limits := np.unique(self._waiting.limit)):
            for part in self._by_kind(limits):
                self._most[:, part] = self._most_from_corners(part).max(axis=0)

    def next_keys(self, count: float = np.inf, raised: np.ndarray | None = None) -> np.ndarray:
        """Return the keys of up to `count` more groups in each interval, whose bar may be `raised` by so much.

        With estimates each limit has its likeliest start alone, and the others wait for `further_keys`.
        """
        waiting = self._waiting[self._may_pass(raised)]
        leaders = waiting[np.diff(waiting.group, prepend=-1) != 0]
        leaders = leaders[np.lexsort((-leaders.used, leaders.interval))]
        leaders = leaders[np.arange(len(leaders)) - np.searchsorted(leaders.interval, leaders.interval) < count]
        self._waiting = self._waiting[~np.isin(self._waiting.group, leaders.group)]
        pairs = np.column_stack([leaders.interval, leaders.limit])
        keys = np.vstack([self._keys(pairs[leaders.screening == at], each) for at, each in enumerate(self._screenings)])
        keys = np.unique(keys, axis=0)
        return self._likeliest(keys) if self._estimating and len(keys) else keys

    def further_keys(self, keys: np.ndarray, excess: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Return the other starts that may lead higher than the searches did, in the intervals that are open."""
        network = self.network
        if not len(further := self._further[is_open[self._further[:, 1]]]):
            return further
        self._further = self._further[~is_open[self._further[:, 1]]]
        found = np.full(self._most.shape, -np.inf)
        np.fmax.at(found, (self._row[keys[:, 1]], keys[:, 2]), excess)
        _, interval, limit = further.T
        cells = self._row[interval], limit
        apart = network.physics.between_starts(limit, (self.box.high_mw - self.box.low_mw)[interval])
        apart += nearness(network)[limit] * self.box.varies_beyond_active
        may_break = (apart > ROUNDING) & (found[cells] + apart > network.allowance[interval, limit])
        fell_short = self._seen[cells] > np.maximum(found[cells] + ROUNDING, network.allowance[interval, limit])
        return further[may_break | fell_short | ~network.limits.on_voltage[limit] | ~self._trusted[cells[0]]]

    def from_all_starts(self, keys: np.ndarray) -> np.ndarray:
        """Give each key's interval and limit every start that it has."""
        return np.unique(np.vstack([self._keys(keys[:, 1:], each) for each in self._screenings]), axis=0)

    def learn(self, flow: Flow, intervals: np.ndarray, share: np.ndarray) -> None:
        """Narrow the estimates by these points of the box, whose `flow` has been solved."""
        network, box = self.network, self.box
        if not self._estimating or box.inverters:
            return
        limits = np.unique(self._waiting.limit[self._may_pass() & np.isin(self._waiting.interval, intervals)])
        points = np.arange(len(intervals))
        width_mw = (box.high_mw - box.low_mw)[intervals]
        down_mw = share[:, : width_mw.shape[1]] * width_mw
        for part in self._by_kind(limits):
            most = network.physics.most_from(flow, points, part, width_mw - down_mw, down_mw).max(axis=0)
            if box.deviations:
                pairs = points.repeat(len(part)), np.tile(part, len(points))
                left = network.swing(box.deviations).left_beyond(network, box, intervals, share, pairs, flow)
                most += left.reshape(most.shape)
            cells = self._row[intervals, None], part
            np.fmin.at(self._most, cells, most)
            np.fmax.at(self._seen, cells, flow.excess[:, part])

    @property
    def _trusted(self) -> np.ndarray:
        return ~(self._seen > self._most + ROUNDING).any(axis=1)

    def _may_pass(self, raised: np.ndarray | None = None) -> np.ndarray:
        """Mark the waiting candidates that have not been ruled out."""
        interval = self._waiting.interval
        cells = self._row[interval], self._waiting.limit
        most = np.where(self._trusted[cells[0]], self._most[cells], np.inf)
        return np.asarray(most > self._bar[cells] + (0 if raised is None else raised[interval]))

    def _flow(self, p_mw: np.ndarray) -> Flow:
        return self.network.flow(self._among, self._part.at_active(p_mw))

    def _own_corners(self) -> list[Flow]:
        part = self._part
        return [self._flow(p_mw) for p_mw in ([part.high_mw] if part.is_point else [part.high_mw, part.low_mw])]

    def _screen(self) -> list[Screening]:
        part = self._part
        if part.is_point:
            excess = self._corners[0].excess
            return [Screening(excess, excess, np.ones((1, excess.shape[1]), bool))]
        idlest = cache(partial(self._flow, np.clip(0, part.low_mw, part.high_mw)))
        screenings = self.network.physics.screen(self._corners, idlest, part.high_mw - part.low_mw)
        if part.inverters is None:
            return screenings
        # Where inverters relieve the far end, another limit of the same group may be the tightest with them off.
        return [*screenings, screenings[0]._replace(likely=idlest().excess)]

    def _candidates(self, only: np.ndarray) -> Candidates:
        network, among = self.network, self._among
        near = near_from(network, among)
        labels = group_labels(network)
        parts = []
        for number, (most, likely, starts) in enumerate(self._screenings):
            if self.box.deviations:
                likely = likely + network.swing(self.box.deviations).at(among).likely(network.limits)
            chosen = (self._with_swings(most) > near) & starts.any(axis=0) & only & self.solved[among, None]
            row, limit = np.nonzero(chosen)
            likely = likely[chosen]
            allowance, idle = (each[among[row], limit] for each in (network.allowance, network.idle_excess))
            group = (number * len(among) + row) * (labels.max(initial=0) + 1) + labels[limit]
            used = 1 + (likely - allowance) / np.maximum(allowance - idle, ACCURACY)
            found = Candidates(np.full(len(row), number), among[row], limit, group, used)
            parts.append(found[np.lexsort((allowance - likely, group))])
        return Candidates.joined(parts)

    def _with_swings(self, excess: np.ndarray, limits: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Add what deviations and inverters may to an excess of the screened intervals, with these limits last."""
        network, box = self.network, self.box
        for swing in (box.deviations and network.swing(box.deviations), box.inverters and network.inverter_swing):
            if swing:
                excess = swing.at(self._among).added_to(network.limits, excess, limits)
        return excess

    def _by_kind(self, limits: np.ndarray) -> list[np.ndarray]:
        is_rating = self.network.limits.is_rating[limits]
        return [part for part in (limits[is_rating], limits[~is_rating]) if len(part)]

    def _most_from_corners(self, limits: np.ndarray) -> np.ndarray:
        """Return starts by screened intervals by limits."""
        physics = self.network.physics
        width_mw = self._part.high_mw - self._part.low_mw
        points = np.arange(len(width_mw))
        high, low = self._corners

        def block(part: slice) -> tuple[np.ndarray, ...]:
            falling = physics.most_from(high, points, limits[part], 0 * width_mw, width_mw)
            return (np.minimum(falling, physics.most_from(low, points, limits[part], width_mw, 0 * width_mw)).T,)

        most = in_blocks(physics, len(limits), block, len(points) + width_mw.shape[1])[0].T
        return np.where(most == -np.inf, most, self._with_swings(most, limits))

    def _keys(self, pairs: np.ndarray, screening: Screening) -> np.ndarray:
        """Give each pair of an interval and a limit all of its starts."""
        network, box = self.network, self.box
        directions = np.arange(len(DIRECTIONS) if box.varies_beyond_active else 0)
        interval, limit = pairs.T
        is_tried = np.zeros((len(directions), len(pairs)), bool)
        if box.inverters:
            # The physics has starts all round for a flow that active power turns by itself.
            is_tried |= np.outer(directions % DIRECTIONS_PER_START == 0, ~network.physics.turning(limit))
        if box.deviations:
            is_tried |= ~(network.swing(box.deviations).loading[interval, limit] < TURNING_SWING)
        turned = is_tried & network.limits.is_rating[limit]
        start, row = np.nonzero(np.vstack([turned, screening.starts[:, limit]]))
        return np.column_stack([start - len(turned), pairs[row]])

    def _likeliest(self, keys: np.ndarray) -> np.ndarray:
        """Return the likeliest start of each limit, and keep for later the others that are not ruled out."""
        start, interval, limit = keys.T
        row = self._row[interval]
        most = np.full(len(keys), np.inf)
        if (rated := self.network.limits.is_rating[limit] & (start >= 0)).any():
            limits, column = np.unique(limit[rated], return_inverse=True)
            most[rated] = self._most_from_corners(limits)[start[rated], row[rated], column]
        order = np.lexsort((start, -most, start < 0, limit, interval))
        is_first = np.zeros(len(keys), bool)
        is_first[order] = np.diff(keys[order, 1:], axis=0, prepend=-1).any(axis=1)
        is_wanted = (most > self._bar[row, limit]) | ~self._trusted[row]
        self._further = np.vstack([self._further, keys[~is_first & is_wanted]])
        return keys[is_first]
