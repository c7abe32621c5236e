"""The envelope market and the regimes that it is compared with."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from markets.envelope_trading.central import clear_centrally
from markets.envelope_trading.commitments import clear_with_commitments, nearest_network
from markets.envelope_trading.distributed import negotiate_envelopes, negotiate_trades
from markets.envelope_trading.outcomes import (
    LOSERS_FIRST,
    operating_costs,
    outcome_of,
    with_gain_from_trade,
    with_gains,
    with_shares,
)
from markets.envelope_trading.prosumer_agent import CUSHION
from markets.envelope_trading.static_limits import StaticLimits
from markets.envelope_trading.trading import Clearing, Terms, trade_within
from markets.market import FIRM_DEMAND_ADDS, Market, Method
from markets.needs import UNCONTROLLED, naming_who_lacks, uncontrolled
from markets.outcome import Outcome
from netsim.allocation import Allocation
from netsim.allocation.allocate import granting_floors
from netsim.allocation.continuous_taps import sparing_continuous_taps
from netsim.allocation.levels import granting, largest_level
from netsim.allocation.margins import cost_of_margins, notes_on_margins, without_margins
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box

NEEDS_COMMITMENTS = (
    "With no commitments no envelopes can serve the demand, so there is no static limit to compare with either."
)


@dataclass(frozen=True, eq=False)
class EnvelopeTrading(Terms, Market):
    def clear(self, method: Method) -> Outcome:
        envelopes = self._with_cost_of_margins(self.under_envelopes(method), method)
        cost_alone = operating_costs(self, trade_within(self, self.no_partners, method.solver))
        static = None
        if self.revenue == LOSERS_FIRST:
            if plain := self._without_commitments(method, envelopes):
                static = outcome_of(self, "static_limit", self._static_limits(method, plain).one_for_all, cost_alone)
            else:
                envelopes = replace(envelopes, notes=(*envelopes.notes, NEEDS_COMMITMENTS))
        outcome = outcome_of(self, "envelopes", envelopes, cost_alone, static)
        return with_gain_from_trade(outcome, self, envelopes.limits, method.solver)

    def compare(self, method: Method) -> list[Outcome]:
        """The baselines are always solved centrally."""
        envelopes = self._with_cost_of_margins(self.under_envelopes(method), method)
        method.progress("the regimes to compare with")
        free = trade_within(self, self.trading_partners, method.solver)
        baselines = {"grid_only": trade_within(self, self.no_partners, method.solver), "unconstrained": free}
        if plain := self._without_commitments(method, envelopes):
            static = self._static_limits(method, plain)
            baselines["static_limit"] = static.one_for_all
            baselines["site_limits"] = static.best_per_site(free.operation.selling(self.tariff))
            if plain is not envelopes:
                baselines["no_commitments"] = plain
        else:
            envelopes = replace(envelopes, notes=(*envelopes.notes, NEEDS_COMMITMENTS))
        if (unmanaged := uncontrolled(self)) is not None:
            baselines = {UNCONTROLLED: trade_within(unmanaged, self.trading_partners, method.solver)} | baselines
        if self.balanced_regime:
            method.progress("the envelopes of a balanced model")
            blind = replace(self, network=self.network.in_balance()).with_tap_room()
            baselines["balanced_model"] = blind.under_envelopes(replace(method, solve="central"))
        cost_alone = operating_costs(self, baselines["grid_only"])
        outcomes = {regime: outcome_of(self, regime, clearing, cost_alone) for regime, clearing in baselines.items()}
        one_for_all = outcomes.get("static_limit")
        if "no_commitments" in baselines:
            outcomes["no_commitments"] = outcome_of(
                self, "no_commitments", baselines["no_commitments"], cost_alone, one_for_all
            )
        last = outcome_of(self, "envelopes", envelopes, cost_alone, one_for_all)
        outcomes["envelopes"] = with_gain_from_trade(last, self, envelopes.limits, method.solver)
        shared = [with_shares(outcome, outcomes["unconstrained"]) for outcome in outcomes.values()]
        rivals = {name: each for name, each in outcomes.items() if name in ("static_limit", "site_limits")}
        return [*shared[:-1], with_gains(shared[-1], rivals)]

    def _without_commitments(self, method: Method, envelopes: Clearing) -> Clearing | None:
        """Return envelopes that all hold zero, whose import limits the static regimes take. There may be none."""
        if self.may_commit is None:
            return envelopes
        method.progress("the envelopes with no commitments")
        with suppress(InfeasibleError):
            return replace(self, may_commit=None).under_envelopes(replace(method, solve="central"))
        return None

    def _static_limits(self, method: Method, envelopes: Clearing) -> StaticLimits:
        assert envelopes.limits is not None
        return StaticLimits(self.with_margins(), method, -envelopes.limits.low_mw)

    def under_envelopes(self, method: Method) -> Clearing:
        if self.rule is None:
            market = self.with_margins()
            if self.may_commit is None:
                terms, notes = market._carrying_on(method)
                notes = notes_on_margins(market.network) + notes
            else:
                terms, notes = market._mending(method)
            central = clear_centrally if self.may_commit is None else clear_with_commitments
            with naming_who_lacks(terms, method.solver, by_envelopes=self.may_commit is None):
                clearing = central(terms, method) if method.solve == "central" else negotiate_envelopes(terms, method)
            return replace(clearing, notes=clearing.notes + notes)
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def _with_cost_of_margins(self, clearing: Clearing, method: Method) -> Clearing:
        """A rule has said it already. Traded envelopes are cleared again, centrally, with no margins."""
        if self.rule is not None or not self.network.feeder.margins:
            return clearing
        method.progress("the envelopes with no margins")
        plain = replace(self, network=without_margins(self.network)).with_tap_room()
        without = plain.under_envelopes(replace(method, solve="central")).limits
        assert clearing.limits is not None and without is not None
        cost, note = cost_of_margins(self.network, clearing.limits, without)
        return replace(clearing, figures={**clearing.figures, **cost}, notes=(*clearing.notes, note))

    def _mending(self, method: Method) -> tuple[Terms, tuple[str, ...]]:
        """Commitments mend what the feeder breaks by itself, in each interval where they can. Elsewhere they make it no
        worse, since a limit that is only just out of reach would have a price without bound."""
        network = self.network
        if not network.carries_on:
            return self, ()
        try:
            nearest = nearest_network(self, method)
        except ConvergenceError:
            return self._carrying_on(method)
        unmended = np.asarray((nearest.allowance > network.allowance).any(axis=1))
        note = (
            f"With every site idle, the feeder breaks a limit in {network.stressed.sum():,} of {len(unmended):,} "
            f"intervals. Commitments mend {(network.stressed & ~unmended).sum():,} of these."
        )
        if not unmended.any():
            return self, (note,)
        carried, notes = self._carrying_on(method)
        excess = np.where(unmended[:, None], np.maximum(carried.network.allowance, nearest.allowance), -np.inf)
        return replace(self, network=carried.network.changed(relaxed=None).relaxing(excess)), (note, *notes)

    def _carrying_on(self, method: Method) -> tuple[Terms, tuple[str, ...]]:
        """Where the feeder breaks a limit by itself, envelopes make it no worse, unless firm demand must."""
        imports = self.connections.imports
        network = granting_floors(self.network, self.connections)
        if not network.carries_on:
            return self, ()
        least_mw = np.maximum(imports.floor_mw, -network.inherited_mva.real)
        firm_mw = np.clip(self.participants.firm_import_mw, least_mw, imports.cap_mw)

        # A prosumer asks for a cushion on top of what it needs, so a negotiation must have room for that too.
        cushion_mw = 2 * CUSHION * self.power_unit_mw * (method.solve != "central")

        def box(share: np.ndarray) -> Box:
            return Box.of_limits(least_mw + share[:, None] * (firm_mw - least_mw), 0 * firm_mw)

        share = largest_level(network, box, 1.0, 1.0)
        if (short := share < 1).any():
            import_mw = np.where(short[:, None], -box(share).low_mw, self.import_request_mw)
            try:
                trade_within(self, self.no_partners, method.solver, Box.of_limits(import_mw, 0 * import_mw))
            except InfeasibleError:
                network = sparing_continuous_taps(network, firm_mw)
                return replace(self, network=granting(network, firm_mw + cushion_mw)), (FIRM_DEMAND_ADDS,)
        return replace(self, network=granting(network, least_mw + cushion_mw) if cushion_mw else network), ()

    def _within(self, method: Method, allocation: Allocation) -> Clearing:
        if method.solve == "central":
            clearing = trade_within(self, self.trading_partners, method.solver, allocation.box)
        else:
            clearing = negotiate_trades(self, method, allocation.box)
        return replace(clearing, figures=allocation.figures | clearing.figures, notes=allocation.notes + clearing.notes)
