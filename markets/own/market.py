"""The market around a user's function, and the regimes that it is compared with."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from markets.envelope_trading.central import Clearing, trade_within
from markets.envelope_trading.outcomes import grid_costs
from markets.envelope_trading.outcomes import outcome_of as traded_outcome
from markets.envelope_trading.terms import Terms
from markets.market import Market, Method
from markets.outcome import Outcome
from markets.own.community import Community
from markets.own.outcomes import Decision, decision_of, outcome_of
from markets.own.plan import Operator, Plan
from markets.own.rule import Rule
from markets.own.tables import OutcomeError
from markets.trades import Partners
from netsim.allocation import Allocation
from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.models import Box

USUAL_RULE = "proportional"


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnMarket(Terms, Market):
    """`columns` are those of the participants' table that only the `mechanism` understands, and so are its `terms`."""

    mechanism: Rule
    columns: pd.DataFrame
    terms: Mapping[str, Any]

    def clear(self, method: Method) -> Outcome:
        return self._network_aware(method, grid_costs(self, self._grid_only(method)))

    def compare(self, method: Method) -> list[Outcome]:
        cost_alone = grid_costs(self, alone := self._grid_only(method))
        last, prosumers = self._network_aware(method, cost_alone), self.prosumers
        method.progress("the regimes to compare with")
        # Finite, so that a mechanism can calculate with them.
        ample = Box.of_limits(prosumers.most_import_mw, prosumers.most_generation_mw)
        unconstrained = outcome_of(self, "unconstrained", self.decide(method, ample, on_network=False), cost_alone)
        return [traded_outcome(self, "grid_only", alone, cost_alone), unconstrained, last]

    def import_needs_mw(self) -> list[np.ndarray]:
        return [self.prosumers.lacking_mw]

    def decide(self, method: Method, limits: Box | None, on_network: bool = True) -> Decision:
        """Ask the mechanism, and check its answer."""
        if method.solve != "central":
            raise InputError(f"the mechanism {self.mechanism} has no distributed form; leave out --solve")
        operator = Operator(self, method, on_network)
        arguments: list[Any] = [self._community(operator)]
        if self.mechanism.takes_envelopes:
            assert limits is not None
            arguments.append(Envelopes(self._table(-limits.low_mw), self._table(limits.high_mw)))
        try:
            answer = self.mechanism(*arguments)
            return decision_of(self, answer, self._table(self.prosumers.demand_mw), operator.optimum)
        except OutcomeError as error:
            raise self.mechanism.fault(str(error)) from None

    def _grid_only(self, method: Method) -> Clearing:
        return trade_within(self, Partners.nobody(len(self.network.sites)), method)

    def _network_aware(self, method: Method, cost_alone: np.ndarray) -> Outcome:
        if self.mechanism.takes_envelopes:
            return self.under_rule(self.rule or USUAL_RULE, method.solver, partial(self._within, method, cost_alone))
        outcome = outcome_of(self, "constrained", decision := self.decide(method, None), cost_alone)
        unused = f"{self.mechanism} takes no envelopes"
        notes = [f"{unused}, so the rule under [envelopes] had no effect."] * (self.rule is not None)
        notes += [f"{unused} and solved no plan, so nothing held it to the limits."] * (decision.optimum is None)
        return replace(outcome, notes=(*outcome.notes, *notes))

    def _within(self, method: Method, cost_alone: np.ndarray, allocation: Allocation) -> Outcome:
        outcome = outcome_of(self, "envelopes", self.decide(method, allocation.box), cost_alone, allocation.box)
        figures, notes = {**outcome.figures, **allocation.figures}, allocation.notes + outcome.notes
        return replace(outcome, envelopes=allocation.envelopes, figures=figures, notes=notes)

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values + 0.0, self.network.timeline.times, pd.Index(self.site_names, name="participant"))

    def _community(self, operator: Operator) -> Community:
        prosumers, batteries = self.prosumers, self.prosumers.batteries
        participants = self.network.sites.to_frame(index=False).assign(
            renewable_mw=prosumers.installed_mw,
            battery_mw=batteries.power_mw,
            battery_mwh=batteries.energy_mwh,
            battery_efficiency=batteries.efficiency,
            start_mwh=batteries.start_share * batteries.energy_mwh,
            end_mwh=batteries.end_share * batteries.energy_mwh,
        )
        own = self.columns.drop(columns=participants.columns, errors="ignore")
        return Community(
            participants.join(own).set_index("participant").copy(),
            self._table(prosumers.demand_mw),
            self._table(prosumers.renewables.available_mw),
            pd.DataFrame(vars(self.tariff), self.network.timeline.times),
            self.step_hours,
            copy.deepcopy(dict(self.terms)),
            prosumers,
            partial(Plan, operator),
        )
