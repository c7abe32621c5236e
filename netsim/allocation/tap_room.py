"""How far a market lets the controlled taps move.

Any range is safe, since its guards keep the taps inside it. A narrow one holds the sites back through those guards, and
a wide one through the voltages at its ends, so it is widened step by step, and each interval keeps its roomiest.
A range is given by the `least` and the `most` lift of each tap, intervals by controllers.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from netsim.allocation.connections import Connections
from netsim.allocation.levels import granting, largest_level
from netsim.allocation.margins import deviating_excess
from netsim.models import Box, Network
from netsim.models.margins import MARGIN_GROWTH
from netsim.models.network import ACCURACY
from netsim.models.stress import Stress, find_worst
from netsim.models.tap_ranges import TapRanges, padded
from netsim.tap_changers import TapControl
from netsim.tap_changers.control import MOST_STEPS
from netsim.timeline import Timeline
from netsim.uncertainty import LOAD

MOST_WIDENINGS = 6
# A wider range is handed on through up to so many intervals at a time.
MOST_KEEPING = 3
# A step of a tap may move its voltage by less than its nominal size.
STEP_ROOM = 1.2
# Levels only rank the ranges, so they are found to this share.
ROUGHLY = 0.01
# An interval that has lost this share of its room by widening is widened no further.
CLEARLY_LESS = 0.05
# As a share of the sites' sizes. It keeps an interval with no room from deciding all by itself.
LEAST_LEVEL = 0.01
# The margins for an error are a little more than its own effect.
ERROR_ROOM = 1.1 * MARGIN_GROWTH
# Moving the taps makes room, so a plant of no fixed size is taken as this many times what fits at the feeder's own.
AMPLE = 3
# Boxes by import and export, as factors on the sites' sizes.
EACH_WAY_ALONE = np.eye(2)[:, :, None]
BOTH_WAYS = np.ones((1, 2, 1))

Lifts = tuple[np.ndarray, np.ndarray]


class OwnExcess:
    """The excess with the sites idle, at the worst of any deviations, for one set of tap ranges after another.

    A step of widening mostly changes a few intervals, so only those are solved again.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._taps: np.ndarray | float = np.nan
        self._excess = np.zeros((len(network.timeline), len(network.limits)))

    def at(self, ranges: TapRanges) -> np.ndarray:
        network = self.network.changed(tap_ranges=ranges)
        if network.deviations is not None:
            return deviating_excess(network)
        taps = np.hstack([ranges.low, ranges.high, ranges.ceiling_at, ranges.floor_at])
        if (changed := (taps != self._taps).any(axis=1)).any():
            self._excess[changed] = network.during(Timeline(network.timeline.times[changed])).own_excess
        self._taps = taps
        return self._excess.copy()


def with_tap_room(network: Network, connections: Connections, for_rule: bool = False) -> Network:
    """A market's envelopes mostly reach one way, so ranges are ranked by the room in each direction alone.

    Where the directions compete, a rule first grants what every site can have both ways at once. Other ranges may
    leave more of that, and are then taken `for_rule`.
    """
    if network.ranges is None:
        return network
    exact = network.changed(model="ac", uncertainty=None)
    planned = network.idle.planned.taps
    own = OwnExcess(exact)
    narrowest = _guarded(own, *padded(network.idle.control, *_own_lifts(network, planned)))
    sizes_mw = _sizes(network, connections)
    ranges, _, meets_a_guard = _roomiest(own, narrowest, EACH_WAY_ALONE * sizes_mw)
    if meets_a_guard and for_rule and network.physics.directions_compete and connections.first == "import":
        others, levels, _ = _roomiest(own, narrowest, both_mw := BOTH_WAYS * sizes_mw)
        if (_worth(levels) - _worth(_levels(_at(exact, ranges), both_mw, levels))).mean() > CLEARLY_LESS:
            ranges = others
    return network.changed(tap_ranges=ranges)


