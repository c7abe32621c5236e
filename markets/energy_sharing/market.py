"""The sharing market, the regimes that it is compared with, and its figures, bills and tables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from markets.bills import budget_balance, net_bill
from markets.devices import FlexibleLoads, Renewables
from markets.energy_sharing.game import Bidding, play
from markets.energy_sharing.microgrid import Clearing, Microgrid, dispatch_centrally
from markets.energy_sharing.players import Users
from markets.market import Market, Method, RegionRequest, Regions
from markets.outcome import Outcome, bill_figures, bill_table, schedule_of, site_table, with_cost_alone
from markets.participant import Participants, SetPoints
from netsim.allocation import Allocation, allocate
from netsim.models import Box, Network
from netsim.regions.limit_rows import Coupling, fed_sites
from netsim.solvers import Solver

GRID_ONLY = "grid_only"


@dataclass(frozen=True, eq=False)
class EnergySharing(Microgrid, Market):
    """With a `rule`, users keep inside its envelopes.

    `curtailing` marks the users whose flexible load stands for the output that they curtail, if the case allows that.
    """

    SITE_NOUN = "user"

    rule: str | None
    bidding: Bidding
    curtailing: np.ndarray | None = None

    def clear(self, method: Method) -> Outcome:
        if self.rule is None:
            return outcome_of(self, "constrained", self._dispatch(method, self._caps))
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def _dispatch(self, method: Method, limits: Box) -> Clearing:
        if method.solve == "central":
            return dispatch_centrally(self, method, limits)
        market = self
        if self.network.carries_on:
            # The operator of the game must know beforehand how far the feeder's own violations can be relieved.
            injection_mw = self.spare_mw - dispatch_centrally(self, method, limits).demand_mw
            relieved = self.network.scheduled(injection_mw, self.participants.available_mw).excess
            market = replace(self, network=self.network.relaxing(relieved))
        return play(market, self.bidding, limits, method.progress)

    def _within(self, method: Method, allocation: Allocation) -> Outcome:
        clearing = self._dispatch(method, allocation.box)
        clearing = replace(clearing, figures=allocation.figures | clearing.figures)
        outcome = outcome_of(self, "envelopes", clearing, allocation.notes)
        cost_alone = np.sum(_bills(self, serve_alone(self, allocation.box)), axis=0)
        tables = {**outcome.tables, "settlement": with_cost_alone(outcome.tables["settlement"], cost_alone)}
        return replace(outcome, envelopes=allocation.envelopes, tables=tables)

    def compare(self, method: Method) -> list[Outcome]:
        """The baselines are always solved centrally."""
        constrained = self.clear(method)
        baselines = {GRID_ONLY: serve_alone(self), "unconstrained": dispatch_centrally(self, method, None)}
        return [*(outcome_of(self, regime, clearing) for regime, clearing in baselines.items()), constrained]

    def regions(self, request: RegionRequest) -> Regions:
        """Output that is curtailed is not absorbed."""
        return Market.regions(replace(self, participants=self.real_devices), request)

    @property
    def real_devices(self) -> Participants:
        """A load that stands for curtailment is no device."""
        if self.curtailing is None:
            return self.participants
        return self.participants.with_devices(replace(self.loads, max_mw=self.loads.max_mw * ~self.curtailing))

    def region_limits(self, network: Network, interval: int) -> tuple[Coupling, tuple[str, ...]]:
        limits = self._caps if self.rule is None else allocate(self.network, self.connections, self.rule, Solver()).box
        return self.coupling(network, interval, limits), self._notes_on_region(interval)

    def _notes_on_region(self, interval: int) -> tuple[str, ...]:
        if self.stands_alone[interval]:
            return (
                "The microgrid stands alone, and its balance leaves out the network's losses: the slack supplies them.",
            )
        if np.isfinite(self.exchange_limit_mw[interval]) and self.network.model != "ac":
            return (
                "On this model the exchange limit leaves out the network's losses, and the verdict does not cover it.",
            )
        return ()

    @property
    def _caps(self) -> Box:
        ways = (self.connections.imports, self.connections.exports)
        return Box.of_limits(*(np.broadcast_to(way.cap_mw, self.network.shape) for way in ways))


def serve_alone(microgrid: Microgrid, limits: Box | None = None) -> Clearing:
    """Each user deals with the grid at the tariff. Standing alone, it gets as near to its own output as it can."""
    loads = microgrid.loads
    tariff = microgrid.tariff
    alone = microgrid.stands_alone[:, None]
    quadratic = np.maximum(loads.disutility_quadratic, 1e-12 * microgrid.price_unit_per_mwh / microgrid.power_unit_mw)
    users = Users(microgrid.spare_mw, loads.min_mw, loads.max_mw, quadratic, loads.disutility_linear)
    buy = tariff.buy_per_mwh[:, None]
    sell = tariff.sell_per_mwh[:, None]
    least = np.where(alone, loads.min_mw, users.demand_mw(buy))
    most = np.where(alone, loads.max_mw, users.demand_mw(sell))
    if limits is not None:
        allowed = (microgrid.spare_mw - limits.high_mw, microgrid.spare_mw - limits.low_mw)
        least, most = (np.clip(each, *allowed) for each in (least, most))
    demand_mw = np.clip(microgrid.spare_mw, least, most)
    at_purchase = microgrid.disutility_per_hour(least) + buy * (least - microgrid.spare_mw)
    at_sale = microgrid.disutility_per_hour(most) + sell * (most - microgrid.spare_mw)
    demand_mw = np.where(tariff.inverted[:, None] & ~alone, np.where(at_sale < at_purchase, most, least), demand_mw)
    return Clearing(demand_mw, np.where(demand_mw > microgrid.spare_mw, buy, sell) * ~alone)


def outcome_of(microgrid: EnergySharing, regime: str, clearing: Clearing, notes: tuple[str, ...] = ()) -> Outcome:
    network = microgrid.network
    alone = microgrid.stands_alone
    injection_mw = microgrid.spare_mw - clearing.demand_mw
    roots = fed_sites(network)[0]
    disutility, payment = _bills(microgrid, clearing)
    lossless_mw = microgrid.lossless_exchange_mw(injection_mw)
    real_mw = microgrid.ac_flow(injection_mw).supply_mva.real[:, roots]
    billed_mw = microgrid.billed_exchange_mw(injection_mw)
    idle_mw = microgrid.billed_exchange_mw(0 * injection_mw, 0 * injection_mw)
    added_bill = _grid_bill(microgrid, billed_mw) - _grid_bill(microgrid, idle_mw)
    if regime == GRID_ONLY:
        added_bill = net_bill(microgrid.tariff, injection_mw * ~alone[:, None], microgrid.step_hours)
        # Nothing is netted: each user has its own meter, and the rest of the feeder another.
        billed_mw = np.c_[-injection_mw, billed_mw - lossless_mw + microgrid.own_demand_mw]
    grid_cost = _grid_bill(microgrid, billed_mw)
    cost = float(disutility.sum()) + grid_cost
    figures = {"cost": cost, "objective": cost, "disutility": float(disutility.sum())}
    figures |= {"sharing_payments": float(payment.sum())} | ({} if alone.all() else {"grid_cost": grid_cost})
    if alone.any():
        figures["slack_supplied_loss_mwh"] = microgrid.step_hours * float((real_mw - lossless_mw)[alone].sum())
    if microgrid.curtailing is not None:
        curtailed_mwh = microgrid.step_hours * float(clearing.demand_mw[:, microgrid.curtailing].sum())
        clearing = replace(clearing, figures=clearing.figures | {"curtailed_mwh": curtailed_mwh})
    notes += tuple(_notes(microgrid, regime, real_mw, lossless_mw))
    columns = {
        "renewable_mw": microgrid.participants.available_mw,
        "fixed_mw": microgrid.participants.demand_mw,
        "elastic_mw": clearing.demand_mw,
        "net_demand_mw": -injection_mw,
        "price_per_mwh": clearing.price_per_mwh,
        "curtailed_mw": clearing.demand_mw * (False if microgrid.curtailing is None else microgrid.curtailing),
    }
    cost_before = np.sum(_bills(microgrid, serve_alone(microgrid)), axis=0)
    tables = {
        "users": site_table(network, columns),
        "settlement": bill_table(network, cost_before, disutility=disutility, sharing_payment=payment),
    }
    schedule = schedule_of(network, injection_mw, columns)
    figures = bill_figures(tables["settlement"], budget_balance([payment], added_bill)) | figures | clearing.figures
    sites = microgrid.real_devices
    curtailed_mw = columns["curtailed_mw"]
    chosen = {FlexibleLoads: curtailed_mw - clearing.demand_mw, Renewables: sites.available_mw - curtailed_mw}
    powers = [chosen.get(type(device), power.steady_mw) for device, power in sites.ranges.items()]
    tables |= clearing.tables
    return Outcome(
        regime, schedule, figures, None, tables, clearing.claimed, notes, set_points=SetPoints(sites, powers)
    )


def _grid_bill(microgrid: Microgrid, drawn_mw: np.ndarray) -> float:
    return microgrid.step_hours * float(microgrid.tariff.cost_per_hour(-drawn_mw)[~microgrid.stands_alone].sum())


def _bills(microgrid: Microgrid, clearing: Clearing) -> tuple[np.ndarray, np.ndarray]:
    """Return each user's disutility and its payment."""
    hours = microgrid.step_hours
    payment = clearing.price_per_mwh * (clearing.demand_mw - microgrid.spare_mw)
    return hours * microgrid.disutility_per_hour(clearing.demand_mw).sum(axis=0), hours * payment.sum(axis=0)


