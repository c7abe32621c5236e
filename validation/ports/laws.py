"""How the power of the feeder's own elements varies with the voltage across them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Laws:
    """Each term gives its nominal power times a factor of v, the size of its port's voltage over `nominal`.

    The factor is continuous. Between the rising `edges` (terms by 3) it is a + b v + c v², with the
    coefficients in `pieces` (terms by 4 by 3).
    """

    port: np.ndarray
    port_count: int
    nominal: np.ndarray
    edges: np.ndarray
    pieces: np.ndarray

    @classmethod
    def of_exponents(cls, port: np.ndarray, port_count: int, nominal: np.ndarray, exponent: np.ndarray) -> "Laws":
        """1 is constant current, and 2 constant impedance."""
        return cls(port, port_count, nominal, np.zeros((len(port), 3)), np.eye(3)[exponent][:, None].repeat(4, axis=1))

    def __len__(self) -> int:
        return len(self.port)

    @cached_property
    def to_ports(self) -> sparse.csr_array:
        """Ports by terms."""
        terms = np.arange(len(self))
        return sparse.csr_array((np.ones(len(self)), (self.port, terms)), shape=(self.port_count, len(self)))

    def factor(self, size: np.ndarray) -> np.ndarray:
        """By terms, for the sizes of the ports' voltages."""
        v, (a, b, c) = self._piece(size)
        return a + v * (b + v * c)

    def slope(self, size: np.ndarray) -> np.ndarray:
        """The change of each factor for a relative change of the voltage."""
        v, (_, b, c) = self._piece(size)
        return v * (b + 2 * v * c)

    def slope_spread(self, size: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The furthest that `slope` gets from its value at `size`, while each voltage moves by this share of that."""
        v, share = size[self.port] / self.nominal, reach[self.port]
        low, high = (v * (1 - share))[:, None], (v * (1 + share))[:, None]
        starts, ends = np.maximum(self._bounds[:, :-1], low), np.minimum(self._bounds[:, 1:], high)
        at_ends = v[:, None] * (self.pieces[..., 1] + 2 * np.array([starts, ends]) * self.pieces[..., 2])
        return np.where(starts <= ends, np.abs(at_ends - self.slope(size)[:, None]), 0).max(axis=(0, 2))

    @cached_property
    def _bounds(self) -> np.ndarray:
        return np.c_[np.zeros(len(self)), self.edges, np.full(len(self), np.inf)]

    def _piece(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v = size[..., self.port] / self.nominal
        piece = (v[..., None] > self.edges).sum(axis=-1)
        return v, np.moveaxis(self.pieces[np.arange(len(self)), piece], -1, 0)
