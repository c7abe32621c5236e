"""A solved schedule of all microgrids as plain numbers, whether one planner made it or one for each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from markets.admm import Record
from markets.microgrid_bargaining.planner import Planner
from markets.microgrid_bargaining.terms import Microgrids
from netsim.solvers import Optimum
from netsim.uncertainty import ReservePolicy


@dataclass(frozen=True, eq=False)
class Operation:
    """`at_sites` are intervals by sites, and `at_grid` intervals by microgrids. `cost` is before any payment."""

    at_sites: Mapping[str, np.ndarray]
    at_grid: Mapping[str, np.ndarray]
    claimed: Mapping[str, float]
    cone_gap_mw: float | None
    searches: Sequence[Optimum]
    record: Record | None = None

    @classmethod
    def of(cls, terms: Microgrids, planners: Sequence[Planner], record: Record | None = None) -> "Operation":
        """The planners are in the order of the microgrids."""
        sites, grid = zip(*map(_values, planners), strict=True)
        order = np.argsort(np.concatenate([terms.network.sites.get_indexer(p.terms.network.sites) for p in planners]))
        claims = [planner.optimum.claimed for planner in planners]
        gaps = [planner.optimum.cone_gap_mw for planner in planners if planner.optimum.cone_gap_mw is not None]
        return cls(
            {name: np.hstack([part[name] for part in sites])[:, order] for name in sites[0]},
            {name: np.hstack([part[name] for part in grid]) for name in grid[0]},
            {
                name: (min if name == "v_min_pu" else max)(claim[name] for claim in claims if name in claim)
                for name in dict.fromkeys(name for claim in claims for name in claim)
            },
            max(gaps, default=None),
            [search for planner in planners for search in planner.searches],
            record,
        )

    def or_alone(self, terms: Microgrids, alone: "Operation", pool: np.ndarray) -> "Operation":
        """A search's gap, or a negotiation's binaries, can cost more than a very small gain.

        A `pool` of microgrids that would bargain over a loss keeps to its schedules alone.
        """
        if not (loses := (np.bincount(pool, alone.cost - self.cost) < 0)[pool]).any():
            return self
        return replace(
            alone if loses.all() else self,
            at_sites={
                name: np.where(loses[terms.owner], alone.at_sites[name], own) for name, own in self.at_sites.items()
            },
            at_grid={name: np.where(loses, alone.at_grid[name], own) for name, own in self.at_grid.items()},
            searches=self.searches,
            record=self.record,
        )

    @property
    def cost(self) -> np.ndarray:
        return np.asarray((self.at_grid["grid_cost"] + self.at_grid["device_cost"]).sum(axis=0))

    @property
    def reserves(self) -> ReservePolicy | None:
        if "reserve_up_mw" not in self.at_sites:
            return None
        return ReservePolicy(
            *(self.at_sites[f"reserve_{side}_mw"] for side in ("up", "down")),
            *(self.at_grid[f"grid_reserve_{side}_mw"] for side in ("up", "down")),
        )


def _values(planner: Planner) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    terms, problem, plan = planner.terms, planner.solved, planner.solved.plan
    running = np.zeros(terms.network.shape, bool)
    running[:, terms.fleet.generator_sites] = planner.running
    at_sites = {
        "p_mw": np.asarray(plan.p_mw.value),
        "q_mvar": np.asarray(plan.q_mvar.value),
        **plan.device_columns(),
        "running": running & (terms.fleet.generators.p_max_mw > 0),
    }
    at_grid = {
        "grid_mw": np.asarray(problem.supply.p_mw.value),
        "grid_cost": np.asarray(problem.supply.cost.value),
        "device_cost": (plan.generator_cost.value + plan.disutility.value) @ np.eye(len(terms.names))[terms.owner],
    }
    if problem.held:
        policy = problem.held.policy()
        at_sites |= {"reserve_up_mw": policy.up_mw, "reserve_down_mw": policy.down_mw}
        at_grid |= {"grid_reserve_up_mw": policy.grid_up_mw, "grid_reserve_down_mw": policy.grid_down_mw}
    return at_sites, at_grid
