"""The bidding game, played by modified best response.

With the sensitivity a, a user with the net demand q at the price λ bids b = q + a λ. The operator answers the bids with
the prices nearest to both zero and the last ones at which the net demands b - a λ fit the network. That repeats until
the users want what they are cleared. Condition C1, which ensures it, is a > 1 / (2 `disutility_quadratic`) for all.

Three things go beyond the paper's Algorithm 1. The default sensitivity uses the smallest quadratic term, which is
private, though any larger a will do. Prices gain momentum only with that default. And a linear programme that sees
both sides checks that an equilibrium exists, since no player can tell prices that run away from prices with far to go.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from markets.energy_sharing.microgrid import Clearing, Microgrid
from markets.energy_sharing.players import Operator, Users
from netsim.errors import ConvergenceError, InfeasibleError, InputError
from netsim.models import Box
from netsim.models.claims import claims
from netsim.progress import Round, report
from netsim.regions.absorption import Absorption
from netsim.regions.programmes import Shortfall

# Condition C1 is a strict inequality.
ABOVE_CONDITION = 1.05
PLAIN_ROUNDS = 40
MOST_MODELS = 40
MOST_FAILED_MODELS = 4
PATIENCE_ROUNDS = 100
NO_SHORTFALL = 1e-8
LEAST_PROGRESS = 0.99
LEAST_REVERSALS = 4


@dataclass(frozen=True)
class Bidding:
    """`sensitivity` is the MW by which a bid shrinks per unit of price. None takes it from condition C1.

    `tolerance` bounds the users' total mismatch, as a share of a typical user's size.
    """

    sensitivity: float | None = None
    max_rounds: int = 5000
    tolerance: float = 1e-6


def play(microgrid: Microgrid, bidding: Bidding, limits: Box, progress: Callable[[str], None]) -> Clearing:
    """Intervals are separate games, counted as if they were played side by side."""
    network = microgrid.network
    if network.model == "socp":
        raise InputError("the bidding game needs the model dc, lindistflow or ac; socp can only be solved centrally")
    safe = safe_sensitivity(microgrid)
    buying = np.zeros(microgrid.own_demand_mw.shape[1], bool)

    def played(interval: int, selling: np.ndarray) -> _Game:
        report(progress, Round("bidding", f"bidding for {network.timeline.label(interval)}"))
        game = _Game(microgrid, interval, limits, bidding, safe, selling)
        game.find_equilibrium()
        return game

    games = [played(int(interval), buying) for interval in network.intervals]
    if microgrid.tariff.inverted.any():
        games = _in_better_directions(microgrid, games, played)
    prices = np.array([game.price for game in games])
    demand_mw = np.array([game.users.demand_mw(game.price) for game in games])
    rounds = pd.concat([pd.DataFrame(game.residuals, columns=["primal_residual", "dual_residual"]) for game in games])
    by_round = rounds.groupby(level=0)
    history = by_round.max().assign(messages=2 * len(microgrid.site_names) * by_round.size().cumsum())
    history.insert(0, "topic", "sharing")
    history.insert(0, "iteration", history.index + 1)
    figures = {"iterations": len(history), "messages": int(history.messages.iloc[-1])}
    claimed = claims(
        network, network.scheduled(microgrid.spare_mw - demand_mw, microgrid.participants.available_mw).excess
    )
    return Clearing(
        demand_mw, prices, figures | {"sensitivity": games[0].sensitivity}, claimed, {"convergence": history}
    )


def _in_better_directions(
    microgrid: Microgrid, buying: list["_Game"], played: Callable[[int, np.ndarray], "_Game"]
) -> list["_Game"]:
    """An inverted interval may have an equilibrium at either price. Both are played, and all rounds are counted."""
    inverted = np.flatnonzero(microgrid.tariff.inverted).tolist()
    everywhere = microgrid.own_demand_mw.shape[1]
    selling = [played(at, np.ones(everywhere, bool)) if at in inverted else game for at, game in enumerate(buying)]
    at_purchase = np.array([game.users.demand_mw(game.price) for game in buying])
    at_sale = np.array([game.users.demand_mw(game.price) for game in selling])
    kept = list(buying)
    for at, sells in zip(inverted, microgrid.better_selling(at_purchase, at_sale), strict=True):
        tried = [buying[at], selling[at], *([played(at, sells)] if sells.any() and not sells.all() else [])]
        kept[at] = tried[-1] if sells.any() else tried[0]
        trials = [residual for game in tried if game is not kept[at] for residual in game.residuals]
        kept[at].residuals = trials + kept[at].residuals
    return kept


def safe_sensitivity(microgrid: Microgrid) -> float:
    """Return a sensitivity just above the steepest response of any user to its price."""
    elastic = (microgrid.loads.max_mw > microgrid.loads.min_mw).any(axis=0)
    quadratic = microgrid.loads.disutility_quadratic
    if len(flat := np.flatnonzero(elastic & (quadratic <= 0))):
        raise InputError(
            f"the bidding game needs a disutility_quadratic above 0 for every elastic user, and "
            f"{microgrid.site_names[flat[0]]} has none; give one, or solve centrally"
        )
    if not elastic.any():
        return microgrid.power_unit_mw / microgrid.price_unit_per_mwh
    return float(ABOVE_CONDITION / (2 * quadratic[elastic].min()))


class _Game:
    def __init__(
        self, microgrid: Microgrid, interval: int, limits: Box, bidding: Bidding, safe: float, selling: np.ndarray
    ) -> None:
        self.bidding = bidding
        self.safe = safe
        self.sensitivity = bidding.sensitivity or safe
        self.users = Users.of(microgrid, interval)
        self.coupling = microgrid.coupling(microgrid.network, interval, limits)
        self.operator = Operator(microgrid, self.coupling, self.sensitivity, selling)
        self.model = microgrid.network.model
        self.when = microgrid.network.timeline.label(interval)
        self.site_names = microgrid.site_names
        self.unit_mw = microgrid.power_unit_mw
        self.price, self.bid_mw, self.injection_mw = np.zeros((3, len(self.site_names)))
        self.residuals: list[tuple[float, float]] = []

    def find_equilibrium(self) -> None:
        """The operator linearises the power flow anew after each agreement, until that changes nothing."""
        failures = 0
        for number in range(MOST_MODELS):
            start = len(self.residuals)
            start_price = self.price
            start_bid_mw = self.bid_mw
            try:
                self._bid()
                if self.model == "dc" or (number and len(self.residuals) == start + 1):
                    return
            except InfeasibleError:
                # A model that is linear elsewhere can hide an equilibrium, so renew it before giving up.
                failures += 1
                if self.model == "dc" or failures == MOST_FAILED_MODELS:
                    raise self._no_equilibrium() from None
                self.price = start_price
                self.bid_mw = start_bid_mw
            if not self.operator.follow_power_flow(self.injection_mw):
                raise ConvergenceError(f"{self.when}: the power flow has no solution at the bids; solve centrally")
        raise ConvergenceError(f"{self.when}: the bids and the {self.model} power flow did not agree; solve centrally")

    def _bid(self) -> None:
        cleared = self.price
        step = 0 * self.price
        run = -PLAIN_ROUNDS
        reversals = 0
        for number in range(1, self.bidding.max_rounds - len(self.residuals) + 1):
            last_cleared = cleared
            last_step = step
            try:
                cleared, self.injection_mw = self.operator.clear(self.bid_mw, self.price)
            except ConvergenceError:
                self._require_equilibrium()
                raise
            step = cleared - self.price
            mismatch_mw = self.users.spare_mw - self.users.demand_mw(cleared) - self.injection_mw
            residuals = abs(mismatch_mw).sum() / self.unit_mw, self.sensitivity * abs(step).sum() / self.unit_mw
            self.residuals.append(residuals)
            agreed = max(residuals) <= self.bidding.tolerance
            # Where few users still respond, plain steps crawl. Momentum builds until a step turns against it.
            run = run + 1 if run < 0 or step @ (cleared - last_cleared) > 0 else 0
            momentum = run / (run + 3) if run > 0 and self.bidding.sensitivity is None and not agreed else 0.0
            self.price = cleared + momentum * (cleared - last_cleared)
            self.bid_mw = self.users.bid_mw(self.price, self.sensitivity)
            if agreed:
                return
            if number == PATIENCE_ROUNDS:
                self._require_equilibrium()
            reversals += int(step @ last_step < 0)
            if number % (2 * PATIENCE_ROUNDS) == 0:
                self._require_no_oscillation(reversals)
                reversals = 0
        raise ConvergenceError(
            f"{self.when}: the bidding stopped at its limit of {self.bidding.max_rounds} rounds with a residual of "
            f"{max(self.residuals[-1]):.1e}, above the tolerance of {self.bidding.tolerance:.0e}. Nothing is issued. "
            f"{self._advice() or 'Raise max_rounds, or solve centrally to see whether the case is feasible'}"
        )

    def _require_equilibrium(self) -> None:
        """No player can tell prices that run away from prices with far to go. A programme that sees both sides can."""
        if self._shortfall().at(None) > NO_SHORTFALL * self.unit_mw:
            raise InfeasibleError

    def _shortfall(self) -> Shortfall:
        users = self.users
        held = Absorption(self.coupling, np.zeros(0, int), users.spare_mw, users.min_mw, users.max_mw, self.unit_mw)
        return Shortfall(held.system(self.operator.rows))

    def _require_no_oscillation(self, reversals: int) -> None:
        before, now = np.reshape(self.residuals[-2 * PATIENCE_ROUNDS :], (2, -1)).mean(axis=1)
        if self._advice() and reversals >= LEAST_REVERSALS and now > LEAST_PROGRESS * before:
            raise ConvergenceError(f"{self.when}: the prices oscillate and do not settle. {self._advice()}")

    def _advice(self) -> str:
        if self.sensitivity >= self.safe:
            return ""
        return f"The sensitivity of {self.sensitivity:g} is low; leave it out, or give at least {self.safe:.3g}"

    def _no_equilibrium(self) -> InfeasibleError:
        shortfall = self._shortfall()
        shortfall.at(None)
        return InfeasibleError(
            f"{self.when}: there is no equilibrium, because of {'; '.join(shortfall.causes())}. "
            "`gridclear region` shows which outputs can be absorbed"
        )
