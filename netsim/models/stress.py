"""Finding, for each limit that may bind, the worst point of a box.

The two extreme corners are not enough. A current is worst when its own sites export and the others import, and
behind a reactance export can lower the voltage, so the highest voltage may even lie inside the box.

1. `Screen` chooses the limits to search, and their starts.
2. Climb from each. A search is named by its *key*: the start, the interval and the limit.
3. Try all limits at the points found, and climb too for any that is broken there. With deviations, the limits of a
   group have worst points of their own, so also climb for any that other deviations could break there.
4. With inverters, try swaps at the points of the tightest limits, and climb on from any that pays.

`find_stress` gives every limit that is near, as a convex problem needs them. `find_worst` only asks how far the box
goes past its limits, so it searches the likeliest first, and each point that it finds spares it further searches.
Both give one row for a crowd of limits, and search none of those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from netsim.models.blocks import in_blocks
from netsim.models.box import Box
from netsim.models.climb import Climb, solve_distinct
from netsim.models.crowds import Crowds, crowds_of, without
from netsim.models.network import ACCURACY, Network
from netsim.models.screen import DIRECTIONS, Screen, group_labels, near_from, nearness
from netsim.models.swaps import after_swaps
from netsim.physics import Kind
from netsim.rows import Rows, distinct

# Each batch of searches has this many times the limits of the one before.
BATCH_GROWTH = 4
# Swaps are tried for this many limits of an interval, within this share of what counts as near.
MOST_SWAPPED = 10
SWAPPED_WITHIN = 0.2
MOST_SWAP_ROUNDS = 4
# As a share of what counts as near: what inverters may add to a limit beyond the worst point of another in its group.
LEFT_TO_INVERTERS = 0.5
# As a share of what counts as near.
TIGHT = 0.02
NOTHING_WATCHED = np.zeros((0, 3), int)
# The start in the key of a crowd's row.
CROWD = -100


@dataclass(frozen=True, eq=False)
class Stress(Rows):
    """A row for each limit in an interval, at its worst point as found from one start.

    `share` places the point in the box, and `sensitivities` are those of the excess to each site's power there.
    `per_output` are those to its plant's output, and `per_high` and `per_low` to the two ends of its range.
    `power_direction` is the direction of the limit's power over its rating. `bend` and `promise` are those of `Climb`.
    """

    start: np.ndarray
    interval: np.ndarray
    limit: np.ndarray
    share: np.ndarray
    excess: np.ndarray
    sensitivities: np.ndarray
    per_output: np.ndarray
    per_high: np.ndarray
    per_low: np.ndarray
    power_direction: np.ndarray
    bend: np.ndarray
    promise: np.ndarray

    @property
    def keys(self) -> np.ndarray:
        return np.column_stack([self.start, self.interval, self.limit])

    @property
    def site_share(self) -> np.ndarray:
        """The part of `share` that places each site's active power, or with an inverter the weight on its high end."""
        return self.share[:, : self.sensitivities.shape[1]]

    def by_sites(self, box: Box) -> np.ndarray:
        """Return rows by sites: what each adds to the excess, by the sensitivities, within its range in this box."""
        return self.per_high * box.high_mw[self.interval] + self.per_low * box.low_mw[self.interval]

    def overshoot(self, network: Network) -> np.ndarray:
        return self.excess - network.allowance[self.interval, self.limit]

    def worst_overshoot(self, network: Network) -> np.ndarray:
        """Return the largest overshoot in each interval, which is zero if it is within its limits."""
        worst = np.zeros(len(network.timeline))
        np.maximum.at(worst, self.interval, np.nan_to_num(self.overshoot(network), nan=np.inf))
        return worst

    def tightest(self, network: Network, watched: np.ndarray) -> "Stress":
        """Keep each limit in its worst interval, and the `watched` keys."""
        order = np.argsort(-self.overshoot(network), kind="stable")
        kept = _find(self.keys, watched) >= 0
        kept[order[distinct(np.column_stack([self.start, self.limit])[order])[0]]] = True
        return self[kept]

    def is_tight(self, network: Network) -> np.ndarray:
        return np.asarray(self.overshoot(network) > -TIGHT * nearness(network)[self.limit])

    def with_earlier(self, earlier: "Stress | None", network: Network, box: Box) -> "Stress":
        """Add the points that were worst in another box, as they are in this one.

        Inverters give a limit many worst points. Held at one at a time, an answer would swing between them.
        """
        if earlier is None or not len(earlier):
            return self
        both = Stress.joined([self, earlier])
        first = distinct(np.column_stack([both.interval, both.limit, both.share.round(1) + 0.0]))[0]
        if not len(further := np.sort(first[first >= len(self)])):
            return self
        again = both[further].moved_to(network, box)
        return Stress.joined([self, again[np.isfinite(again.excess)]])

    def moved_to(self, network: Network, box: Box) -> "Stress":
        """Read the same limits at the same shares of another box."""
        flow = network.flow_at(box, self.interval, self.share)
        pairs = (np.arange(len(self)), self.limit)
        found = flow.sensitivities(*pairs)
        per_output = self.per_output if found.plants is None else found.plants.output_mw
        per_high, per_low = network.widened(box).end_slopes(self.interval, self.share, found.sites.real, per_output)
        slopes = {"sensitivities": found.sites, "per_output": per_output, "per_high": per_high, "per_low": per_low}
        return replace(self, excess=flow.excess_of(*pairs), **slopes)


