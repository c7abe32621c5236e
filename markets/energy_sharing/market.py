"""The sharing market, the regimes that it is compared with, and the outputs that it can absorb."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from markets.energy_sharing.central import dispatch_centrally
from markets.energy_sharing.game import Bidding, play
from markets.energy_sharing.microgrid import Dispatch, Microgrid
from markets.energy_sharing.outcomes import GRID_ONLY, outcome_of, serve_alone
from markets.market import Market, Method, RegionRequest, Regions
from markets.outcome import Outcome
from netsim.allocation import Allocation, allocate
from netsim.allocation.levels import granting
from netsim.errors import InfeasibleError, InputError
from netsim.models import Box
from netsim.regions.absorption import Absorption
from netsim.solvers import Solver

NO_WORSE = (
    "No output mends the limits that the feeder breaks by itself, so the region is of those that make them no worse."
)


@dataclass(frozen=True, eq=False)
class EnergySharing(Microgrid, Market):
    """The users with a plant are the axes of a region. With a `rule`, users keep inside its envelopes."""

    rule: str | None
    bidding: Bidding

    def clear(self, method: Method) -> Outcome:
        if self.rule is None:
            return outcome_of(self, "constrained", self._dispatch(method, self._caps))
        return self.under_rule(self.rule, method.solver, partial(self._within, method))

    def import_needs_mw(self) -> list[np.ndarray]:
        return [self.users.lacking_mw + self.loads.min_mw]

    def _dispatch(self, method: Method, limits: Box) -> Dispatch:
        if method.solve == "central":
            return dispatch_centrally(self, method, limits)
        market = self
        if self.network.carries_on:
            # The operator of the game must know beforehand how far the feeder's own violations can be relieved.
            injection_mw = self.spare_mw - dispatch_centrally(self, method, limits).demand_mw
            relieved = self.network.flow(self.network.intervals, injection_mw).excess
            market = replace(self, network=self.network.conceding(relieved))
        return play(market, self.bidding, limits, method.progress)

    def _within(self, method: Method, allocation: Allocation) -> Outcome:
        dispatch = self._dispatch(method, allocation.box)
        dispatch = replace(dispatch, figures=allocation.figures | dispatch.figures)
        return replace(outcome_of(self, "envelopes", dispatch, allocation.notes), envelopes=allocation.envelopes)

    def compare(self, method: Method) -> list[Outcome]:
        """The baselines are always solved centrally."""
        constrained = self.clear(method)
        baselines = {GRID_ONLY: serve_alone(self), "unconstrained": dispatch_centrally(self, method, None)}
        return [*(outcome_of(self, regime, dispatch) for regime, dispatch in baselines.items()), constrained]

    def regions(self, request: RegionRequest) -> Regions:
        """An equilibrium exists exactly where a dispatch does, so the market's region is the central one."""
        renewable_mw = self.users.renewables.available_mw
        interval = int(renewable_mw.sum(axis=1).argmax()) if request.interval is None else request.interval
        axes = self._axes(request.axes)
        base_mw = self.spare_mw[interval].copy()
        base_mw[axes] = -self.users.demand_mw[interval, axes]
        limits = self._caps if self.rule is None else allocate(self.network, self.connections, self.rule, Solver()).box
        coupling = self.coupling(interval, limits)
        ends = (self.loads.min_mw[interval], self.loads.max_mw[interval])
        absorption = Absorption(coupling, axes, base_mw, *ends, self.power_unit_mw)
        notes = self._notes_on_region(interval)
        try:
            central = absorption.dispatchable(request.search)
        except InfeasibleError:
            if not self.network.stressed[interval]:
                raise
            coupling = replace(coupling, network=granting(self.network))
            absorption, notes = replace(absorption, coupling=coupling), (*notes, NO_WORSE)
            central = absorption.dispatchable(request.search)
        surveys = {"central": central, "sharing": central, "self_serving": absorption.self_serving(request.search)}
        return Regions(interval, renewable_mw[interval, axes], surveys, notes)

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

    def _axes(self, chosen: tuple[str, ...] | None) -> np.ndarray:
        if chosen is None:
            if not self.users.installed_mw.any():
                raise InputError("a region needs an axis; give a user a renewable_mw above 0, or name one with --axis")
            return np.flatnonzero(self.users.installed_mw)
        names = self.site_names
        if unknown := [name for name in chosen if name not in names]:
            raise InputError(f"the axis {unknown[0]!r} is not a user; the users are {', '.join(names[:20])}")
        if not chosen or len(set(chosen)) < len(chosen):
            raise InputError("the axes must name at least one user, and none twice")
        return np.array([names.index(name) for name in chosen])

    @property
    def _caps(self) -> Box:
        ways = (self.connections.imports, self.connections.exports)
        return Box.of_limits(*(np.broadcast_to(way.cap_mw, self.network.shape) for way in ways))