def _roomiest(own: OwnExcess, narrowest: Lifts, sizes_mw: np.ndarray) -> tuple[TapRanges, np.ndarray, bool]:
    """Return the ranges with most room for these boxes, their levels, and whether the narrowest held a box back.

    `sizes_mw` is boxes by import and export by sites.
    """
    exact = own.network
    control = exact.idle.control
    planned = exact.idle.planned.taps
    lifts = narrowest
    meets_a_guard = False
    tried: list[tuple[Lifts, np.ndarray]] = []
    levels = free = np.ones((len(sizes_mw), len(exact.timeline)))
    for widenings_left in reversed(range(MOST_WIDENINGS + 1)):
        guarded = _at(exact, ranges := TapRanges.of(control, planned, *lifts))
        levels = _levels(guarded, sizes_mw, free)
        tried.append((lifts, levels))
        if not widenings_left or (levels == 1).all() or not len(_passed_guards(guarded, sizes_mw, _above(levels))):
            break
        meets_a_guard = True
        free = _levels(_at(exact, _unguarded(ranges)), sizes_mw, free)
        # A whole step leaves less than `free`, so it is taken only for the guards that are met well before that.
        wanted = np.where((free == 1) | control.continuous.any(), free, (levels + free) / 2)
        is_past_best = _worth(levels) < np.max([_worth(each) for _, each in tried], axis=0) - CLEARLY_LESS
        wanted[:, is_past_best] = 0
        wider = _widened(guarded, lifts, sizes_mw, wanted)
        if not np.allclose(wider, lifts, atol=0.01):
            wider = _harmless(own, lifts, _keeping(exact, wider, sizes_mw, levels))
        if np.allclose(wider, lifts, atol=0.01):
            break
        lifts = wider
    rounds = np.argmax([_worth(levels) for _, levels in tried], axis=0)
    if np.ptp(rounds):
        (least, most), levels = (
            np.array(each)[rounds, :, exact.intervals].swapaxes(0, 1) for each in zip(*tried, strict=True)
        )
        lifts = _harmless(own, narrowest, _keeping(exact, (least, most), sizes_mw, levels))
        if not any(np.array_equal(lifts, each) for each, _ in tried):
            tried.append((lifts, _levels(_at(exact, TapRanges.of(control, planned, *lifts)), sizes_mw, levels)))
    roomiest, levels = max(tried, key=lambda each: _worth(each[1]).sum())
    return TapRanges.of(control, planned, *roomiest), levels, meets_a_guard


def with_tap_room_at_any_size(network: Network, connections: Connections, axes: np.ndarray) -> Network:
    """Make room as if the plants of these sites were as large as the feeder can take at some position of the taps."""
    if network.ranges is None:
        return network
    exports = connections.exports
    exact = _at(network.changed(model="ac"), _unguarded(network.ranges))
    chosen = np.isin(np.arange(len(exports.size_mw)), axes)

    def box(level: np.ndarray) -> Box:
        return Box.of_limits(np.zeros(network.shape), np.outer(level, chosen))

    fits_mw = largest_level(exact, box, connections.typical_mw, exports.most_mw(network)[axes].min()).max()
    size_mw = np.where(chosen, AMPLE * fits_mw, exports.size_mw)
    return with_tap_room(network, replace(connections, exports=replace(exports, size_mw=size_mw)))