def find_stress(
    network: Network,
    box: Box,
    watched: np.ndarray = NOTHING_WATCHED,
    before: Stress | None = None,
    every_broken: bool = False,
) -> Stress:
    """Return the limits near or past their bound, and the `watched` keys, but for intervals with an unsolved corner.

    A voltage has one peak, so the search for it goes on from where it ended `before`, in a box that was much the same.
    With `every_broken`, the worst point of each broken limit is among those found, and not only the tightest's.
    Without it, inverters leave those that are well past their bound only roughly found.
    """
    if crowds := crowds_of(network):
        rows = _of_crowds(network, crowds, box, network.intervals)
        rest = crowds.rest
        if every_broken:
            rows = rows[rows.overshoot(network) <= ACCURACY]
            rest = without(network, crowds.kept & np.isin(network.intervals, rows.interval)[:, None])
        return Stress.joined([_near_limits(rest, box, watched[watched[:, 0] != CROWD], before, every_broken), rows])
    return _near_limits(network, box, watched, before, every_broken)


def _near_limits(network: Network, box: Box, watched: np.ndarray, before: Stress | None, every_broken: bool) -> Stress:
    screen = Screen(network, box)
    box = screen.box
    # At a single point all starts are the same.
    watched = watched * [not box.is_point, 1, 1]
    keys = np.unique(np.vstack([watched, screen.next_keys()]), axis=0)
    found = _climb(network, box, keys[screen.solved[keys[:, 1]]], before, exact=every_broken)
    is_open = every_broken | (found.worst_overshoot(network) <= ACCURACY)
    found = _and_from(screen, screen.further_keys(found.keys, found.excess, is_open), found, before, every_broken)
    missed = _missed(screen, found[found.worst_overshoot(network)[found.interval] <= ACCURACY])
    found = _completed(screen, found, missed, every_broken)
    near = found.excess > (near_from(network) - nearness(network))[found.interval, found.limit]
    return _without_twins(found[near | np.isnan(found.excess) | (_find(found.keys, watched) >= 0)])


def find_worst(
    network: Network,
    box: Box,
    among: np.ndarray | None = None,
    known: Stress | None = None,
    beyond: Callable[[np.ndarray], np.ndarray] = lambda worst: worst,
    within: float = 0.0,
    only: np.ndarray | None = None,
) -> tuple[np.ndarray, Stress]:
    """Return each interval's largest overshoot, which is infinite where a corner has no flow, and the rows searched.

    Those are the limits that may come `within` so much of their allowance, in the intervals `among`. `beyond` says for
    the largest overshoot so far how much more a limit must be able to reach, to be worth a search. `known` are rows
    that have been climbed in this box already. `only` marks the limits of interest.
    """
    if only is None and (crowds := crowds_of(network)):
        among = network.intervals if among is None else among
        rows = _of_crowds(network, crowds, box, among)
        overshoot = rows.worst_overshoot(network)
        if not len(among := among[np.isfinite(beyond(overshoot))[among]]):
            return overshoot, rows
        known = known and known[(known.start != CROWD) & np.isin(known.interval, among)]
        of_rest, found = find_worst(crowds.rest, box, among, known, beyond, within)
        return np.maximum(overshoot, of_rest), Stress.joined([found, rows])
    screen = Screen(network, box, among, within, only)
    box = screen.box
    found = _climb(network, box, NOTHING_WATCHED, None) if known is None else known
    missed = found[:0]
    tried = 0

    def raised() -> np.ndarray:
        return beyond(found.worst_overshoot(network))

    for batch in count():
        if network.physics.has_estimates:
            fresh = found[tried:]
            missed = Stress.joined([missed, _missed(screen, fresh[np.isfinite(raised())[fresh.interval]], only, True)])
            tried = len(found)
        most = BATCH_GROWTH**batch if network.physics.has_estimates or not batch else np.inf
        keys = screen.next_keys(most, raised())
        if not len(keys) and not len(keys := screen.further_keys(found.keys, found.excess, np.isfinite(raised()))):
            break
        found = Stress.joined([found, _climb(network, box, keys, known, exact=False)])
    is_open = np.isfinite(raised())
    missed = Stress.joined([missed, _missed(screen, found[tried:][is_open[found.interval[tried:]]], only)])
    missed = missed[_find(missed.keys[:, 1:], found.keys[found.overshoot(network) > ACCURACY, 1:]) < 0]
    found = _without_twins(_completed(screen, found, missed[is_open[missed.interval]], False))
    return np.where(screen.solved, found.worst_overshoot(network), np.inf), found


