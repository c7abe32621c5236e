"""What the physics of balanced networks share: where a search for a limit's worst point starts."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netsim.physics.interface import Flow, Outlook, Physics

# With every site at one end, or with only the limit's own sites there.
HIGH, LOW, OTHERS_REVERSED = 0, 1, 2


class Reach(NamedTuple):
    """Bounds on `voltage_pu` in a box, and on the excess of a rating where sites in a loop pull against each other."""

    lowest_pu: np.ndarray
    highest_pu: np.ndarray
    mixed_excess: np.ndarray | float = -np.inf


class BalancedPhysics(Physics):
    def start(self, corner: np.ndarray, limits: np.ndarray) -> np.ndarray:
        others = (self.passes(limits) <= 0) & (corner >= OTHERS_REVERSED)[:, None]
        return ((corner % 2 == HIGH)[:, None] ^ others).astype(float)

    def outlooks(self, flows: Sequence[Flow], width_mw: np.ndarray) -> list[Outlook]:
        limits, (lowest, highest, mixed), outlooks = self.limits, self.reach(flows, width_mw), []
        extreme_pu = np.where(limits.sign > 0, highest[:, limits.node], lowest[:, limits.node])
        beyond_pu = limits.sign * (extreme_pu - limits.bound)
        for corner in (HIGH, LOW):
            flow, starts = flows[corner], np.zeros((2 * OTHERS_REVERSED, len(limits)), bool)
            # Voltage is concave in the injections, so it has one peak, and one start finds it.
            starts[corner] = ~limits.on_voltage | (limits.sign < 0) | (corner == HIGH)
            starts[corner + OTHERS_REVERSED] = limits.is_rating
            # The same power takes more current, and more losses, where other sites pull the voltage down.
            loading = (1 + np.fmax(flow.excess, mixed)) * (flow.voltage_pu / lowest)[:, limits.node] - 1
            outlooks.append(Outlook(np.where(limits.on_voltage, beyond_pu, loading), flow.excess, starts))
        return outlooks

    @abstractmethod
    def reach(self, flows: Sequence[Flow], width_mw: np.ndarray) -> Reach: ...
