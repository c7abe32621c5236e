"""The dispatch, and the regimes that it is compared with."""

from dataclasses import dataclass, replace
from functools import partial

from markets.dispatch.clearing import clear
from markets.dispatch.outcomes import outcome_of
from markets.dispatch.problem import Regime
from markets.dispatch.terms import Terms
from markets.market import Market, Method
from markets.outcome import Outcome
from netsim.allocation import Allocation
from netsim.errors import InputError


@dataclass(frozen=True, eq=False)
class Dispatch(Terms, Market):
    def clear(self, method: Method) -> Outcome:
        if method.solve != "central":
            raise InputError("a dispatch is the central baseline and has no distributed form; leave out --solve")
        if self.rule is None:
            return self._outcome(Regime("constrained", hedged=self.network.uncertainty is not None), method)
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def _within(self, method: Method, allocation: Allocation) -> Outcome:
        hedged = self.network.uncertainty is not None
        outcome = self._outcome(Regime("envelopes", hedged=hedged, limits=allocation.box), method)
        figures, notes = {**outcome.figures, **allocation.figures}, outcome.notes + allocation.notes
        return replace(outcome, envelopes=allocation.envelopes, figures=figures, notes=notes)

    def compare(self, method: Method) -> list[Outcome]:
        last, others = self.clear(method), [Regime("unconstrained", on_network=False)]
        if self.network.uncertainty is not None:
            others.append(Regime("deterministic"))
        method.progress("the regimes to compare with")
        return [*(self._outcome(regime, method) for regime in others), last]

    def _outcome(self, regime: Regime, method: Method) -> Outcome:
        return outcome_of(clear(self, regime, method))
