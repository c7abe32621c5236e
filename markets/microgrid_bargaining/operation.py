"""A solved schedule of all microgrids as plain numbers, and the payments that share its gain.

The payments come from symmetric Nash bargaining among the microgrids that soft open points join, so all save alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from markets.admm import Record
from markets.devices import Generators
from markets.dispatch.market import FIRST_COLUMNS
from markets.microgrid_bargaining.planner import Planner
from markets.microgrid_bargaining.terms import Microgrids
from markets.participant import SetPoints
from markets.settlement import Alliance, Bargainer, bargain_freely, mid_market
from markets.tariff import Tariff
from markets.trades import SMALLEST_TRADE, Partners, Trades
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
    set_points: SetPoints
    record: Record | None = None

    @classmethod
    def of(cls, terms: Microgrids, planners: Sequence[Planner], record: Record | None = None) -> "Operation":
        """The planners are in the order of the microgrids."""
        sites, grid = zip(*map(_values, planners), strict=True)
        positions = [terms.network.sites.get_indexer(planner.terms.network.sites) for planner in planners]
        order = np.argsort(np.concatenate(positions))
        powers = [planner.solved.plan.set_points().by_device for planner in planners]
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
            SetPoints.joined(terms.participants, zip(positions, powers, strict=True)),
            record,
        )

    def or_alone(self, terms: Microgrids, alone: "Operation", pool: np.ndarray) -> "Operation":
        """A search's gap, or a negotiation's binaries, can cost more than a very small gain.

        A `pool` of microgrids that would bargain over a loss keeps to its schedules alone.
        """
        if not (loses := (np.bincount(pool, alone.cost - self.cost) < 0)[pool]).any():
            return self
        sites = {name: np.where(loses[terms.owner], alone.at_sites[name], own) for name, own in self.at_sites.items()}
        grid = {name: np.where(loses, alone.at_grid[name], own) for name, own in self.at_grid.items()}
        source = alone if loses.all() else self
        apart = np.flatnonzero(loses[terms.owner])
        parts = [(range(len(terms.owner)), self.set_points.by_device), (apart, alone.set_points.at(apart))]
        mixed = replace(source, at_sites=sites, at_grid=grid, set_points=SetPoints.joined(terms.participants, parts))
        return replace(mixed, searches=self.searches, record=self.record)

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
    terms = planner.terms
    problem = planner.solved
    plan = planner.solved.plan
    running = np.zeros(terms.network.shape, bool)
    generators = terms.participants.of(Generators)
    running[:, generators.site] = np.asarray(planner.running) & (generators.p_max_mw > 0)
    at_sites = {
        "p_mw": np.asarray(plan.p_mw.value),
        "q_mvar": np.asarray(plan.total("q_mvar").value),
        **plan.set_points().columns(*FIRST_COLUMNS),
        "running": running,
    }
    at_grid = {
        "grid_mw": np.asarray(problem.supply.p_mw.value),
        "grid_cost": np.asarray(problem.supply.cost.value),
        "device_cost": plan.cost.value @ np.eye(len(terms.names))[terms.owner],
    }
    if problem.held:
        policy = problem.held.policy()
        at_sites |= {"reserve_up_mw": policy.up_mw, "reserve_down_mw": policy.down_mw}
        at_grid |= {"grid_reserve_up_mw": policy.grid_up_mw, "grid_reserve_down_mw": policy.grid_down_mw}
    return at_sites, at_grid


@dataclass(frozen=True, eq=False)
class Payments:
    """What each microgrid pays the others: for its `trades` at mid-market, and a lump sum that evens the savings."""

    trades: Trades
    for_energy: np.ndarray
    lump_sum: np.ndarray
    record: Record


@dataclass
class TrialBargains:
    """Two commitments are compared by bargaining over the difference, so that nobody tells a cost."""

    bargainer: Bargainer
    messages: int = 0

    def joint_gain(self, gain: np.ndarray) -> float:
        split = bargain_freely(gain, np.ones(len(gain)), self.bargainer)
        self.messages += split.record.figures["messages"] if split.record else 0
        # All are left with the same part of it.
        return len(gain) * float(gain[0] - split.payment[0])


def settle(terms: Microgrids, alone: Operation, together: Operation, bargainer: Bargainer | None) -> Payments:
    tariff = Tariff(terms.grid.buy_per_mwh[:, 0], terms.grid.sell_per_mwh[:, 0])
    alliance = Alliance(alone.cost, together.cost, _trades(terms, together, tariff), tariff, terms.step_hours)
    for_energy = mid_market(alliance).payment
    bargainer = bargainer and replace(bargainer, unit=terms.cost_unit)
    payment, records = share_gain(alliance.gain, terms.partners, bargainer)
    return Payments(alliance.trades, for_energy, payment - for_energy, Record.of_groups(records))


def share_gain(gain: np.ndarray, partners: Partners, bargainer: Bargainer | None) -> tuple[np.ndarray, list[Record]]:
    """Microgrids that no chain of soft open points joins owe each other nothing."""
    payment = np.zeros(len(gain))
    records = []
    for pool in np.unique(partners.pool):
        members = partners.pool == pool
        split = bargain_freely(gain[members], np.ones(members.sum()), bargainer)
        payment[members] = split.payment
        records += [split.record] if split.record else []
    return payment, records


def link_power_mw(terms: Microgrids, operation: Operation) -> np.ndarray:
    """Return the power in each DC link in each interval, from its first terminal to its second."""
    p_mw = operation.at_sites["p_mw"][:, terms.terminals.site]
    sent_mw = -p_mw - terms.terminals.true_loss_mw(p_mw, operation.at_sites["q_mvar"][:, terms.terminals.site])
    return np.asarray((sent_mw[:, ::2] - sent_mw[:, 1::2]) / 2)


def _trades(terms: Microgrids, operation: Operation, tariff: Tariff) -> Trades:
    """Make a trade for each interval and pair, net of all the soft open points between the two."""
    first, second = np.eye(len(terms.names))[terms.link_ends.T]
    sent_mw = np.einsum("tl,la,lb->tab", link_power_mw(terms, operation), first, second)
    net_mw = sent_mw - sent_mw.transpose(0, 2, 1)
    interval, seller, buyer = np.nonzero(net_mw > 10 * SMALLEST_TRADE * terms.power_unit_mw)
    middle = tariff.middle_per_mwh
    return Trades(interval, seller, buyer, net_mw[interval, seller, buyer], middle[interval])
