"""The alliance under envelopes, and the regimes that it is compared with."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from markets.market import Market, Method
from markets.outcome import Outcome
from markets.settlement import Bargainer
from markets.vpp_bargaining.accounts import alliance_of, where_it_pays
from markets.vpp_bargaining.central import Clearing, clear_centrally, stand_alone
from markets.vpp_bargaining.distributed import negotiate_trades
from markets.vpp_bargaining.outcomes import outcome_of
from markets.vpp_bargaining.settling import settle
from markets.vpp_bargaining.terms import Terms
from netsim.allocation import Allocation
from netsim.models import Box


@dataclass(frozen=True, eq=False)
class VppBargaining(Terms, Market):
    def clear(self, method: Method) -> Outcome:
        method = self._with_search(method)
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def import_needs_mw(self) -> list[np.ndarray]:
        plants = self.plants
        charging_mw = plants.sessions.on_arrival_mw(self.network.shape, self.step_hours)
        return [plants.lacking_mw - plants.shiftable_mw, plants.lacking_mw + charging_mw]

    def _within(self, method: Method, allocation: Allocation) -> Outcome:
        """A plant's cost alone is under the same envelope, which it would have to keep outside the alliance too."""
        method.progress("each plant alone")
        alone = stand_alone(self, allocation.box, method.solver)
        outcome = self._trading("envelopes", allocation.box, alone, method)
        figures, notes = {**outcome.figures, **allocation.figures}, allocation.notes + outcome.notes
        return replace(outcome, envelopes=allocation.envelopes, figures=figures, notes=notes)

    def compare(self, method: Method) -> list[Outcome]:
        """The two baselines are always solved centrally."""
        envelopes, central = self.clear(method), replace(self._with_search(method), solve="central")
        method.progress("the regimes to compare with")
        alone = stand_alone(self, None, central.solver)
        grid_only = outcome_of(self, "grid_only", alone, alone, None)
        return [grid_only, self._trading("unconstrained", None, alone, central), envelopes]

    def _with_search(self, method: Method) -> Method:
        return replace(method, solver=replace(method.solver, search=self.search))

    def _trading(self, regime: str, limits: Box | None, alone: Clearing, method: Method) -> Outcome:
        method.progress("the alliance")
        bargainer = None if method.solve == "central" else Bargainer(self.negotiation, method.progress)
        if bargainer:
            together = negotiate_trades(self, limits, alone, method.solver, method.progress)
        else:
            together = clear_centrally(self, limits, method.solver)
        together = where_it_pays(self, alone, together)
        settled = settle(self, alliance_of(self, alone, together), limits, method.solver, bargainer, method.progress)
        return outcome_of(self, regime, alone, together, settled)