def _own_lifts(network: Network, planned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the range that the feeder takes with the sites idle, with any error or deviation that must be covered."""
    control = network.idle.control
    own = control.lift * network.conditions.taps[:, : len(control)]
    idle = own, own
    reactive_mva = network.inherited_mva.real + 1j * network.fixed_mvar
    if not np.allclose(reactive_mva, network.inherited_mva):
        least, most = _reach(network, planned, reactive_mva[:, None], np.ones(1))
        idle = np.minimum(least, idle[0]), np.maximum(most, idle[1])
    if network.uncertainty is None and network.deviations is None:
        return idle
    errors = np.zeros(0) if network.uncertainty is None else network.uncertainty.band[:, LOAD]
    factors = 1 + ERROR_ROOM * np.r_[0, errors]
    least, most = _reach(network, planned, network.inherited_mva[:, None] * factors[:, None], factors)
    return np.minimum(least, idle[0]), np.maximum(most, idle[1])


def _reach(
    network: Network, planned: np.ndarray, probes_mva: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the range that the taps take at some probes, each with the deviations that drive the taps furthest.

    `probes_mva` is intervals by probes by sites, and each probe has a factor on the feeder's own load.
    """
    deviations = network.deviations
    corners = _driving_deviations(network)
    shape = (*probes_mva.shape[:2], corners.shape[1])

    def voltages(points: np.ndarray, taps: np.ndarray) -> np.ndarray:
        interval, probe, corner = np.unravel_index(points, shape)
        site_mva = probes_mva[interval, probe]
        given = site_mva if deviations is None else deviations.added_to(site_mva, corners[interval, corner])
        return network.idle.controlled_voltages(network.conditions[interval].scaled(factors[probe]).tapped(taps), given)

    return network.idle.control.reach(voltages, planned, shape[1] * shape[2])[:2]


def _driving_deviations(network: Network) -> np.ndarray:
    """Return intervals by corners by deviations: for each guard, the values that push it furthest."""
    if (deviations := network.deviations) is None:
        return np.zeros((len(network.timeline), 1, 0))
    guards = np.flatnonzero(network.limits.is_guard)
    flow = network.flow(network.intervals, deviations.added_to(network.inherited_mva, deviations.least), "ac").nominal
    found = flow.sensitivities(network.intervals.repeat(len(guards)), np.tile(guards, len(network.timeline)))
    idle = replace(Box.of_point(network.inherited_mva), deviations=deviations)
    rising = idle.gradient(found)[:, len(network.sites) :] > 0
    rising = rising.reshape(len(network.timeline), len(guards), -1)
    return np.where(rising, deviations.high[:, None], deviations.low[:, None])


def _guarded(own: OwnExcess, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widen the ranges until no stepping tap can leave its own with the sites idle, wherever the others stand."""
    network = own.network
    limits = network.limits
    control = network.idle.control
    guards = np.flatnonzero(limits.is_guard)
    guards = guards[~control.continuous[limits.controller[guards]]]
    for _ in range(MOST_STEPS):
        ranges = TapRanges.of(control, network.idle.planned.taps, least, most)
        interval, guard = np.nonzero((own.at(ranges) > network.changed(tap_ranges=ranges).bounds)[:, guards])
        if not len(guard):
            break
        steps = np.zeros((2, *least.shape))
        steps[(limits.sign[guards[guard]] < 0) * 1, interval, limits.controller[guards[guard]]] = 1
        least, most = _moved_out(control, (least, most), steps)
    return least, most


def _unguarded(ranges: TapRanges) -> TapRanges:
    return replace(ranges, ceiling_pu=np.nan * ranges.ceiling_pu, floor_pu=np.nan * ranges.floor_pu)


def _at(network: Network, ranges: TapRanges) -> Network:
    return granting(network.changed(tap_ranges=ranges))


def _sizes(network: Network, connections: Connections) -> np.ndarray:
    """Return import and export by sites: the limits at level 1.

    Where the two compete, a rule gives each site some of both, whatever it has installed, and both move the taps.
    """
    sizes_mw = np.array([connections.imports.size_mw, connections.exports.size_mw])
    if not network.physics.directions_compete:
        return sizes_mw
    return np.minimum(sizes_mw.max(axis=0), [connections.imports.cap_mw, connections.exports.cap_mw])


def _box(size_mw: np.ndarray, level: np.ndarray) -> Box:
    return Box.of_limits(*(np.outer(level, each) for each in size_mw))


def _levels(network: Network, sizes_mw: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """Return the share of each of the boxes that each interval has room for."""
    levels = np.ones(guesses.shape)
    for box in np.flatnonzero(sizes_mw.any(axis=(1, 2))).tolist():
        guess = max(guesses[box].max(), LEAST_LEVEL)
        levels[box] = largest_level(network, partial(_box, sizes_mw[box]), guess, 1.0, ROUGHLY, guesses[box])
    return levels


def _worth(levels: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(levels + LEAST_LEVEL).sum(axis=0))


def _widened(network: Network, lifts: Lifts, sizes_mw: np.ndarray, levels: np.ndarray) -> Lifts:
    """Widen by up to a step each range whose guard is passed at some point of the boxes at these levels.

    That need not be an extreme corner: a regulator of one phase is driven by its own sites against the others.
    """
    limits = network.limits
    control = network.idle.control
    worst = _passed_guards(network, sizes_mw, levels)
    controller = limits.controller[worst.limit]
    needed = (worst.overshoot(network) / control.step_pu[controller] * STEP_ROOM).clip(max=1)
    steps = np.zeros((2, *lifts[0].shape))
    places = (limits.sign[worst.limit] < 0) * 1, worst.interval, controller
    np.maximum.at(steps, places, np.where(control.continuous[controller], needed, 1))
    return _moved_out(control, lifts, steps)


def _passed_guards(network: Network, sizes_mw: np.ndarray, levels: np.ndarray) -> Stress:
    guards = network.limits.is_guard
    boxes = map(_box, sizes_mw, levels)
    worst = Stress.joined([find_worst(network, box, beyond=np.zeros_like, only=guards)[1] for box in boxes])
    return worst[guards[worst.limit] & (worst.overshoot(network) > ACCURACY)]


def _above(levels: np.ndarray) -> np.ndarray:
    """Return levels that are surely past the limit which ended the search for these."""
    return np.minimum((1 + 2 * ROUGHLY) * levels + ROUGHLY * LEAST_LEVEL, 1)


def _keeping(network: Network, lifts: Lifts, sizes_mw: np.ndarray, levels: np.ndarray) -> Lifts:
    """Widen the ranges so that their guards still allow these levels, though an interval before has got a wider one."""
    for _ in range(MOST_KEEPING):
        ranges = TapRanges.of(network.idle.control, network.idle.planned.taps, *lifts)
        before, lifts = lifts, _widened(_at(network, ranges), lifts, sizes_mw, levels)
        if np.allclose(lifts, before, atol=0.01):
            break
    return lifts


def _moved_out(control: TapControl, lifts: Lifts, steps: np.ndarray) -> Lifts:
    least, most = lifts
    bottom, top = control.ends
    return np.maximum(least - steps[0], np.minimum(least, bottom)), np.minimum(most + steps[1], np.maximum(most, top))


def _harmless(own: OwnExcess, known: Lifts, wider: Lifts) -> Lifts:
    """Take `wider`, guarded, but not where a tap could be left at a position that makes the feeder itself worse later.

    Nothing may bring a tap back soon, so ever more of the intervals before the harm are given up until it has gone.
    """
    network = own.network

    def excess_at(lifts: Lifts) -> np.ndarray:
        return own.at(TapRanges.of(network.idle.control, network.idle.planned.taps, *lifts))

    allowed = np.maximum(excess_at(known), 0) + ACCURACY
    count = len(network.timeline)
    given_up = np.zeros((2, count, 1), bool)
    for span in 2 ** np.arange(1, count.bit_length() + 2):
        least, most = _guarded(own, *np.where(given_up, known, wider))
        if not (harm := excess_at((least, most)) > allowed)[:, network.limits.of_feeder].any():
            return least, most
        # The side that does harm by itself is given up. Where neither does, both are.
        alone = np.array([excess_at(each) > allowed for each in ((least, known[1]), (known[0], most))])
        harmed = (alone | (harm & ~alone.any(axis=0)))[:, :, network.limits.of_feeder].any(axis=2)
        for side in (0, 1):
            given_up[side, :, 0] |= np.convolve(harmed[side], np.ones(span))[span - 1 :] > 0
    return known
