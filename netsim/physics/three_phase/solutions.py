"""Power flows that have been solved, for later ones to start from. They change how soon one ends, and not where."""

import numpy as np

MOST_CELLS = 8_000_000
# For each set of conditions. The first is kept for good, since it mostly has the sites idle.
MOST_POINTS = 12


class Solutions:
    """A `key` stands for the conditions of a point, and its `place` for the sites' power."""

    def __init__(self) -> None:
        self._known: dict[bytes, list[tuple[np.ndarray, np.ndarray]]] = {}
        self._cells = 0

    def nearest(self, key: bytes, place: np.ndarray) -> np.ndarray | None:
        """Return the ports' voltages at the nearest point that is known in these conditions."""
        if not (known := self._known.get(key)):
            return None
        return known[int(abs(np.array([each for each, _ in known]) - place).sum(axis=1).argmin())][1]

    def add(self, key: bytes, place: np.ndarray, port_kv: np.ndarray) -> None:
        if self._cells > MOST_CELLS:
            self._known, self._cells = {}, 0
        known = self._known.setdefault(key, [])
        if len(known) < MOST_POINTS:
            self._cells += len(place) + len(port_kv)
        else:
            del known[1]
        known.append((place.copy(), port_kv.copy()))
