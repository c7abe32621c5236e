"""Keeping the sites from moving a continuous tap to where it makes one of the feeder's own violations worse.

Such a tap rests anywhere within its tolerance, which is far wider than the judge's, and stays where the sites have left
it. So before and during a violation, the guards are drawn in around the voltage that the controller sees with the sites
idle. A guard's *room* is how far the sites may move that voltage. Rooms are sides by intervals by controllers, with the
rise first and then the drop. The controllers' rule, run with these offsets, tells what a choice of rooms does.
"""

from dataclasses import replace

import numpy as np

from netsim.models import Network
from netsim.models.tap_ranges import CLEARANCE_PU, TapRanges

# Shares of the judge's tolerance: what a moved tap may add to a limit, and the room of a controller that acts anyway.
HARMLESS = 0.6
DRIFT = 0.4
# The room that stands for a guard with no bound, at the last tap.
AMPLE_PU = 0.02
SIDES = np.array([1, -1])[:, None, None]


def sparing_continuous_taps(network: Network, import_mw: np.ndarray | float = 0.0) -> Network:
    """Draw in as few guards as will do: first by intervals, back from each that is at risk, and then by sides.

    `import_mw` is what the sites will be granted whatever the guards say, and moves the taps too.
    """
    ranges = network.ranges
    if ranges is None or not (network.idle.control.continuous.any() and network.carries_on):
        return network
    if network.deviations is not None or network.uncertainty is not None:
        # These move the tap by themselves, so it has no one course to keep to.
        return network
    taps = _Following(network, import_mw)
    idle_pu = np.array([taps.voltages(network.intervals, at) for at in (ranges.ceiling_at, ranges.floor_at)])
    guard_pu = np.array([ranges.ceiling_pu, ranges.floor_pu])
    wide_pu = np.nan_to_num(SIDES * (guard_pu - idle_pu), nan=AMPLE_PU).clip(0, AMPLE_PU)
    at_risk = taps.harmed(wide_pu)
    if not at_risk.any():
        return network
    narrow_pu = np.minimum(taps.narrow_rooms(at_risk), wide_pu)

    def harms(drawn_in: np.ndarray) -> bool:
        return bool(taps.harmed(np.where(drawn_in, narrow_pu, wide_pu)).any())

    count = len(network.timeline)
    risky = np.r_[np.flatnonzero(at_risk.any(axis=1)), np.inf]
    until_risk = risky[np.searchsorted(risky, network.intervals)] - network.intervals
    for lead in (0, *2 ** np.arange(count.bit_length() + 1)):
        drawn_in = np.broadcast_to((until_risk <= lead)[:, None] & network.idle.control.continuous, wide_pu.shape)
        if not harms(drawn_in):
            break
    drawn_in = next((one for side in (1, -1) if not harms(one := drawn_in & (side == SIDES))), drawn_in)
    ceiling_pu, floor_pu = np.where(drawn_in, idle_pu + SIDES * narrow_pu, guard_pu)
    return network.changed(tap_ranges=replace(ranges, ceiling_pu=ceiling_pu, floor_pu=floor_pu))


class _Following:
    """Where the taps go when the sites are idle, and when they shift the controlled voltages."""

    def __init__(self, network: Network, import_mw: np.ndarray | float) -> None:
        self._network = network
        self._control = network.idle.control
        self._planned = network.idle.planned.taps
        self._before, self._after, _ = self._control.follow(self.voltages, self._planned)
        idle_pu, drawn_pu = (self.voltages(network.intervals, self._after, each) for each in (0.0, import_mw))
        self._granted_pu = np.maximum(SIDES * (drawn_pu - idle_pu), 0)
        self._harmless = np.maximum(self._excess(self._granted_pu), 0) + HARMLESS * network.tolerated

    def voltages(self, intervals: np.ndarray, taps: np.ndarray, import_mw: np.ndarray | float = 0.0) -> np.ndarray:
        network = self._network
        drawn_mw = np.where(np.asarray(import_mw) > 0, -np.asarray(import_mw), np.inf)
        idle_mva = np.minimum(network.inherited_mva.real, drawn_mw) + 1j * network.fixed_mvar
        return network.idle.controlled_voltages(network.conditions[intervals].tapped(taps), idle_mva[intervals])

    def harmed(self, rooms_pu: np.ndarray) -> np.ndarray:
        """Return intervals by limits: whether the taps may be left where they break the limit, or make it worse."""
        excess = self._excess(np.maximum(rooms_pu, self._granted_pu))
        return np.asarray((excess > self._harmless) & self._network.limits.of_feeder)

    def narrow_rooms(self, at_risk: np.ndarray) -> np.ndarray:
        """A tap that would rest is left at rest. One that would move lands next to where it then would."""
        control = self._control
        drift_pu = DRIFT * self._network.tolerated[at_risk.any(axis=0)].min()
        edges_pu = np.array([control.upper_pu, control.lower_pu])[:, None]
        to_edge_pu = SIDES * (edges_pu - self.voltages(self._network.intervals, self._before))
        rests = (to_edge_pu >= 0).all(axis=0)
        # A drop that was granted may have left the tap higher, and so the voltage nearer to the upper edge.
        left_pu = np.maximum.accumulate(self._granted_pu[::-1], axis=1)
        resting_pu = to_edge_pu - left_pu - drift_pu - CLEARANCE_PU
        outside_pu = -to_edge_pu[::-1]
        moving_pu = np.where(outside_pu > 0, np.minimum(drift_pu, outside_pu - CLEARANCE_PU), drift_pu)
        return np.maximum(np.where(rests, resting_pu, moving_pu), 0)

    def _excess(self, rooms_pu: np.ndarray) -> np.ndarray:
        """Return the excess with the sites idle, at the worst position in which these rooms may leave the taps."""
        offsets_pu = np.concatenate([SIDES * rooms_pu, 0 * rooms_pu[:1]])
        count = len(offsets_pu)

        def shifted(points: np.ndarray, taps: np.ndarray) -> np.ndarray:
            return self.voltages(points // count, taps) + offsets_pu[points % count, points // count]

        least, most, _ = self._control.reach(shifted, self._planned, count)
        network = self._network.changed(tap_ranges=TapRanges.of(self._control, self._planned, least, most))
        return network.flow(network.intervals, network.inherited_mva.real).excess
