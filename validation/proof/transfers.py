"""A large network's impedances and transfers, which all intervals at one position of the taps share.

Z is the impedance among the ports, and T makes the phasors of their currents.
"""

from collections.abc import Iterator
from functools import cached_property
from weakref import WeakKeyDictionary, proxy

import numpy as np
from scipy import sparse

from validation.circuit.ports import PortNetwork
from validation.proof.radial_sizes import RadialSizes, radial_sizes

# Exact sizes take a cell for each port times each port and phasor. From so many on, a radial network gets bounds.
MANY_CELLS = 4_000_000
# One network may take so many, and so may all that are kept.
MOST_CELLS = 120_000_000
# Bounds may be the first of these times the exact sizes where those would fit, and the second where they would not.
TIGHT, LOOSE = 1.3, 4.0
# Rows of transfers are kept as they are too, up to so many values.
MOST_ROW_CELLS = 2_000_000
AT_ONCE = 32

_KEPT: WeakKeyDictionary[PortNetwork, "Transfers"] = WeakKeyDictionary()


class Transfers:
    """`sizes` gives products with |Z| and |T|, or bounds on them. They take so many `cells`."""

    def __init__(self, network: PortNetwork) -> None:
        self.network = network
        cells = network.ports * (network.ports + network.measured.shape[0])
        radial = radial_sizes(network, TIGHT if cells <= MOST_CELLS else LOOSE) if cells > MANY_CELLS else None
        self.sizes: RadialSizes | DenseSizes = radial or DenseSizes(network)
        self.cells = 0 if radial else cells
        self.of_phasors = ExactRows(network, network.measured)
        self.of_ports = ExactRows(network, network.across)

    @property
    def fit(self) -> bool:
        return self.cells <= MOST_CELLS


class ExactRows:
    """The exact rows of T or of Z. Much the same limits are in doubt in every interval, so some are kept."""

    def __init__(self, network: PortNetwork, of_state: sparse.csr_array) -> None:
        self._network = network
        self._of_state = of_state
        self._kept: dict[int, np.ndarray] = {}

    def rows(self, rows: np.ndarray) -> np.ndarray:
        kept = self._kept
        if len(kept.keys() | {*rows.tolist()}) * self._network.ports > MOST_ROW_CELLS:
            kept.clear()
        new = sorted({*rows.tolist()} - kept.keys())
        for some in (new[first : first + AT_ONCE] for first in range(0, len(new), AT_ONCE)):
            found = self._network.backwards(self._of_state[some].toarray())
            kept.update(zip(some, np.ascontiguousarray(found), strict=True))
        return np.array([kept[row] for row in rows.tolist()], complex).reshape(len(rows), self._network.ports)

    def times(self, rows: np.ndarray, currents: sparse.csr_array) -> Iterator[np.ndarray]:
        """Yield these rows times the currents, some columns at a time. Each new row costs a solve, or each column."""
        count = currents.shape[1]
        if len(rows) * self._network.ports <= MOST_ROW_CELLS:
            yield self.rows(rows) @ currents
        elif len(rows) <= count:
            some = (rows[first : first + AT_ONCE] for first in range(0, len(rows), AT_ONCE))
            yield np.vstack([self.rows(each) @ currents for each in some])
        else:
            of_state, columns = self._of_state[rows], currents.T.tocsr()
            for first in range(0, count, AT_ONCE):
                yield of_state @ self._network.moved(columns[first : first + AT_ONCE].toarray())


class DenseSizes:
    """They are kept in single precision, and each sum of them is rounded up by more than that can lose."""

    def __init__(self, network: PortNetwork) -> None:
        self.network = network
        self._rounding_up = 1 + 2 * (network.ports + 2) * float(np.finfo(np.float32).eps)

    def rises(self, currents: np.ndarray) -> np.ndarray:
        """Return |Z| times these sizes of currents."""
        return self._product(currents, self._impedance)

    def phasors(self, currents: np.ndarray) -> np.ndarray:
        """Return |T| times each row of these sizes of currents."""
        return np.array([self._product(each, self._transfer) for each in currents])

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """Return each row of these weights, none of them negative, times |Z|."""
        return self._product(weights, self._impedance.T)

    @property
    def own_impedance(self) -> np.ndarray:
        return self._impedance.diagonal()

    @cached_property
    def _impedance(self) -> np.ndarray:
        return self._sizes(self.network.across)

    @cached_property
    def _transfer(self) -> np.ndarray:
        return self._sizes(self.network.measured)

    def _sizes(self, of_state: sparse.csr_array) -> np.ndarray:
        """Return them with a row for each port's current."""
        ports = self.network.ports
        sizes = np.empty((ports, of_state.shape[0]), np.float32)
        for first in range(0, ports, AT_ONCE):
            currents = np.eye(min(AT_ONCE, ports - first), ports, first)
            sizes[first : first + AT_ONCE] = np.abs(of_state @ self.network.moved(currents)).T
        return sizes

    def _product(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        # Scaling keeps the values clear of the ends of single precision.
        scale = np.maximum(values.max(axis=-1, keepdims=True, initial=0.0), np.finfo(float).tiny)
        return ((values / scale).astype(np.float32) @ sizes) * (scale * self._rounding_up)


def transfers_of(network: PortNetwork) -> Transfers:
    """They are kept for as long as their network is in use, unless those of later ones need the room."""
    found = _KEPT.pop(network, None) or Transfers(proxy(network))
    others = [(other, each.cells) for other, each in list(_KEPT.items()) if each.cells]
    while others and found.fit and found.cells + sum(cells for _, cells in others) > MOST_CELLS:
        _KEPT.pop(others.pop(0)[0], None)
    _KEPT[network] = found
    return found
