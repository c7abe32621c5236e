"""The market around a user's function: asking it, billing its answer, and the regimes that it is compared with."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from markets.bills import budget_balance, energy_bills, net_bill
from markets.connected import Connected
from markets.devices import Batteries
from markets.dispatch.market import cone_notes, price_table
from markets.envelope_trading.outcomes import operating_costs, outcome_of, with_gain_from_trade
from markets.envelope_trading.trading import Terms, trade_within
from markets.market import USUAL_RULE, Market, Method
from markets.needs import leaves_time
from markets.outcome import Outcome, bill_figures, bill_table, schedule_of, site_table
from markets.own import checks, loads
from markets.own.checks import OutcomeError, slack_mw, values_of
from markets.own.community import Clearing, Community
from markets.own.network_view import NetworkView
from markets.own.plan import PlanSolver
from markets.own.rule import OwnFunction
from markets.participant import SetPoints
from markets.trades import Trades
from netsim.allocation import Allocation
from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.models import Box, MarginalCosts, NetworkOptimum

# A mechanism's own figures are set apart, so that none can pass for one of the replay's.
OWN_FIGURE = "own_"
NO_PRICE_TABLE = (
    "The plan holds voltages or flows, whose part in a price is known only at the participants, so there is no "
    "prices.csv. The prices that minimise returns are complete."
)


@dataclass(frozen=True)
class Remarks:
    """What a result must allow for, of one decision or of many.

    `unread` are columns of the trades. `at_nodal_prices` says that it is billed at the prices of its plan.
    """

    unread: Sequence[str] = ()
    cone_gap_mw: float | None = None
    at_nodal_prices: bool = False

    @classmethod
    def joined(cls, parts: Sequence["Remarks"]) -> "Remarks":
        unread = dict.fromkeys(name for part in parts for name in part.unread)
        gap_mw = max((part.cone_gap_mw for part in parts if part.cone_gap_mw is not None), default=None)
        return cls(tuple(unread), gap_mw, all(part.at_nodal_prices for part in parts))

    @property
    def figures(self) -> dict[str, float]:
        return {} if self.cone_gap_mw is None else {"cone_gap_mw": self.cone_gap_mw}

    def notes(self, market: Connected) -> Iterator[str]:
        if self.unread:
            yield f"These columns of the trades were not read, and change no bill: {', '.join(self.unread)}."
        yield from cone_notes(market, self.cone_gap_mw or 0.0)


@dataclass(frozen=True, eq=False)
class Decision:
    """A `Clearing` that has passed its checks, as arrays. `optimum` is that of its last plan on the network.

    With `used_quantities` that plan held voltages or flows.
    """

    schedule_mw: np.ndarray
    set_points: SetPoints
    trades: Trades
    prices_per_mwh: np.ndarray | None
    figures: dict[str, float]
    optimum: NetworkOptimum | None
    remarks: Remarks
    q_mvar: np.ndarray
    used_quantities: bool

    @property
    def battery_mw(self) -> np.ndarray:
        return self.set_points.of(Batteries)


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnMarket(Terms, Market):
    """`columns` are those of the participants' table that only the `mechanism` understands, and so are its `terms`."""

    mechanism: OwnFunction
    columns: pd.DataFrame
    terms: Mapping[str, Any]

    @property
    def issuing_rule(self) -> str | None:
        return (self.rule or USUAL_RULE) if self.mechanism.takes_envelopes else None

    def clear(self, method: Method) -> Outcome:
        return self._network_aware(method, operating_costs(self, trade_within(self, self.no_partners, method.solver)))

    def compare(self, method: Method) -> list[Outcome]:
        alone = trade_within(self, self.no_partners, method.solver)
        cost_alone = operating_costs(self, alone)
        last = self._network_aware(method, cost_alone)
        method.progress("the regimes to compare with")
        # Finite, so that a mechanism can calculate with them.
        ample = Box.of_limits(self.participants.most_import_mw, self.participants.most_generation_mw)
        unconstrained = self._outcome("unconstrained", self.decide(method, ample, on_network=False), cost_alone)
        return [outcome_of(self, "grid_only", alone, cost_alone), unconstrained, last]

    def decide(self, method: Method, limits: Box | None, on_network: bool = True) -> Decision:
        """Ask the mechanism, and check its answer."""
        if method.solve != "central":
            raise InputError(f"the mechanism {self.mechanism} has no distributed form; leave out --solve")
        solver = PlanSolver(self, method, on_network, self.mechanism.takes_envelopes)
        arguments: list[Any] = [self._community(solver)]
        if self.mechanism.takes_envelopes:
            assert limits is not None
            arguments.append(Envelopes(self._table(-limits.low_mw), self._table(limits.high_mw)))
        try:
            return self._checked(self.mechanism(*arguments), solver)
        except OutcomeError as error:
            raise self.mechanism.fault(str(error)) from None

    def grid_bill(self, site_mva: np.ndarray, plant_mw: np.ndarray, remarks: Remarks, on_network: bool = True) -> float:
        """Nodal prices are for the supply of the whole feeder, as in a dispatch, and any others for the community's."""
        if not remarks.at_nodal_prices:
            return net_bill(self.tariff, site_mva.real, self.step_hours)
        network = self.network
        if on_network:
            supplies_mw = [
                flow.supply_mva.real for flow in (network.scheduled(site_mva, plant_mw), network.idle_flow())
            ]
        else:
            supplies_mw = [self.lossless_supply_mw(site_mva.real), network.own_demand_mw()]
        with_sites, without = (self.tariff.cost_per_hour(-np.asarray(each)).sum() for each in supplies_mw)
        return self.step_hours * float(with_sites - without)

    def _network_aware(self, method: Method, cost_alone: np.ndarray) -> Outcome:
        def within(allocation: Allocation) -> Outcome:
            if not leaves_time(self, allocation.box, method.solver):
                # Names the site that cannot live within its envelope.
                trade_within(self, self.no_partners, method.solver, allocation.box)
            decision = self.decide(method, allocation.box)
            outcome = self._outcome("envelopes", decision, cost_alone, allocation.box).within(allocation)
            return with_gain_from_trade(outcome, self, allocation.box, method.solver)

        if rule := self.issuing_rule:
            return self.under_rule(rule, method.solver, within)
        decision = self.decide(method, None)
        outcome = with_gain_from_trade(self._outcome("constrained", decision, cost_alone), self, None, method.solver)
        notes = list(outcome.notes)
        if self.rule is not None:
            notes.append(f"{self.mechanism} takes no envelopes, so the rule under [envelopes] had no effect.")
        if decision.optimum is None:
            notes.append(f"{self.mechanism} takes no envelopes and solved no plan, so the limits were left to it.")
        return replace(outcome, notes=tuple(notes))

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values + 0.0, self.network.timeline.times, pd.Index(self.site_names, name="participant"))

    def _community(self, solver: PlanSolver) -> Community:
        sites = self.participants
        table = self.network.sites.to_frame(index=False).assign(
            renewable_mw=sites.installed_mw,
            battery_mw=sites.batteries.power_mw,
            battery_mwh=sites.batteries.energy_mwh,
            battery_efficiency=sites.batteries.efficiency,
            start_mwh=sites.batteries.start_mwh,
            end_mwh=sites.batteries.end_mwh,
        )
        own = self.columns.drop(columns=table.columns, errors="ignore")
        names = pd.Index(self.site_names, name="participant")
        return Community(
            table.join(own).set_index("participant").copy(),
            self._table(loads.firm_demand_mw(sites)),
            self._table(sites.available_mw),
            pd.DataFrame(vars(self.tariff), self.network.timeline.times),
            self.step_hours,
            copy.deepcopy(dict(self.terms)),
            pd.DataFrame(self.fee_per_mwh.copy(), names, names.rename("partner")),
            NetworkView(self),
            solver,
        )

    def _checked(self, answer: Any, solver: PlanSolver) -> Decision:
        too_many = isinstance(answer, tuple) and len(answer) > 2 and isinstance(answer[0], pd.DataFrame)
        if answer is None or isinstance(answer, Mapping) or too_many:
            raise OutcomeError("it must return a schedule, a pair of a schedule and trades, or a Clearing")
        if not isinstance(answer, Clearing):
            answer = Clearing(*answer) if isinstance(answer, tuple) and len(answer) == 2 else Clearing(answer)
        like = self._table(np.zeros(self.network.shape))
        schedule_mw = values_of(answer.schedule_mw, like, "the schedule")
        battery_mw = None if answer.battery_mw is None else values_of(answer.battery_mw, like, "battery_mw")
        prices = answer.prices_per_mwh
        if isinstance(prices, pd.Series):
            prices = pd.concat(dict.fromkeys(like.columns, prices), axis=1)
        prices = None if prices is None else values_of(prices, like, "prices_per_mwh")
        solved = solver.set_points or checks.steady_set_points(self.participants)
        loads_mw = loads.tables_of(vars(answer), like)
        known = [each for each in (solver.set_points, solver.operated) if each is not None]
        others = loads.loads_in(self, solver.method.solver, schedule_mw, battery_mw, loads_mw, known, like)
        set_points = checks.set_points_of(schedule_mw, battery_mw, others, like)
        q_mvar = np.zeros(like.shape)
        if answer.q_mvar is not None:
            q_mvar = values_of(answer.q_mvar, like, "q_mvar")
        elif (
            solver.q_mvar is not None and (abs(solved.injection_mw - schedule_mw) <= slack_mw(self.participants)).all()
        ):
            q_mvar = solver.q_mvar
        if q_mvar.any():
            size_mva = self.network.free_inverter_mva * (not solver.under_envelopes)
            checks.require_within_circles(q_mvar, set_points, size_mva, like)
        trades, unread = checks.trades_of(answer.trades, schedule_mw, slack_mw(self.participants), like)
        given = answer.figures
        if not (isinstance(given, Mapping) and all(isinstance(each, Real) for each in given.values())):
            raise OutcomeError("its figures must be a dictionary of numbers")
        if judging := [name for name in given if str(name).endswith("verdict")]:
            raise OutcomeError(f"only a power flow gives a verdict; give the figure {judging[0]} another name")
        figures = {f"{OWN_FIGURE}{name}": float(value) for name, value in given.items()}
        nodal = solver.prices_per_mwh
        remarks = Remarks(
            unread,
            cone_gap_mw=None if solver.optimum is None else solver.optimum.figures.get("cone_gap_mw"),
            at_nodal_prices=prices is not None and nodal is not None and np.allclose(prices, nodal),
        )
        trades = trades.charged(self.fee_per_mwh)
        return Decision(
            schedule_mw, set_points, trades, prices, figures, solver.optimum, remarks, q_mvar, solver.used_quantities
        )

    def _outcome(self, regime: str, decision: Decision, cost_alone: np.ndarray, limits: Box | None = None) -> Outcome:
        network = self.network
        trades = decision.trades
        devices = decision.set_points.columns()
        prices = decision.prices_per_mwh
        energy = energy_bills(self.participants, self.tariff, decision.schedule_mw, trades, self.fee_per_mwh, prices)
        site_mva = decision.schedule_mw + 1j * decision.q_mvar
        grid_bill = self.grid_bill(site_mva, devices["renewable_mw"], decision.remarks, decision.optimum is not None)
        balance = budget_balance([energy.grid_cost, *energy.payments.values()], grid_bill)
        items = {"grid_cost": energy.grid_cost} | decision.set_points.bill_items()
        tables = {
            "trades": trades.to_table(network),
            "settlement": bill_table(network, cost_alone, **items, **energy.payments),
            "devices": site_table(network, devices),
        }
        figures = {
            **bill_figures(tables["settlement"], balance),
            "cost": float(np.sum(list(items.values()))),
            "curtailed_mwh": float(self.step_hours * devices["curtailed_mw"].sum()),
            **energy.figures,
            **decision.figures,
            **decision.remarks.figures,
        }
        notes = [*decision.remarks.notes(self), *self._notes(decision, devices["stored_mwh"][-1], limits)]
        claimed = {}
        if (optimum := decision.optimum) is not None and optimum.at_nodes is not None:
            if decision.used_quantities:
                notes.append(NO_PRICE_TABLE)
            else:
                parts = (-part for part in vars(optimum.at_nodes).values())
                tables["prices"] = price_table(network, MarginalCosts(*parts))
            # The model vouches only for the schedule that it found.
            found_mva = optimum.box.high_mw + 1j * optimum.box.q_mvar
            if (abs(found_mva - site_mva) <= slack_mw(self.participants)).all():
                claimed = dict(optimum.claimed)
        schedule = schedule_of(network, decision.schedule_mw, devices, decision.q_mvar)
        return Outcome(
            regime,
            schedule,
            figures,
            None,
            tables,
            claimed,
            (*notes, *trades.notes_on_separate_feeders(network)),
            set_points=decision.set_points,
        )

    def _notes(self, decision: Decision, left_mwh: np.ndarray, limits: Box | None) -> Iterator[str]:
        yield from loads.note_on_cold_buildings(decision.set_points)
        schedule_mw = decision.schedule_mw
        slack = slack_mw(self.participants)
        end_mwh = self.participants.batteries.end_mwh
        if (abs(left_mwh - end_mwh) > slack).any():
            yield (
                f"The batteries end with {left_mwh.sum():.4g} MWh, where the built-in mechanisms must leave "
                f"{end_mwh.sum():.4g} MWh, each half full. The bills put no value on the difference."
            )
        if limits and (outside := (schedule_mw > limits.high_mw + slack) | (schedule_mw < limits.low_mw - slack)).any():
            place = checks.first_of(outside, self._table(schedule_mw))[1]
            yield f"The schedule leaves its envelope {place}. It was judged as it is."
