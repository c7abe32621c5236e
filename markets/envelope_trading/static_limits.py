"""Export limits that stay the same all day: what an operator can do without dynamic envelopes."""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from markets.connected import ROUNDING
from markets.envelope_trading.outcomes import operating_costs
from markets.envelope_trading.trading import Clearing, PoolProblem, Terms, export_distance, trade_within
from markets.market import Method
from netsim.allocation.allocate import granting_floors
from netsim.allocation.levels import admitting, granting, is_safe, largest_level
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box, Network, Problem, minimise_on


@dataclass(frozen=True, eq=False)
class StaticLimits:
    """The limits are found in AC whatever the market's model, beside import limits that are given."""

    terms: Terms
    method: Method
    import_limit_mw: np.ndarray

    @cached_property
    def one_for_all(self) -> Clearing:
        level = self._common_level_mw
        return replace(self._trade(self._bounded(level)), figures={"static_limit_mw": level})

    def best_per_site(self, selling: np.ndarray) -> Clearing:
        """Find the limits that cost the prosumers least, knowing the day and their directions `selling`."""
        self.method.progress("the best constant limit for each site")
        try:
            found = self._trade(self._made_safe(self._cheapest_mw(selling)))
        except (ConvergenceError, InfeasibleError) as error:
            note = f"The search for a limit per site failed, so this regime has the common one: {error}"
            return replace(self.one_for_all, figures={}, notes=(*self.one_for_all.notes, note))
        # The search leaves the directions of batteries free, so at negative prices it can misjudge.
        best = min(found, self.one_for_all, key=lambda clearing: operating_costs(self.terms, clearing).sum())
        return replace(best, figures={})

    @cached_property
    def _network(self) -> Network:
        own = self.terms.network
        network = own if own.model == "ac" else own.changed(model="ac")
        return granting(granting_floors(network, self.terms.connections), self.import_limit_mw * (network is own))

    @cached_property
    def _safe_import_mw(self) -> np.ndarray:
        """A linear model's import limits may be unsafe by themselves. That is no reason to forbid all export."""
        if self.terms.network.model == "ac":
            return self.import_limit_mw
        floor_mw = np.broadcast_to(self._bounded(0.0), self._network.shape)
        share = largest_level(
            self._network, lambda share: Box.of_limits(share[:, None] * self.import_limit_mw, floor_mw), 1, 1
        )
        return share[:, None] * self.import_limit_mw

    @cached_property
    def _common_level_mw(self) -> float:
        top = self._bounded(np.inf).max()
        levels = largest_level(self._network, lambda level: self._box(level[:, None]), self.terms.power_unit_mw, top)
        return float(levels.min())

    def _bounded(self, export_mw: np.ndarray | float) -> np.ndarray:
        exports = self.terms.connections.exports
        return np.clip(export_mw, exports.floor_mw, exports.most_mw(self._network))

    def _box(self, export_mw: np.ndarray | float) -> Box:
        return Box.of_limits(self._safe_import_mw, np.broadcast_to(self._bounded(export_mw), self._network.shape))

    def _trade(self, export_mw: np.ndarray) -> Clearing:
        limits = Box.of_limits(self.import_limit_mw, export_mw + np.zeros(self._network.shape))
        return trade_within(self.terms, self.terms.trading_partners, self.method.solver, limits)

    def _cheapest_mw(self, selling: np.ndarray) -> np.ndarray:
        terms = self.terms
        unit = self.terms.power_unit_mw
        pool = PoolProblem(terms, terms.trading_partners, directions=selling)
        usable_mw = self._bounded(terms.participants.most_export_mw.max(axis=0))[None, :]
        limit = cp.Variable(usable_mw.shape)
        injection = pool.plan.p_mw / unit
        export = np.ones((len(self._network.timeline), 1)) @ limit
        bounds = [limit >= self._bounded(0 * usable_mw) / unit, limit <= usable_mw / unit]
        within = [injection <= export + ROUNDING, injection >= -self.import_limit_mw / unit - ROUNDING]
        problem = Problem(
            cost=pool.cost + terms.cost_unit_per_mw * export_distance(unit * limit, usable_mw, unit),
            constraints=[*pool.constraints, *bounds, *within],
            power_unit_mw=unit,
            cost_unit_per_mw=terms.cost_unit_per_mw,
            p_mw=unit * export,
            lowest_p_mw=cp.Constant(-self._safe_import_mw),
            start=self._box(np.minimum(self._common_level_mw, usable_mw)),
            steady=True,
        )
        # Scarce import limits lie right on a limit of the feeder, and no choice of export can draw them back.
        network = admitting(self._network, self._box(0.0))
        return minimise_on(network, problem, self.method.solver, self.method.progress).box.high_mw[0]

    def _made_safe(self, export_mw: np.ndarray) -> np.ndarray:
        """Scale the limits back by as much as the network's own were relaxed for the search."""
        if is_safe(self._network, self._box(export_mw)).all():
            return self._bounded(export_mw)
        shares = largest_level(self._network, lambda share: self._box(share[:, None] * export_mw), 1, 1)
        return self._bounded(shares.min() * export_mw)
