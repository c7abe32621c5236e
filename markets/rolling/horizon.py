"""The state of a simulation: decide an interval on forecasts, carry it out against what happens, and move on.

An interval is decided by the market's plan over a window, or by the powers that the sites want. `cleared` and `wanted`
each return a `Step` and leave the devices as they are. Only `keep` moves them on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from markets.devices.device import State
from markets.envelope_trading import EnvelopeTrading
from markets.market import USUAL_RULE, Method
from markets.own.market import OwnMarket, Remarks
from markets.participant import Participants, SetPoints
from markets.rolling.carrying_out import ROUNDING, carry_out, reach
from markets.rolling.plans import BLANKS, Bids, Rollable, WindowPlan, plan_near, plan_of_offers, plan_within, window_of
from markets.trades import Trades
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box

# A state that is this near to the planned one, such as a battery's charge as a share of its size, has kept to the plan.
ON_PLAN = 1e-4
ALLOCATED_AT_ONCE = 96
# Steps share these, so that a long simulation does not grow.
NO_TRADES = np.zeros((0, 5))
NO_REMARKS = Remarks()


@dataclass(frozen=True, eq=False)
class Step:
    """One interval of a plan that was made at `planned_at`. `planned` has a value per site for each of `BLANKS`.

    `set_points` and the `powers` that came of them have an array for each device. `trades` has a row of seller, buyer,
    power, price and fee for each.
    """

    planned_at: int
    planned: Mapping[str, np.ndarray]
    set_points: Sequence[np.ndarray]
    powers: Sequence[np.ndarray]
    trades: np.ndarray
    remarks: Remarks


@dataclass(frozen=True, eq=False)
class CarriedOut:
    """These `rows` of the series. `columns` are what was planned and what happened, as tables of them by sites."""

    rows: slice
    columns: Mapping[str, np.ndarray]
    set_points: SetPoints
    trades: Trades

    @classmethod
    def of(
        cls, rows: slice, planned: Mapping[str, np.ndarray], set_points: SetPoints, trades: Sequence[np.ndarray]
    ) -> "CarriedOut":
        injections = {"planned_mw": planned["p_mw"], "p_mw": set_points.injection_mw}
        seller, buyer, p_mw, price, fee = np.vstack(trades).T
        interval = np.arange(len(trades)).repeat([len(each) for each in trades])
        sales = Trades(interval, seller.astype(int), buyer.astype(int), p_mw, price, fee)
        return cls(rows, {**planned, **injections, **set_points.columns()}, set_points, sales)


class RuleLimits:
    """A rule's envelopes rest on the forecasts alone, so each interval's are found once, when first asked for."""

    def __init__(self, forecast: Rollable, method: Method) -> None:
        self.rule = forecast.rule or USUAL_RULE
        self._forecast = forecast
        self._solver = method.solver
        self._ends = np.full((3, *forecast.participants.shape), np.nan)

    def __getitem__(self, rows: slice) -> Box:
        size = ALLOCATED_AT_ONCE
        for first in range(rows.start - rows.start % size, rows.stop, size):
            if np.isnan(self._ends[0, first, 0]):
                block = slice(first, first + size)
                box = window_of(self._forecast, block).under_rule(self.rule, self._solver, lambda offer: offer.box)
                self._ends[:, block] = box.low_mw, box.high_mw, box.q_mvar
        low_mw, high_mw, q_mvar = self._ends[:, rows].copy()
        return Box(low_mw, high_mw, q_mvar)


@dataclass(eq=False)
class Horizon:
    """Plans cover `length` intervals of the `forecast`, and are followed for `stride` of them.

    Of the `actual` market, only the row that is being carried out is ever read. `plan` was made at `planned_at`.
    `ignoring` marks the sites that do not hold themselves to their envelopes.
    """

    forecast: Rollable
    actual: Rollable
    method: Method
    length: int
    stride: int = 1
    ignoring: np.ndarray | bool = False

    def __post_init__(self) -> None:
        self.total = self.actual.participants.shape[0]
        self.limits = RuleLimits(self.forecast, self.method)
        self.reset()

    def reset(self) -> None:
        sites = self.actual.participants
        self.plan: WindowPlan | None = None
        self.planned_at = 0
        self._planned = {name: np.full(sites.shape, blank) for name, blank in BLANKS.items()}
        self._powers = [np.full((self.total, len(device)), np.nan) for device in sites.devices]
        self._trades: list[np.ndarray] = []
        self.remarks: list[Remarks] = []
        self._states: list[State] = [{} for _ in sites.devices]
        self._planned_states = self._states
        self._now: dict[bool, Participants] = {}

    def progress(self) -> dict[str, Any]:
        """Return all that the steps so far have changed, for `restore` on a horizon of the same markets."""
        names = ("plan", "planned_at", "_planned", "_powers", "_trades", "remarks", "_states", "_planned_states")
        return {name: getattr(self, name) for name in names}

    def restore(self, progress: Mapping[str, Any]) -> None:
        self.reset()
        vars(self).update(progress)

    @property
    def done(self) -> int:
        return len(self._trades)

    def so_far(self) -> CarriedOut:
        rows = slice(0, self.done)
        sites = self.actual.participants
        set_points = SetPoints(
            sites if self.done == self.total else sites.window(rows), [p_mw[rows] for p_mw in self._powers]
        )
        planned = {name: values[rows] for name, values in self._planned.items()}
        return CarriedOut.of(rows, planned, set_points, self._trades)

    def sites_now(self, actual: bool = False) -> Participants:
        """Return the devices in the coming interval, in the state that the last has left."""
        if actual not in self._now:
            market = self.actual if actual else self.forecast
            self._now[actual] = market.participants.window(self._row, self._states)
        return self._now[actual]

    def step(self) -> Step:
        self.keep(step := self.cleared())
        return step

    def cleared(self, bids: Bids | None = None) -> Step:
        """Carry out the market's plan, which is made anew if it is due. Bids hold for this interval alone."""
        now = self.done
        if bids is not None:
            plan, planned_at = self._new_plan(bids), now
            self.plan = None
        else:
            if self.plan is None or self._is_due(self.plan):
                self.plan = self._new_plan()
                self.planned_at = now
            plan, planned_at = self.plan, self.planned_at
        row = now - planned_at
        planned = {name: values[row] for name, values in plan.columns.items()}
        set_points = [p_mw[row] for p_mw in plan.set_points]
        powers = carry_out(self.sites_now(actual=True), self._heeded(planned), set_points)
        return Step(planned_at, planned, set_points, powers, _sales(plan.trades, row), plan.remarks)

    def wanted(self, wanted_mw: np.ndarray, battery_mw: np.ndarray | None = None, bids: Bids | None = None) -> Step:
        """Carry out wanted net injections within the rule's envelopes. With bids, they are first offered to the market.

        What is planned, and offered, is as much of them as the forecast allows.
        """
        limits = self.limits[self._row]
        low_mw, high_mw = limits.low_mw[0], limits.high_mw[0]
        aim_mw = np.where(self.ignoring, wanted_mw, wanted_mw.clip(low_mw, high_mw))
        forecast = self.sites_now()
        set_points = reach(forecast, aim_mw, battery_mw)
        planned = {name: np.full(len(forecast), blank) for name, blank in BLANKS.items()}
        planned |= {"wanted_mw": wanted_mw, "import_limit_mw": -low_mw, "export_limit_mw": high_mw}
        planned["p_mw"] = offered_mw = forecast.total(set_points)
        trades = NO_TRADES
        remarks = NO_REMARKS
        if bids is not None:
            plan = plan_of_offers(window_of(self.forecast, self._row, bids=bids), self.method, limits, offered_mw)
            planned |= {name: plan.columns[name][0] for name in ("p_mw", "price_per_mwh")}
            aim_mw = np.where(np.isclose(planned["p_mw"], offered_mw, ROUNDING), aim_mw, planned["p_mw"])
            trades = _sales(plan.trades, 0)
            remarks = plan.remarks
        is_exact = self.actual is self.forecast and bids is None
        powers = set_points if is_exact else reach(self.sites_now(actual=True), aim_mw, battery_mw)
        self.plan = None
        return Step(self.done, planned, set_points, powers, trades, remarks)

    def preview(self, step: Step) -> CarriedOut:
        """Return what comes of a step that is yet to be kept."""
        set_points = SetPoints(self.sites_now(actual=True), [p_mw[None] for p_mw in step.powers])
        planned = {name: values[None] for name, values in step.planned.items()}
        return CarriedOut.of(self._row, planned, set_points, [step.trades])

    def keep(self, step: Step) -> None:
        """Record an interval and move the devices on. To keep the steps of a stopped run again restores its state."""
        now = self.done
        for name, values in self._planned.items():
            values[now] = step.planned[name]
        for values, p_mw in zip(self._powers, step.powers, strict=True):
            values[now] = p_mw
        as_planned = self.sites_now()
        if step.planned_at != now:
            as_planned = self.forecast.participants.window(self._row, self._planned_states)
        self._planned_states = _states_after(as_planned, step.set_points)
        self._states = _states_after(self.sites_now(actual=True), step.powers)
        self._now = {}
        self._trades.append(step.trades if step.trades.size else NO_TRADES)
        self.remarks.append(step.remarks)

    @property
    def _row(self) -> slice:
        return slice(self.done, self.done + 1)

    def _heeded(self, planned: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        """A site that ignores its envelope knows no limit, and does not curtail for one."""
        limits = {
            name: np.where(self.ignoring, np.inf, planned[name]) for name in ("import_limit_mw", "export_limit_mw")
        }
        is_held_back = self.ignoring & np.isclose(planned["p_mw"], planned["export_limit_mw"], ROUNDING)
        return {**planned, **limits, "curtailed_mw": np.where(is_held_back, 0.0, planned["curtailed_mw"])}

    def _is_due(self, plan: WindowPlan) -> bool:
        """Nothing new is known if the plan runs to the end and the devices have kept to it.

        Clearing again would then only change the prices, which are not unique once a battery has no choice left.
        """
        if self.done - self.planned_at < self.stride:
            return False
        if isinstance(self.forecast, OwnMarket) and self.forecast.mechanism.learns:
            return True
        pairs = zip(self._states, self._planned_states, strict=True)
        strayed = any((abs(state[name] - planned[name]) > ON_PLAN).any() for state, planned in pairs for name in state)
        return strayed or self.planned_at + len(plan) < self.total

    def _new_plan(self, bids: Bids | None = None) -> WindowPlan:
        """If the devices cannot end the window in their usual state, they need only end it as they would idle."""
        rows = slice(self.done, min(self.done + self.length, self.total))
        window = window_of(self.forecast, rows, self._states, bids)
        limits = None if self.forecast.issuing_rule is None else self.limits[rows]
        try:
            return self._clear(replace(window, participants=_with_reachable_ends(window.participants, limits)), limits)
        except (InfeasibleError, ConvergenceError):
            try:
                return self._clear(replace(window, participants=_with_idle_ends(window.participants)), limits)
            except (InfeasibleError, ConvergenceError) as error:
                error.args = (f"in the clearing at {self.forecast.network.timeline.label(self.done)}: {error}",)
                raise

    def _clear(self, window: Rollable, limits: Box | None) -> WindowPlan:
        method = self.method
        if (rule := window.issuing_rule) is None:
            near = None
            if isinstance(window, EnvelopeTrading) and self.plan is not None and self.stride == 1:
                near = plan_near(window, method, self._last_exports(self.plan, window))
            return near or plan_within(window, method, None)
        try:
            return plan_within(window, method, limits)
        except InfeasibleError:
            return window.under_rule(rule, method.solver, lambda offer: plan_within(window, method, offer.box))

    def _last_exports(self, plan: WindowPlan, window: Rollable) -> np.ndarray:
        """An interval that the last plan did not cover is taken to be like the same time a day before."""
        day = round(24 / window.step_hours)
        rows = self.done - self.planned_at + window.network.intervals
        day_before = np.where(rows >= day, rows - day, -1).clip(max=len(plan) - 1)
        return plan.columns["export_limit_mw"][np.where(rows < len(plan), rows, day_before)]


def _sales(trades: Trades, row: int) -> np.ndarray:
    columns = np.broadcast_arrays(trades.seller, trades.buyer, trades.p_mw, trades.price_per_mwh, trades.fee_per_mwh)
    return np.column_stack(columns)[trades.interval == row]


def _states_after(sites: Participants, powers: Sequence[np.ndarray]) -> list[State]:
    return [device.state_after(p_mw, sites.step_hours) for device, p_mw in zip(sites.devices, powers, strict=True)]


def _with_reachable_ends(sites: Participants, limits: Box | None) -> Participants:
    """Aim each device at a final state that its power allows, in the room that the others leave in the envelope."""
    unlimited = np.full(sites.shape, np.inf)
    low_mw = -unlimited if limits is None else limits.low_mw + sites.firm_import_mw
    high_mw = unlimited if limits is None else limits.high_mw + sites.most_import_mw
    devices = []
    for device, power in sites.ranges.items():
        own_low_mw = low_mw[:, device.site] + power.firm_mw
        own_high_mw = high_mw[:, device.site] + np.minimum(power.low_mw, 0)
        devices.append(device.with_reachable_end(own_low_mw, own_high_mw, sites.step_hours))
    return sites.with_devices(*devices)


def _with_idle_ends(sites: Participants) -> Participants:
    idle = ((device, power.firm_mw) for device, power in sites.ranges.items())
    return sites.with_devices(*(device.with_reachable_end(p_mw, p_mw, sites.step_hours) for device, p_mw in idle))