def climb_on(network: Network, box: Box, rows: Stress) -> Stress:
    """Follow limits from their worst points in another box to those in this one."""
    own = rows[rows.start != CROWD]
    found = _climb(network, network.widened(box), own.keys, None, own.share.copy(), False, own.bend.copy())
    if crowds := crowds_of(network):
        return Stress.joined([found, _of_crowds(network, crowds, box, rows.interval[rows.start == CROWD])])
    return found


def _of_crowds(network: Network, crowds: Crowds, box: Box, among: np.ndarray) -> Stress:
    """Return the rows of the crowds in these intervals. They have no worst point, so they stand in the middle."""
    chosen = np.isin(crowds.interval, among)
    interval, limit, per_mw = crowds.interval[chosen], crowds.limit[chosen], crowds.per_mw[chosen]
    # A solver leaves an end a rounding past zero.
    high_mw, low_mw = box.high_mw[interval], box.low_mw[interval]
    per_high, per_low = per_mw * (per_mw * high_mw > -ACCURACY), -per_mw * (per_mw * low_mw < ACCURACY)
    share = np.full((len(limit), network.widened(box).width.shape[1]), 0.5)
    way = np.where(network.limits.kind[limit] == Kind.OVERVOLTAGE, 1, -1 + 0j)
    return Stress(
        start=np.full(len(limit), CROWD),
        interval=interval,
        limit=limit,
        share=share,
        excess=network.idle_excess[interval, limit] + (per_high * high_mw + per_low * low_mw).sum(axis=1),
        sensitivities=way[:, None] * per_mw,
        per_output=0 * per_mw,
        per_high=per_high,
        per_low=per_low,
        power_direction=0 * way,
        bend=0 * share,
        promise=np.zeros(len(limit)),
    )


def _and_from(screen: Screen, keys: np.ndarray, found: Stress, before: Stress | None, exact: bool) -> Stress:
    """Add the climbs from those of these keys that are new."""
    if not len(keys := keys[_find(keys, found.keys) < 0]):
        return found
    return Stress.joined([found, _climb(screen.network, screen.box, keys, before, exact=exact)])


def _completed(screen: Screen, found: Stress, missed: Stress, exact: bool) -> Stress:
    """Climb for the limits that were missed and for rivals, and then try swaps."""
    network, box = screen.network, screen.box
    if box.varies_beyond_active and not box.is_point:
        missed = Stress.joined([missed, _rivals(network, box, found, exact)])
    if len(missed):
        # They climb from their own starts too, since those are where a later search will look for them.
        found = _and_from(screen, screen.from_all_starts(missed.keys), found, None, exact)
        found = Stress.joined([found, _climb(network, box, missed.keys, None, missed.share, exact)])
    return _swapped(network, box, found, exact) if box.inverters and not box.is_point else found


def excess_within(network: Network, box: Box) -> np.ndarray:
    """Return intervals by limits: the largest excess in the box, exact for each limit that is past its allowance."""
    corners = network.corner_flows(box)
    excess = np.max([flow.excess for flow in corners], axis=0)
    if len(corners) > 1 and len(worst := find_stress(network, box, every_broken=True)):
        points = worst[distinct(np.column_stack([worst.interval, worst.share]))[0]]
        np.fmax.at(excess, points.interval, network.flow_at(box, points.interval, points.share).excess)
    return np.nan_to_num(excess, nan=-np.inf)


