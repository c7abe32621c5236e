"""Planning some microgrids: binaries are chosen on tangents, and the schedule is then made exact with them fixed."""

from typing import Any

import cvxpy as cp
import numpy as np

from markets.directions import OpenDirections
from markets.dispatch.diagnosis import explain
from markets.dispatch.problem import Model, Optimum
from markets.market import Method
from markets.microgrid_bargaining.diagnosis import explain_commitment
from markets.microgrid_bargaining.loss_charge import first_charge, most_line_charge, raised_charge
from markets.microgrid_bargaining.problem import Boundary, Choices, MicrogridProblem, Study
from markets.microgrid_bargaining.terms import Microgrids
from netsim import solvers
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.mixed_integer import Compiled
from netsim.models import Box
from netsim.models.stress import NOTHING_WATCHED, Stress, find_stress
from netsim.models.successive import step_towards

MOST_SEARCHES, MOST_SOLVES = 6, 50
# In pu or as a share of a rating.
BINDING_WITHIN = 1e-5


def shut(sent_mw: cp.Expression) -> Model:
    """The boundary of a microgrid on its own. Its terminals can still give reactive power, at its own expense."""
    return cp.Constant(0), [sent_mw == 0]


class Planner:
    """After `plan` or `refine`, `solved` holds a schedule that is exact on the network's model and burns no power.

    The generators' commitment and the grid connections' directions are relaxed while `running` is None. Batteries get
    binaries only once they need them.
    """

    solved: MicrogridProblem
    optimum: Optimum

    def __init__(self, terms: Microgrids, regime: Study, method: Method) -> None:
        self.terms, self._regime, self._method = terms, regime, method
        self.running: np.ndarray | None = None
        self.charging: np.ndarray | None = None
        self.selling: np.ndarray | None = None
        self.searches: list[solvers.Optimum] = []
        self._box: Box | None = None
        self._watched, self._one_way = NOTHING_WATCHED, False
        self._charge = first_charge(terms)

    def plan(self) -> None:
        """With the links to anybody else shut."""
        self.running = self.charging = None
        try:
            self._sketch()
            self._commit(shut)
        except InfeasibleError:
            # Rough tangents can hide a schedule, and cannot say why there is none.
            self.running = self.charging = self._box = None
            self._charge = first_charge(self.terms)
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

    def problem(self, boundary: Boundary, choosing: bool = False, charge: np.ndarray | None = None) -> MicrogridProblem:
        fleet = self.terms.fleet
        units, stores = ((len(fleet.demand_mw), len(sites)) for sites in (fleet.generator_sites, fleet.battery_sites))
        charge = self._charge if charge is None else charge
        if choosing:
            running = cp.Variable(units, boolean=True)
            charging = cp.Variable(stores, boolean=True) if self._one_way else None
            choices = Choices(running, charging, charge, most_line_charge(self.terms), self.terms.open_directions())
        elif self.running is None:
            relaxed = self.terms.open_directions(relaxed=True)
            choices = Choices(cp.Variable(units), self.charging, charge, directions=relaxed)
        else:
            choices = Choices(self.running, self.charging, charge, directions=self.selling)
        return MicrogridProblem(self.terms, self._regime, choices, boundary)

    def on_tangents(self, problem: MicrogridProblem) -> Model:
        """At the last schedule. A limit that was ever near stays in the model."""
        stress = self._stress(problem)
        if stress is not None:
            self._watched = stress.keys
        return problem.on_tangents(self._box, stress)

    def _sketch(self) -> None:
        """One step from idle, with the commitment relaxed, comes near enough to take a search's tangents there."""
        if self._regime.on_network:
            problem = self.problem(shut)
            self._box = idle = Box(*np.zeros((3, *problem.network.shape)))
            self._method.solver.minimise(*self.on_tangents(problem), self.terms.cost_unit)
            self._box, _ = step_towards(problem.network, idle, problem.formulate().box())

    def _stress(self, problem: MicrogridProblem) -> Stress | None:
        return None if self._box is None else find_stress(problem.network, self._box, self._watched)

    def _commit(self, boundary: Boundary) -> None:
        failure: Exception = ConvergenceError(f"the commitment did not settle within {MOST_SEARCHES} searches")
        deterrent = self._charge
        failed: list[list[Any]] = []
        for left in reversed(range(MOST_SEARCHES)):
            deterrent = np.maximum(deterrent, self._charge)
            chosen = self._search(boundary, deterrent)
            binaries = [np.asarray(each).tolist() for each in (self.running, self.charging)]
            if binaries in failed and (deterrent > self._charge).any():
                # Even the highest charge leaves the search nothing else to offer.
                break
            try:
                if self._solve(boundary) and (not left or self._search_knew_all(deterrent)):
                    return
            except InfeasibleError as error:
                failure = InfeasibleError(f"with the best commitment of the generators that was found, {error}")
                failed.append(binaries)
                self._box = None if self._box is None else chosen
                # A charge that rose in vain keeps the search from this commitment, but must not bend the next schedule.
                deterrent, self._charge = np.maximum(deterrent, self._charge), first_charge(self.terms)
        raise failure

    def _search_knew_all(self, charge: np.ndarray) -> bool:
        """Whether the last search had the charge and every limit that hold back its exact schedule."""
        if (self._charge > charge).any():
            return False
        if (stress := self._stress(self.solved)) is None:
            return True
        binding = stress.keys[stress.overshoot(self.solved.network) > -BINDING_WITHIN]
        return set(map(tuple, binding)) <= set(map(tuple, self._watched))

    def _search(self, boundary: Boundary, charge: np.ndarray) -> Box:
        """Choose the binaries, and return the injections that go with them on the tangents."""
        self._method.progress(f"committing the generators of {', '.join(self.terms.names)}")
        problem = self.problem(boundary, choosing=True, charge=charge)
        unit = self.terms.cost_unit
        cost, constraints = self.on_tangents(problem)
        compiled = Compiled(cost / unit, constraints)
        start, directions = None, problem.choices.directions
        if self.running is not None:
            start = np.zeros(len(compiled.programme.linear))
            start[compiled.columns(problem.choices.running)] = self.running
            if isinstance(directions, OpenDirections):
                start[compiled.columns(directions.selling)] = self.selling
            start = start[compiled.programme.integers]
        try:
            found = self._method.solver.find(compiled.programme, start)
        except InfeasibleError:
            raise explain_commitment(problem, self._method.solver) from None
        compiled.leave(found.point)
        self.searches.append(solvers.Optimum(unit * found.point.cost, unit, found.gap, found.timed_out))
        self.running = _flags(problem.choices.running)
        self.charging = None if problem.choices.charging is None else _flags(problem.choices.charging)
        self.selling = _flags(directions.selling) if isinstance(directions, OpenDirections) else None
        return problem.formulate().box()

    def _solve(self, boundary: Boundary) -> bool:
        """Whether every battery keeps to one direction."""
        for _ in range(MOST_SOLVES):
            self.solved = self.problem(boundary)
            self.optimum = self.solved.solve(self._method, self._box)
            self._box = self.optimum.box
            if (charge := raised_charge(self.solved, self.optimum)) is None:
                break
            self._charge = charge
        else:
            raise ConvergenceError(f"the charge on losses did not settle in {MOST_SOLVES} solves")
        wasteful = bool(self.solved.burning().any())
        self._one_way |= wasteful
        return not wasteful


def _flags(binaries: np.ndarray | cp.Variable) -> np.ndarray:
    assert isinstance(binaries, cp.Variable)
    return np.asarray(binaries.value) > 0.5
