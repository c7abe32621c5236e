"""A network as nodes and the branches between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from netsim.physics.limits import Limits


@dataclass(frozen=True, eq=False)
class Circuit:
    """Per unit on 1 MVA. `load` and `other_demand` are those of `Converted.demand`.

    `branches` are at the stored taps: the impedance, the shunts at the from and the to end, and the complex ratio of
    the ideal transformer at the from end. `tapped` gives the same for one set of taps, and `ratings` names each.

    An *end* is where power is read, and is what a limit's `branch` numbers: every from end, then every to end, then
    each slack. `outward` is 1 at an end where power that enters flows away from the grid, and else -1.
    `slack_voltage` is complex, with one row or one for each row of the profiles.
    """

    node_of_bus: pd.Series
    nominal_kv: np.ndarray
    area: np.ndarray
    end_node: np.ndarray
    outward: np.ndarray
    branches: np.ndarray
    node_shunt: np.ndarray
    slack_voltage: np.ndarray
    held: np.ndarray
    held_pu: np.ndarray
    load: np.ndarray
    other_demand: np.ndarray
    limits: Limits
    ratings: pd.DataFrame
    tapped: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def branch_count(self) -> int:
        return self.branches.shape[1]

    @property
    def slacks(self) -> np.ndarray:
        return self.end_node[2 * self.branch_count :]

    @cached_property
    def free(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.area)), self.slacks)

    @cached_property
    def in_area(self) -> np.ndarray:
        """Nodes by areas."""
        return np.eye(self.area.max() + 1)[self.area]

    def one_area(self, area: int) -> "Circuit":
        nodes, tapped = self.area == area, self.tapped
        ends, held, limits = nodes[self.end_node], nodes[self.held], self.limits[nodes[self.limits.node]]
        new_node, new_end, branches = nodes.cumsum() - 1, np.maximum(ends.cumsum() - 1, 0), ends[: self.branch_count]
        by_node = ("nominal_kv", "node_shunt", "load", "other_demand")
        return replace(
            self,
            **{name: getattr(self, name)[..., nodes] for name in by_node},
            node_of_bus=self.node_of_bus[nodes[self.node_of_bus]].map(pd.Series(new_node)),
            area=self.area[nodes] - area,
            end_node=new_node[self.end_node[ends]],
            outward=self.outward[ends],
            branches=self.branches[:, branches],
            ratings=self.ratings[branches],
            slack_voltage=self.slack_voltage[:, nodes[self.slacks]],
            held=new_node[self.held[held]],
            held_pu=self.held_pu[held],
            limits=replace(limits, node=new_node[limits.node], branch=new_end[limits.branch]),
            tapped=tapped and (lambda taps: tapped(taps)[:, branches]),
        )
