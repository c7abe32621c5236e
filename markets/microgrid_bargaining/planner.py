"""Planning some microgrids: binaries are chosen on tangents, and the schedule is then made exact with them fixed."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from markets.dispatch.clearing import BOTH_WAYS
from markets.dispatch.diagnosis import explain
from markets.dispatch.problem import Optimum
from markets.market import Method
from markets.microgrid_bargaining.problem import Boundary, Choices, MicrogridProblem, Model, Study
from markets.microgrid_bargaining.terms import Microgrids
from netsim import solvers
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.mixed_integer import Compiled
from netsim.models import Box
from netsim.models.stress import NOTHING_WATCHED, Stress, find_stress
from netsim.models.successive import step_towards

MOST_SEARCHES = 6
# In pu or as a share of a rating.
BINDING_WITHIN = 1e-5
# As a share of a terminal's rating or of a typical site, whichever is less.
BURNING = 4e-7
# As shares of a typical price. The least charge settles ties; a surplus that outbids the most has no other way out.
LEAST_CHARGE, FIRST_RAISE, MOST_CHARGE = 1e-2, 0.1, 1e4


def shut(sent_mw: cp.Expression) -> Model:
    """The boundary of a microgrid on its own. Its terminals can still give reactive power, at its own expense."""
    return cp.Constant(0), [sent_mw == 0]


class Planner:
    """After `plan` or `refine`, `solved` holds a schedule that is exact on the network's model and burns no power.

    The generators' commitment is relaxed while `running` is None. Batteries get binaries only once they need them.
    """

    solved: MicrogridProblem
    optimum: Optimum

    def __init__(self, terms: Microgrids, regime: Study, method: Method) -> None:
        self.terms, self._regime, self._method = terms, regime, method
        self.running: np.ndarray | None = None
        self.charging: np.ndarray | None = None
        self.searches: list[solvers.Optimum] = []
        self._box: Box | None = None
        self._watched, self._one_way = NOTHING_WATCHED, False
        # Where buying pays, so would a converter's loss. It is charged at the size of that price instead.
        paid = terms.step_hours * np.maximum(-terms.grid.buy_per_mwh[:, terms.owner[terms.fleet.terminal_sites]], 0)
        self._charge = 2 * paid + LEAST_CHARGE * terms.cost_unit_per_mw

    def plan(self) -> None:
        """With the links to anybody else shut."""
        self.running = self.charging = None
        try:
            self._sketch()
            self._commit(shut)
        except InfeasibleError:
            # Rough tangents can hide a schedule, and cannot say why there is none.
            self.running = self.charging = self._box = None
            try:
                self._solve(shut)
            except InfeasibleError as error:
                raise explain(self.problem(shut), self._method, error) from None
            self._commit(shut)

    def refine(self, boundary: Boundary) -> None:
        """Solve again with the binaries as they are, and choose them anew only if that fails."""
        if self.running is None:
            self._solve(boundary)
            return
        try:
            if self._solve(boundary):
                return
        except InfeasibleError:
            pass
        self._commit(boundary)

    def problem(self, boundary: Boundary, choosing: bool = False) -> MicrogridProblem:
        fleet = self.terms.fleet
        units, stores = ((len(fleet.demand_mw), len(sites)) for sites in (fleet.generator_sites, fleet.battery_sites))
        choices = Choices(cp.Variable(units) if self.running is None else self.running, self.charging, self._charge)
        if choosing:
            charging = cp.Variable(stores, boolean=True) if self._one_way else None
            choices = replace(choices, running=cp.Variable(units, boolean=True), charging=charging)
        return MicrogridProblem(self.terms, self._regime, choices, boundary)

    def on_tangents(self, problem: MicrogridProblem, curved: bool) -> Model:
        """At the last schedule. A limit that was ever near stays in the model."""
        stress = self._stress(problem)
        if stress is not None:
            self._watched = stress.keys
        return problem.on_tangents(self._box, stress, curved)

    def _sketch(self) -> None:
        """One step from idle, with the commitment relaxed, comes near enough to take a search's tangents there."""
        if self._regime.on_network:
            problem = self.problem(shut)
            self._box = idle = Box(*np.zeros((3, *problem.network.shape)))
            self._method.solver.minimise(*self.on_tangents(problem, curved=True), self.terms.cost_unit)
            self._box, _ = step_towards(problem.network, idle, problem.formulate().box())

    def _stress(self, problem: MicrogridProblem) -> Stress | None:
        return None if self._box is None else find_stress(problem.network, self._box, self._watched)

    def _commit(self, boundary: Boundary) -> None:
        failure: Exception = ConvergenceError(f"the commitment did not settle within {MOST_SEARCHES} searches")
        for left in reversed(range(MOST_SEARCHES)):
            chosen, charge = self._search(boundary), self._charge
            try:
                if self._solve(boundary) and (not left or self._search_knew_all(charge)):
                    return
            except InfeasibleError as error:
                failure = InfeasibleError(f"with the best commitment of the generators that was found, {error}")
                self._box = None if self._box is None else chosen
        raise failure

    def _search_knew_all(self, charge: np.ndarray) -> bool:
        """Whether the last search had the charge on losses, and every limit, that hold back its exact schedule."""
        if (self._charge != charge).any():
            return False
        if (stress := self._stress(self.solved)) is None:
            return True
        binding = stress.keys[stress.overshoot(self.solved.network) > -BINDING_WITHIN]
        return set(map(tuple, binding)) <= set(map(tuple, self._watched))

    def _search(self, boundary: Boundary) -> Box:
        """Choose the binaries, and return the injections that go with them on the tangents."""
        self._method.progress(f"committing the generators of {', '.join(self.terms.names)}")
        problem = self.problem(boundary, choosing=True)
        unit = self.terms.cost_unit
        cost, constraints = self.on_tangents(problem, curved=False)
        compiled = Compiled(cost / unit, constraints)
        start = None
        if self.running is not None:
            start = np.zeros(len(compiled.programme.linear))
            start[compiled.columns(problem.choices.running)] = self.running
            start = start[compiled.programme.integers]
        try:
            found = self._method.solver.find(compiled.programme, start)
        except InfeasibleError:
            raise InfeasibleError(
                "the limits could be met only by a generator below its p_min_mw, or by a battery that charges and "
                "discharges at once; lower p_min_mw, allow more export, or lower uncertainty.confidence"
            ) from None
        compiled.leave(found.point)
        self.searches.append(solvers.Optimum(unit * found.point.cost, unit, found.gap, found.timed_out))
        self.running = _flags(problem.choices.running)
        self.charging = None if problem.choices.charging is None else _flags(problem.choices.charging)
        return problem.formulate().box()

    def _solve(self, boundary: Boundary) -> bool:
        """Whether every battery keeps to one direction."""
        while True:
            self.solved = self.problem(boundary)
            self.optimum = self.solved.solve(self._method, self._box)
            self._box = self.optimum.box
            if not (burning := self._burning()).any():
                break
            self._raise_charge(burning)
        battery, units = self.solved.plan.battery, self.terms.fleet.batteries[self.terms.fleet.battery_sites]
        both_ways_mw = np.minimum(battery.charge_mw.value, battery.discharge_mw.value)
        wasteful = bool(((both_ways_mw > BOTH_WAYS * units.power_mw) & (units.efficiency < 1)).any())
        self._one_way |= wasteful
        return not wasteful

    def _burning(self) -> np.ndarray:
        terminals, plan = self.terms.fleet.terminals, self.solved.plan.terminal
        true_mw = terminals.true_loss_mw(plan)
        # Beside a large flow, the solver's rounding is larger too.
        rounding_mw = BURNING * np.minimum(terminals.rating_mva, self.terms.power_unit_mw) + 1e-4 * true_mw
        return np.asarray(plan.loss_mw.value - true_mw > rounding_mw)

    def _raise_charge(self, burning: np.ndarray) -> None:
        """At all terminals in those intervals, since the surplus would only move to the next."""
        terms, when = self.terms, np.asarray(burning.any(axis=1))
        if (self._charge[when] > MOST_CHARGE * terms.cost_unit_per_mw).any():
            interval, terminal = np.unravel_index((self._charge * burning).argmax(), burning.shape)
            name, bus = terms.network.sites[terms.fleet.terminal_sites[terminal]]
            raise InfeasibleError(
                f"{terms.network.timeline.label(int(interval))}: no schedule was found but one that burns a surplus in "
                f"the soft open point {name} at bus {bus}; allow more export, or lower p_min_mw"
            )
        to_export = terms.step_hours * np.maximum(-terms.grid.sell_per_mwh.min(axis=1, keepdims=True), 0)
        raised = np.maximum(10 * self._charge, FIRST_RAISE * terms.cost_unit_per_mw)
        # A price for export is the likeliest cause, and a charge far above it would hold back good trades.
        enough = 1.1 * to_export + LEAST_CHARGE * terms.cost_unit_per_mw
        self._charge = np.where(when[:, None], np.where(self._charge < enough, enough, raised), self._charge)


def _flags(binaries: np.ndarray | cp.Variable) -> np.ndarray:
    assert isinstance(binaries, cp.Variable)
    return np.asarray(binaries.value) > 0.5
