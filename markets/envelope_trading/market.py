"""The envelope market and the regimes that it is compared with."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from markets.envelope_trading.central import Clearing, clear_centrally, trade_within
from markets.envelope_trading.distributed import cushion_of, negotiate_envelopes, negotiate_trades
from markets.envelope_trading.gains import with_gains, with_shares
from markets.envelope_trading.outcomes import grid_costs, outcome_of
from markets.envelope_trading.revenue import LOSERS_FIRST
from markets.envelope_trading.static_limits import StaticLimits
from markets.envelope_trading.terms import Terms
from markets.market import FIRM_DEMAND_ADDS, Market, Method
from markets.outcome import Outcome
from markets.trades import Partners
from netsim.allocation import Allocation
from netsim.allocation.allocate import granting_floors
from netsim.allocation.levels import granting, largest_level
from netsim.errors import InfeasibleError
from netsim.models import Box


@dataclass(frozen=True, eq=False)
class EnvelopeTrading(Terms, Market):
    def clear(self, method: Method) -> Outcome:
        envelopes, cost_alone = self._under_envelopes(method), grid_costs(self, self._grid_only(method))
        static = None
        if self.revenue == LOSERS_FIRST:
            static = outcome_of(self, "static_limit", self._static_limits(method, envelopes).one_for_all, cost_alone)
        return outcome_of(self, "envelopes", envelopes, cost_alone, static)

    def compare(self, method: Method) -> list[Outcome]:
        """The baselines are always solved centrally."""
        envelopes = self._under_envelopes(method)
        method.progress("the regimes to compare with")
        free, static = trade_within(self, self.trading_partners, method), self._static_limits(method, envelopes)
        baselines = {
            "grid_only": self._grid_only(method),
            "unconstrained": free,
            "static_limit": static.one_for_all,
            "site_limits": static.best_per_site(free.operation.selling),
        }
        if self.balanced_regime:
            method.progress("the envelopes of a balanced model")
            blind = replace(self, network=self.network.in_balance()).with_tap_room()
            baselines["balanced_model"] = blind._under_envelopes(replace(method, solve="central"))
        cost_alone = grid_costs(self, baselines["grid_only"])
        outcomes = {regime: outcome_of(self, regime, clearing, cost_alone) for regime, clearing in baselines.items()}
        outcomes["envelopes"] = outcome_of(self, "envelopes", envelopes, cost_alone, outcomes["static_limit"])
        *others, last = (with_shares(outcome, outcomes["unconstrained"]) for outcome in outcomes.values())
        return [*others, with_gains(last, {name: outcomes[name] for name in ("static_limit", "site_limits")})]

    def import_needs_mw(self) -> list[np.ndarray]:
        return [self.prosumers.lacking_mw]

    def _grid_only(self, method: Method) -> Clearing:
        return trade_within(self, Partners.nobody(len(self.network.sites)), method)

    def _static_limits(self, method: Method, envelopes: Clearing) -> StaticLimits:
        assert envelopes.limits is not None
        return StaticLimits(self, method, -envelopes.limits.low_mw)

    def _under_envelopes(self, method: Method) -> Clearing:
        if self.rule is None:
            terms, notes = self._carrying_on(method)
            clearing = (
                clear_centrally(terms, method) if method.solve == "central" else negotiate_envelopes(terms, method)
            )
            return replace(clearing, notes=clearing.notes + notes)
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def _carrying_on(self, method: Method) -> tuple[Terms, tuple[str, ...]]:
        """Where the feeder breaks a limit by itself, envelopes make it no worse, unless firm demand must."""
        imports, network = self.connections.imports, granting_floors(self.network, self.connections)
        if not network.carries_on:
            return self, ()
        least_mw = np.maximum(imports.floor_mw, -network.inherited_mva.real)
        firm_mw = np.clip(self.import_needs_mw()[0], least_mw, imports.cap_mw)

        # A prosumer asks for a cushion on top of what it needs, so a negotiation must have room for that too.
        cushion_mw = 2 * cushion_of(self) * (method.solve != "central")

        def box(share: np.ndarray) -> Box:
            return Box.of_limits(least_mw + share[:, None] * (firm_mw - least_mw), 0 * firm_mw)

        if (short := (share := largest_level(network, box, 1.0, 1.0)) < 1).any():
            import_mw = np.where(short[:, None], -box(share).low_mw, self.import_request_mw)
            try:
                trade_within(self, Partners.nobody(len(network.sites)), method, Box.of_limits(import_mw, 0 * import_mw))
            except InfeasibleError:
                return replace(self, network=granting(network, firm_mw + cushion_mw)), (FIRM_DEMAND_ADDS,)
        return replace(self, network=granting(network, least_mw + cushion_mw) if cushion_mw else network), ()

    def _within(self, method: Method, allocation: Allocation) -> Clearing:
        limits = allocation.box
        clearing = (
            trade_within(self, self.trading_partners, method, limits)
            if method.solve == "central"
            else negotiate_trades(self, method, limits)
        )
        return replace(clearing, figures=allocation.figures | clearing.figures, notes=allocation.notes + clearing.notes)
