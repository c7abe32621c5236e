"""One prosumer in the negotiation. It knows its own devices and the notice, and nothing of the network."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from markets.admm import Pull
from markets.admm.mixed_problem import MixedProblem
from markets.devices import Batteries
from markets.devices.device import Mode
from markets.directions import SEARCH, Directions, open_directions
from markets.envelope_trading.commitments import LEAST_BURNING, reluctance
from markets.envelope_trading.trading import export_distance, import_shortfall
from markets.participant import Participants, Plan
from markets.tariff import Tariff
from netsim.solvers import Solver

TRADES = "trades"
LIMITS = "limits"
# In typical sites: how much more room a prosumer asks for than it needs, so that a residual cannot cut into it.
CUSHION = 5e-6


@dataclass(frozen=True, eq=False)
class Notice:
    """What all prosumers are told.

    In `crowded` intervals the feeder cannot carry every connection's full import, and in `tight` ones not the requests.
    With `commitments`, limits may be negative.
    """

    tariff: Tariff
    unit_mw: float
    crowded: np.ndarray
    tight: np.ndarray
    commitments: bool = False


class ProsumerAgent:
    """`import_mw` and `export_mw` are the most that it can be given.

    With a `request_mw` for import it negotiates its limits: export in every interval, and then import.
    `bill` is what its last plan comes to at the tariff and for its devices, in typical costs.
    """

    def __init__(
        self,
        own: Participants,
        notice: Notice,
        import_mw: np.ndarray,
        export_mw: np.ndarray,
        request_mw: np.ndarray | None,
        has_partners: bool,
        solver: Solver,
    ) -> None:
        self._own = own
        self._notice = notice
        self._solver = replace(solver, search=SEARCH)
        self._import_mw = import_mw
        self._export_mw = export_mw
        self._names = [TRADES] * bool(has_partners) + [LIMITS] * (request_mw is not None)
        self._request_mw = request_mw
        self._selling = self._directions_alone()
        self.bill = 0.0
        self.has_directions = bool((notice.tariff.buy_per_mwh < 0).any() and own.batteries.power_mw.any())
        self._pose(cp.Variable((len(import_mw), 1)) if self.has_directions else None)

    def stop_burning(self) -> bool:
        """If its last plan keeps a commitment by charging and discharging at once, hold its battery to the way that its
        charge went. Tell whether it did."""
        if not len(self._battery):
            return False
        charge, discharge = self._battery
        if not (np.minimum(charge, discharge) > LEAST_BURNING).any():
            return False
        self._pose(charge * self._own.in_use(Batteries).efficiency ** 2 > discharge)
        return True

    def _pose(self, charging: Mode) -> None:
        """Set up its problem. With commitments, a solve also tells the battery's two powers, as shares of its own."""
        tariff = self._notice.tariff
        count = len(self._import_mw)
        has_partners = TRADES in self._names
        request_mw = self._request_mw
        shared = {TRADES: cp.Variable(count), LIMITS: cp.Variable(2 * count)}
        sold = shared[TRADES] if has_partners else cp.Constant(np.zeros(count))
        burning = np.minimum(tariff.buy_per_mwh, tariff.sell_per_mwh) < 0
        bill = cp.Variable(1)
        plan = self._own.plan(charging=charging)
        injection, billed, cost, constraints = self._costs(plan, sold, self._selling)
        constraints.append(bill == billed / count)
        if isinstance(charging, cp.Variable):
            constraints.append(charging[burning, 0] == cp.Variable(np.count_nonzero(burning), boolean=True))
        if has_partners and tariff.inverted.any():
            constraints.append(sold[tariff.inverted] == 0)
        if request_mw is not None:
            preference, within = self._asking(injection, shared[LIMITS][:count], shared[LIMITS][count:], request_mw)
            cost += preference
            constraints += within
        told = [bill]
        if self._notice.commitments and (battery := plan.of(Batteries)):
            for power_mw in (battery.charge_mw, battery.discharge_mw):
                told.append(cp.Variable(power_mw.shape))
                constraints.append(told[-1] == power_mw / self._own.in_use(Batteries).power_mw[None, :])
        self._told = [np.zeros(each.shape) for each in told]
        self._battery = self._told[1:]
        self.problem = MixedProblem(cost, constraints, [*(shared[name] for name in self._names), *told], self._solver)

    def respond(self, pulls: Mapping[str, Pull]) -> dict[str, np.ndarray]:
        mine = [pulls[name] for name in self._names]
        centres = [*(pull.centre.sum(axis=0) for pull in mine), *self._told]
        found = self.problem.solve(centres, [*(pull.penalty / len(pull.centre) for pull in mine), *self._told])
        totals = found[: len(mine)]
        bill, *self._battery = found[len(mine) :]
        self.bill = len(self._import_mw) * float(bill[0])
        offers = {name: pull.centre for name, pull in pulls.items()}
        return offers | {name: pulls[name].split(total) for name, total in zip(self._names, totals, strict=True)}

    def _costs(
        self, plan: Plan, sold: cp.Expression | float, directions: Directions
    ) -> tuple[cp.Expression, cp.Expression, cp.Expression, list[cp.Constraint]]:
        """Return its injection, its bill, its cost with the tie-break, and its constraints, all scaled."""
        own = self._own
        tariff = self._notice.tariff
        unit = self._notice.unit_mw
        injection = plan.p_mw[:, 0] / unit
        grid = tariff.plan(cp.reshape(injection - sold, (-1, 1), order="C"), directions)
        cost_unit_per_mw = tariff.typical_per_mwh * own.step_hours
        at_tariff = grid.cost / tariff.typical_per_mwh
        bill = at_tariff + cp.sum(plan.cost) / (unit * cost_unit_per_mw)
        cost = at_tariff + plan.objective(cost_unit_per_mw) / (unit * cost_unit_per_mw)
        constraints = [*plan.constraints, *grid.constraints]
        if (binding := self._import_mw < own.most_import_mw[:, 0]).any():
            constraints.append(injection[binding] >= -self._import_mw[binding] / unit)
        if (binding := self._export_mw < own.most_export_mw[:, 0]).any():
            constraints.append(injection[binding] <= self._export_mw[binding] / unit)
        return injection, bill, cost, constraints

    def _directions_alone(self) -> np.ndarray | None:
        """Find in which inverted intervals it would sell by itself. It keeps to that while it negotiates."""
        own = self._own
        inverted = self._notice.tariff.inverted
        if not inverted.any():
            return None
        most_bought = np.minimum(own.most_import_mw, self._import_mw[:, None]) / self._notice.unit_mw
        most_sold = np.minimum(own.most_export_mw, self._export_mw[:, None]) / self._notice.unit_mw
        injection, _, cost, constraints = self._costs(
            own.plan(), 0.0, open_directions(inverted, most_bought, most_sold)
        )
        self._solver.minimise(cost, constraints)
        return np.asarray(injection.value)[inverted, None] > 0

    def _asking(
        self, injection: cp.Expression, export: cp.Expression, imported: cp.Expression, request_mw: np.ndarray
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Where import is not crowded, it gives up what it has beyond its request only once that has a price."""
        unit = self._notice.unit_mw
        imported = imported - CUSHION
        preference = export_distance(export, self._own.most_export_mw[:, 0] / unit, 1.0)
        request = request_mw / unit
        if self._notice.commitments:
            unwilling, constraints = reluctance(imported, export - CUSHION, request)
            return preference + unwilling, [*constraints, injection <= export - CUSHION, injection >= -imported]
        constraints = [injection <= export, export >= 0]
        if (roomy := ~self._notice.crowded).any():
            constraints.append(imported[roomy] >= request[roomy])
            preference += export_distance(imported[roomy], self._import_mw[roomy] / unit, 1.0)
        if (tight := self._notice.tight).any():
            constraints += [injection[tight] >= -imported[tight], imported[tight] <= request[tight]]
            preference += import_shortfall(imported[tight], request[tight], 1.0)
        return preference, constraints
