"""The transformers whose tap follows a controller or a profile, and their parameters at any position."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import WINDING
from netsim.profiles import Profiles

# The network's own table of tap controllers, as plain data, which a result's network.json carries too.
TABLE = "tap_controller"
TRANSFORMERS = ("trafo", "trafo3w")
# Between whole positions, a polynomial through this many of them is within 1e-7 of any changer's ratio.
KNOTS = 5


@dataclass(frozen=True, eq=False)
class TapChangers:
    """`table` has a row for each changer, the controlled ones first: `element`, `id`, and the transformer's columns."""

    table: pd.DataFrame
    profiles: Profiles

    @classmethod
    def of(cls, net: Any, profiles: Profiles) -> "TapChangers":
        controlled = net[TABLE][["element", "element_index"]].to_numpy().tolist() if TABLE in net else []
        profiled = [[element, id_] for element in TRANSFORMERS for id_ in profiles.terms_of(element, "tap_pos").id]
        rows = [{**net[element].loc[id_], "element": element, "id": id_} for element, id_ in controlled + profiled]
        return cls(pd.DataFrame(rows), profiles)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def names(self) -> list[str]:
        return [f"{row.element} {row.id}" for row in self.table.itertuples()]

    def column(self, name: str) -> np.ndarray:
        return self.table.reindex(columns=[name])[name].astype("Float64").to_numpy(float, na_value=np.nan)

    def planned(self, rows: np.ndarray) -> np.ndarray:
        """Points by changers, for rows of the profiles: the profile's position, or else the stored one."""
        if not len(self):
            return np.zeros((len(rows), 0))
        stored = self.column("tap_pos")
        positions = np.tile(np.where(np.isnan(stored), self.column("tap_neutral"), stored), (len(rows), 1))
        for element in TRANSFORMERS:
            for id_, values in self.profiles.table(element, "tap_pos").items():
                positions[:, self.names.index(f"{element} {id_}")] = values.to_numpy()[rows]
        return positions

    def owners(self, branches: pd.Series) -> np.ndarray:
        """For branches named like "trafo3w 2 mv", the position of each one's changer, or -1."""
        return pd.Index(self.names).get_indexer(branches.str.replace(WINDING, r"\1", regex=True))


class TapCurves:
    """Branch parameters as functions of tap position, from a converter that is run at whole positions only.

    `read` gives parameters by branches for a network, and `owners` is the changer of each of those branches.
    """

    def __init__(self, changers: TapChangers, net: Any, read: Callable[[Any], np.ndarray], owners: np.ndarray) -> None:
        self._changers, self._net, self._read, self._owners = changers, net, read, owners
        # A formula goes on past the last tap, but a table of characteristics does not.
        tabulated = changers.column("tap_dependency_table") > 0
        self._lowest = np.where(tabulated, changers.column("tap_min"), -np.inf)
        self._highest = np.where(tabulated, changers.column("tap_max"), np.inf)
        self._known: dict[float, np.ndarray] = {}

    def at(self, taps: np.ndarray) -> np.ndarray:
        """Parameters by points by branches."""
        position = taps[:, self._owners]
        if (position == np.rint(position)).all():
            return self._at_whole(position)
        lowest, highest = self._lowest[self._owners], self._highest[self._owners]
        count = int(min(KNOTS, (highest - lowest).min() + 1))
        first = np.clip(np.rint(position) - count // 2, lowest, highest - count + 1)
        total = np.zeros((1, 1, 1), complex)
        for knot in range(count):
            others = [(position - first - other) / (knot - other) for other in range(count) if other != knot]
            total = total + np.prod(others, axis=0) * self._at_whole(first + knot)
        return total

    def _at_whole(self, position: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(position, return_inverse=True)
        known = np.array([self._with_all_at(float(each)) for each in distinct])
        return np.moveaxis(known[which.reshape(position.shape), :, np.arange(len(self._owners))], -1, 0)

    def _with_all_at(self, position: float) -> np.ndarray:
        """A branch depends on its own tap alone, so one conversion serves every changer."""
        if position not in self._known:
            net, table = copy.copy(self._net), self._changers.table
            within = np.clip(position, self._lowest, self._highest)
            for element, rows in table.groupby("element"):
                net[element] = net[element].astype({"tap_pos": float})
                net[element].loc[rows.id, "tap_pos"] = within[rows.index]
            self._known[position] = self._read(net)
        return self._known[position]