def _first_shares(network: Network, box: Box, keys: np.ndarray) -> np.ndarray:
    """A start of the physics has the deviations in the middle. Any other pushes the flow furthest in its direction."""
    start, interval, limit = keys.T
    share = np.full((len(keys), box.width.shape[1]), 0.5)
    if box.inverters:
        weights = np.zeros(box.weights(share).shape)
        weights[..., 1] = 0.5
        share = box.with_weights(share, weights)
    turned = np.flatnonzero(start < 0)
    share[start >= 0, : len(network.sites)] = network.physics.start(start[start >= 0], limit[start >= 0])

    def furthest(part: slice) -> tuple[np.ndarray, ...]:
        at = turned[part]
        flow, points = solve_distinct(network, box, interval[at], share[at])
        return (box.furthest(box.gradient(flow.sensitivities(points, limit[at], DIRECTIONS[start[at]]), interval[at])),)

    if len(turned):
        share[turned] = in_blocks(network.physics, len(turned), furthest)[0]
    return share


def _climb(
    network: Network,
    box: Box,
    keys: np.ndarray,
    before: Stress | None,
    share: np.ndarray | None = None,
    exact: bool = True,
    bend: np.ndarray | None = None,
) -> Stress:
    """Climb from each key's own start, unless a `share` is given.

    Voltages that pull each site the same way have much the same peak. So the tightest of them leads, and the others set
    out from where it ends. Most stay there, and then share its power flow.
    """
    _, interval, limit = keys.T
    share = _first_shares(network, box, keys) if share is None else share
    bend = np.zeros(share.shape) if bend is None else bend
    promise = np.zeros(len(keys))

    def climbed(rows: np.ndarray, staying: np.ndarray | bool = False) -> Stress:
        def block(part: slice) -> tuple[np.ndarray, ...]:
            at = rows[part]
            climb = Climb(network, box, interval[at], limit[at], share[at], bend[at], promise[at])
            return climb.run(np.broadcast_to(staying, len(keys))[at], exact)

        return Stress(*keys[rows].T, *in_blocks(network.physics, len(rows), block))

    def resume(rows: np.ndarray, last: Stress) -> None:
        share[rows] = last.share
        bend[rows] = last.bend
        promise[rows] = last.promise

    peaks = (network.limits.kind[limit] == Kind.OVERVOLTAGE) & ~bend.any(axis=1)
    if before is not None:
        # A key has two rows if another limit's point was higher than its own climb had found.
        highest = np.argsort(-before.excess, kind="stable")
        known = peaks & ((earlier := _find(keys, before.keys[highest])) >= 0)
        resume(known, before[highest[earlier[known]]])
        peaks &= ~known
    # Deviations can pull two voltages apart that the sites pull alike.
    peaks &= box.deviations is None
    first = climbed(np.arange(len(keys)), staying=peaks)
    if not (unfinished := peaks & (first.promise > 0)).any():
        return first
    rows = np.flatnonzero(unfinished)[np.argsort(-first.overshoot(network)[unfinished], kind="stable")]
    leaders, leader = distinct(np.column_stack([interval[rows], first.sensitivities[rows].real > 0]))
    led = climbed(rows[leaders])
    follows = leaders[leader] != np.arange(len(rows))
    resume(rows[follows], led[leader[follows]])
    order = np.r_[np.flatnonzero(~unfinished), rows[leaders], rows[follows]]
    return Stress.joined([first[~unfinished], led, climbed(rows[follows])])[order.argsort()]


def _swapped(network: Network, box: Box, found: Stress, exact: bool) -> Stress:
    """Swaps gain little, so they are tried only for limits that are nearly broken, or as broken as any."""
    overshoot = found.overshoot(network)
    overshoot[np.setdiff1d(np.arange(len(found)), _distinct_points(found))] = -np.inf
    within = SWAPPED_WITHIN * nearness(network)[found.limit]
    hidden = within * np.where(network.limits.on_voltage[found.limit], network.most_damping, 1)
    rows = np.flatnonzero(overshoot > found.worst_overshoot(network)[found.interval] - hidden)
    rows = rows if exact else rows[overshoot[rows] < within[rows]]
    rows = rows[np.lexsort((-(overshoot / hidden)[rows], found.interval[rows]))]
    rank = np.arange(len(rows)) - np.searchsorted(found.interval[rows], found.interval[rows])
    rows = rows[rank < MOST_SWAPPED]
    for _ in range(MOST_SWAP_ROUNDS):
        if not len(rows):
            break
        tried = found[rows]

        def block(part: slice, tried: Stress = tried) -> tuple[np.ndarray, ...]:
            return (after_swaps(network, box, tried.interval[part], tried.limit[part], tried.share[part]),)

        share = in_blocks(network.physics, len(rows), block)[0]
        if not (moved := (share != tried.share).any(axis=1)).any():
            break
        kept = np.setdiff1d(np.arange(len(found)), rows[moved])
        found = Stress.joined([found[kept], _climb(network, box, tried.keys[moved], None, share[moved])])
        rows = np.arange(len(kept), len(found))
    return found


