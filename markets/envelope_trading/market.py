"""The envelope market and the regimes that it is compared with."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from markets.envelope_trading.central import Clearing, clear_centrally, trade_within
from markets.envelope_trading.distributed import negotiate_envelopes, negotiate_trades
from markets.envelope_trading.outcomes import grid_costs, outcome_of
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
        clearing = self._under_envelopes(method)
        return outcome_of(self, "envelopes", clearing, grid_costs(self, self._grid_only(method)))

    def compare(self, method: Method) -> list[Outcome]:
        """The three baselines are always solved centrally."""
        envelopes = self._under_envelopes(method)
        assert envelopes.limits is not None
        method.progress("the regimes to compare with")
        regimes = {
            "grid_only": self._grid_only(method),
            "unconstrained": trade_within(self, self.trading_partners, method),
            "static_limit": self._under_static_limit(method, -envelopes.limits.low_mw),
            "envelopes": envelopes,
        }
        cost_alone = grid_costs(self, regimes["grid_only"])
        return [outcome_of(self, regime, clearing, cost_alone) for regime, clearing in regimes.items()]

    def import_needs_mw(self) -> list[np.ndarray]:
        return [self.prosumers.lacking_mw]

    def _grid_only(self, method: Method) -> Clearing:
        return trade_within(self, Partners.nobody(len(self.network.sites)), method)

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

        def box(share: np.ndarray) -> Box:
            return Box.of_limits(least_mw + share[:, None] * (firm_mw - least_mw), 0 * firm_mw)

        if (short := (share := largest_level(network, box, 1.0, 1.0)) < 1).any():
            import_mw = np.where(short[:, None], -box(share).low_mw, self.import_request_mw)
            try:
                trade_within(self, Partners.nobody(len(network.sites)), method, Box.of_limits(import_mw, 0 * import_mw))
            except InfeasibleError:
                return replace(self, network=granting(network, firm_mw)), (FIRM_DEMAND_ADDS,)
        return replace(self, network=network), ()

    def _within(self, method: Method, allocation: Allocation) -> Clearing:
        limits = allocation.box
        clearing = (
            trade_within(self, self.trading_partners, method, limits)
            if method.solve == "central"
            else negotiate_trades(self, method, limits)
        )
        return replace(clearing, figures=allocation.figures | clearing.figures, notes=allocation.notes + clearing.notes)

    def _under_static_limit(self, method: Method, import_limit_mw: np.ndarray) -> Clearing:
        """One export limit for every site and interval, found in AC whatever the market's model."""
        network = self.network if self.network.model == "ac" else self.network.changed(model="ac")
        network = granting(granting_floors(network, self.connections), import_limit_mw * (network is self.network))
        floor_mw, most_mw = self.connections.exports.floor_mw, self.connections.exports.most_mw(network)

        def box(import_share: np.ndarray, level: np.ndarray) -> Box:
            return Box.of_limits(import_share[:, None] * import_limit_mw, np.clip(level[:, None], floor_mw, most_mw))

        whole = np.ones(len(network.timeline))
        # A linear model's import limits may be unsafe by themselves. That is no reason to forbid all export.
        safe_share = (
            whole if self.network.model == "ac" else largest_level(network, partial(box, level=0 * whole), 1, 1)
        )
        level = float(largest_level(network, partial(box, safe_share), self.power_unit_mw, most_mw.max()).min())
        clearing = trade_within(self, self.trading_partners, method, box(whole, level * whole))
        return replace(clearing, figures={"static_limit_mw": level})
