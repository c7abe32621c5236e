"""How the power of the feeder's own loads follows their voltage."""

import numpy as np
import pandas as pd
from scipy import sparse

SLOPE_STEP_KV = 1e-7


class Loads:
    """Between `lowest` and `highest` of its own `kv`, a load draws in proportion to voltage to its `exponent`.

    Above, it is an impedance. Below, its current falls in a straight line to that of its nominal impedance, which it
    meets at `collapse`. Arrays are points by loads or by ports.
    """

    def __init__(self, table: pd.DataFrame, port: np.ndarray, ports: int) -> None:
        columns = table[["kv", "exponent", "lowest", "highest", "collapse"]].to_numpy(float).T
        self._kv, self._exponent, self._lowest, self._highest, self._collapse = columns
        self._port, self._varies = port, bool(self._exponent.any())
        self._to_ports = sparse.eye_array(ports, format="csr")[port]

    def at_ports(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values @ self._to_ports)

    def drawn_mva(self, nominal_mva: np.ndarray, at_ports_mva: np.ndarray, port_kv: np.ndarray) -> np.ndarray:
        """`at_ports_mva` is the sum of `nominal_mva`, which is all there is to it while every power is constant."""
        pu = port_kv[:, self._port] / self._kv
        below, above = pu < self._lowest, pu > self._highest
        if not (self._varies or below.any() or above.any()):
            return at_ports_mva
        inside = np.clip(pu, self._lowest, self._highest)
        share = (inside**self._exponent if self._varies else 1.0) * (pu / inside) ** 2
        if below.any():
            load, low = np.nonzero(below)[1], pu[below]
            lowest, collapse = self._lowest[load], self._collapse[load]
            along = np.maximum(low - collapse, 0) / np.maximum(lowest - collapse, 1e-9)
            share[below] = low * (np.minimum(low, collapse) + along * (lowest ** (self._exponent[load] - 1) - collapse))
        return self.at_ports(nominal_mva * share)

    def slope(self, nominal_mva: np.ndarray, port_kv: np.ndarray) -> np.ndarray:
        """In MVA per kV."""
        nothing = self.at_ports(nominal_mva)
        up, down = (self.drawn_mva(nominal_mva, nothing, port_kv + way * SLOPE_STEP_KV) for way in (1, -1))
        return (up - down) / (2 * SLOPE_STEP_KV)
