"""What the sources give, from the ports."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Supply:
    """A network's last phasors are some voltages and then as many currents, whose products are in MVA.

    `owner` gives those to the sources. `beside` and `behind` are ports by sources: whether a port is at the source's
    own nodes, where the network does not see its power, and whether it is in the source's part of the network.
    """

    owner: np.ndarray
    beside: np.ndarray
    behind: np.ndarray

    def of(self, phasors: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points by sources: what each gives, and the sizes of all power behind it, summed."""
        volts, currents = np.hsplit(phasors[:, -2 * len(self.owner) :], 2)
        return (volts * currents.conj()) @ self.owner - power @ self.beside, np.abs(power) @ self.behind