def _missed(screen: Screen, found: Stress, only: np.ndarray | None = None, learning: bool = False) -> Stress:
    """Find the limits that were passed over, and that the worst points of these rows break."""
    network, box = screen.network, screen.box
    if not len(found) or box.is_point:
        return found[:0]
    points = found[distinct(np.column_stack([found.interval, found.share]))[0]]
    most = network.allowance + ACCURACY if only is None else np.where(only, network.allowance + ACCURACY, np.inf)

    def broken(rows: slice) -> tuple[np.ndarray, ...]:
        flow = network.flow_at(box, points.interval[rows], points.share[rows])
        if learning:
            screen.learn(flow, points.interval[rows], points.share[rows])
        overshoot = flow.excess - most[points.interval[rows]]
        row, limit = np.nonzero(overshoot > 0)
        return rows.start + row, limit, overshoot[row, limit]

    row, limit, overshoot = in_blocks(network.physics, len(points), broken)
    group = np.column_stack([points.keys[row, :2], group_labels(network)[limit]])
    order = np.lexsort((-overshoot, *group.T))
    worst = order[np.diff(group[order], axis=0, prepend=-2).any(axis=1)]
    return replace(points[row[worst]], limit=limit[worst])


def _rivals(network: Network, box: Box, found: Stress, every_broken: bool) -> Stress:
    """Find the limits that were passed over, and that may break with the sites at the worst point of their group."""
    limits = network.limits
    swing = box.deviations and network.swing(box.deviations)
    group = group_labels(network)
    overshoot = found.overshoot(network)
    is_open = every_broken | ~np.isin(found.interval, found.interval[overshoot > ACCURACY])
    leaders = found[is_open & limits.of_feeder[found.limit] & np.isfinite(overshoot)]
    if not len(leaders):
        return leaders
    leaders = leaders[distinct(np.column_stack([leaders.interval, group[leaders.limit], leaders.share]))[0]]
    passed_over = np.tile(limits.of_feeder, (len(network.timeline), 1))
    passed_over[found.interval, found.limit] = False

    def breaking(rows: slice) -> tuple[np.ndarray, ...]:
        at = leaders[rows]
        row, limit = np.nonzero((group[at.limit, None] == group) & passed_over[at.interval])
        flow, points = solve_distinct(network, box, at.interval, at.share)
        first = np.unique(points, return_index=True)[1]
        pairs = (points[row], limit)
        excess = flow.excess_of(*pairs)
        if swing:
            excess += swing.left_beyond(network, box, at.interval[first], at.share[first], pairs, flow)
        if box.inverters:
            excess += LEFT_TO_INVERTERS * nearness(network)[limit]
        may_break = excess > network.allowance[at.interval[row], limit] + ACCURACY
        return rows.start + row[may_break], limit[may_break], excess[may_break]

    row, limit, excess = in_blocks(network.physics, len(leaders), breaking)
    order = np.argsort(-excess, kind="stable")
    # Inverters alone move the limits of a group so nearly alike that its tightest rival will do.
    alike = limit if swing else group[limit]
    order = order[distinct(np.column_stack([leaders.interval[row], alike])[order])[0]] if len(row) else order
    return replace(leaders[row[order]], limit=limit[order])


def _without_twins(found: Stress) -> Stress:
    """Several starts often lead to the same point."""
    return found[_distinct_points(found)]


def _distinct_points(found: Stress) -> np.ndarray:
    order = np.argsort(-found.start, kind="stable")
    first, _ = distinct(np.column_stack([found.interval, found.limit, found.share])[order])
    return np.sort(order[first])


def _find(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the position of each key among others, or -1."""
    first, which = distinct(np.vstack([among, keys]))
    found = first[which[len(among) :]]
    return np.where(found < len(among), found, -1)