def _notes(microgrid: Microgrid, regime: str, real_mw: np.ndarray, lossless_mw: np.ndarray) -> Iterator[str]:
    timeline = microgrid.network.timeline
    alone = microgrid.stands_alone
    limit_mw = microgrid.exchange_limit_mw
    loss_mw = (real_mw - lossless_mw)[alone].sum(axis=1)
    if alone.any() and np.isfinite(loss_mw).all():
        yield (
            "The microgrid stands alone, and its balance leaves out the losses. In the AC power flow the slack "
            f"supplies them: {timeline.step_hours * loss_mw.sum():.4g} MWh, at up to {loss_mw.max():.4g} MW."
        )
    if regime == GRID_ONLY and (unmatched := timeline.step_hours * abs(lossless_mw[alone]).sum()) > 0:
        yield f"Without sharing, the slack also makes up a mismatch of {unmatched:.4g} MWh, which the cost leaves out."
    peak_mw = abs(real_mw).max(axis=1)
    allowed_mw = limit_mw * (1 + microgrid.network.feeder.tolerance.loading_percent / 100)
    if (over := ~alone & (peak_mw > allowed_mw)).any():
        worst = int(np.where(over, peak_mw - limit_mw, 0).argmax())
        yield (
            f"In AC the exchange passes its limit in {np.count_nonzero(over)} of {len(timeline)} intervals: "
            f"{peak_mw[worst]:.4g} MW against {limit_mw[worst]:.4g} at {timeline.label(worst)}. The verdict covers the "
            "feeder's limits, not this one; sharing on the ac model keeps it."
        )
