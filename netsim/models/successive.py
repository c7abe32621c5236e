"""Solving a problem within the network's limits, by successive linearisation.

Each round finds the worst points of the present box, solves the problem with the limits linearised there, and moves to
its answer. The rounds end when the power flow breaks no limit and the cost has settled. Only `socp` needs no rounds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models.box import Box
from netsim.models.claims import claims
from netsim.models.cone import minimise_on_cones
from netsim.models.diagnosis import infeasibility
from netsim.models.linearised_step import LinearisedProblem, Step
from netsim.models.network import ACCURACY, Network
from netsim.models.problem import NetworkOptimum, Problem
from netsim.models.stress import NOTHING_WATCHED, Stress, excess_within, find_stress
from netsim.progress import Round, report
from netsim.solvers import Solver

MOST_ROUNDS = 80
MOST_INFEASIBLE_ROUNDS = 5
COST_ACCURACY = 1e-6
# A safe point that still creeps along a nearly flat ridge, after half the rounds, is as good as any on it.
LATE_COST_ACCURACY = 1e-4
# Sensitivities taken further than this outside the band mislead more than they help.
FAR_PU = 0.04
MOST_HALVINGS = 30
UNDAMPED_ROUNDS = 4
FIRST_STIFFNESS = 1e-3
STIFFENING = 4.0
# In pu or as a share of a rating. With no room at all beyond the nearest schedule, a solver has nothing to price.
RELIEF_FORGONE = 1e-5
# In the same units: a miss that is no reason to refuse.
ROUNDING = 1e-5
# Thinned rows cost a round or two, which pays only with many sites. Should they not settle, the rows become whole.
FEW_SITES = 60
THIN_ROUNDS = 10
THINNING = 0.02
# The knees of inverters' curves can keep the steps from ever coming to rest. So after this many rounds a cost need be
# less exact with each, and a limit that is broken again is drawn in, at first by a small share of its tolerance.
EXACT_ROUNDS = 5
EASING = 2.0
ROUGHEST_COST_ACCURACY = 1e-3
FIRST_RETREAT = 0.05
MOST_STIFFNESS = 1e3

Progress = Callable[[str], None]


def minimise_on(
    network: Network, problem: Problem, solver: Solver, progress: Progress = lambda _: None
) -> NetworkOptimum:
    """Solve `problem` within the network's limits, leaving the optimum in its variables.

    Raises `InfeasibleError` with an interval and a limit that cannot be met.
    """
    if network.model != "socp":
        return _minimise_or_relieve(network, problem, solver, progress)
    try:
        return minimise_on_cones(network, problem, solver)
    except InfeasibleError:
        # What the cones cannot do, the AC model cannot do either, and that one says where or relaxes the limit.
        kept = _minimise_or_relieve(network, problem, solver, progress).network
        if kept is network:
            raise
    return minimise_on_cones(kept, problem, solver)


def _minimise_or_relieve(network: Network, problem: Problem, solver: Solver, progress: Progress) -> NetworkOptimum:
    """Where the feeder breaks a limit by itself and the participants cannot mend it, they come as near as they can."""
    try:
        return _minimise(network, problem, solver, progress)
    except InfeasibleError:
        if not network.carries_on:
            raise
    nearest = _minimise(network, problem, solver, progress, yielding=True).box
    relieved = network.relaxing(excess_within(network, nearest) - ACCURACY, RELIEF_FORGONE)
    return _minimise(relieved, replace(problem, start=nearest), solver, progress)


def _minimise(
    network: Network, problem: Problem, solver: Solver, progress: Progress, yielding: bool = False
) -> NetworkOptimum:
    box = problem.start or Box.of_point(np.zeros(network.shape))
    if problem.plant_mw is not None and box.plant_mw is None:
        box = replace(box, plant_mw=np.maximum(box.high_mw, 0))
    watched = NOTHING_WATCHED
    earlier = None
    retreat = Retreat(network)
    damping = Damping(len(network.timeline))
    step: Step | None = None
    costs: list[float] = []
    infeasible_rounds = 0
    arrived = False
    found = None
    asked = network
    for number in range(1, MOST_ROUNDS + 1):
        thin = len(network.sites) > FEW_SITES and number <= THIN_ROUNDS and not (infeasible_rounds or yielding)
        may_end = arrived and _cost_has_settled(costs, problem, retreat.cost_accuracy(number), thin)
        found = find_stress(network, box, watched, found)
        worst = found.tightest(network, watched) if problem.steady else found
        worst = worst.with_earlier(earlier, network, box)
        overshoot = np.maximum(found.worst_overshoot(network), worst.worst_overshoot(network))
        overshoot[step.yielded if step else []] = 0
        linearised = LinearisedProblem(
            network, problem, box, retreat.drawn_in(number, worst), THINNING * thin, yielding
        )
        if step and may_end and overshoot.max() <= ACCURACY:
            excess = np.vstack([flow.excess for flow in network.corner_flows(box)])
            prices = linearised.marginal_costs(step)
            return NetworkOptimum(step.optimum, box, *prices, claims(network, excess), network)
        report(progress, Round(f"{network.model} model", f"{network.model} model, round {number}"))
        damping.follow(number, overshoot)
        stiffness = np.maximum(damping.stiffness, retreat.least_stiffness(number))
        try:
            step = linearised.solve(solver, step, stiffness)
            costs.append(step.optimum.cost)
            infeasible_rounds = 0
            binding = step.duals > ACCURACY * problem.cost_unit
        except InfeasibleError:
            retreat = Retreat(network)
            # Sensitivities taken far from the optimum can hide it, so move nearer and look again.
            left = linearised.least_overshoot(solver)
            step = None
            costs = []
            infeasible_rounds += 1
            if infeasible_rounds == MOST_INFEASIBLE_ROUNDS:
                network = _within_rounding(network, worst, left, asked)
                infeasible_rounds = 0
            binding = left > 0
        still_broken = (worst.overshoot(network) > 0) & (number > UNDAMPED_ROUNDS)
        watched = np.vstack([watched, worst.keys[binding | still_broken]])
        if network.inverter_ranges is not None:
            earlier = worst[binding | worst.is_tight(network)]
        box, arrived = step_towards(network, box, problem.box())
        if problem.plant_mw is not None and not problem.plant_mw.is_constant():
            box = as_delivered(network, box)
    raise ConvergenceError(
        f"the {network.model} model and its power flow did not agree within {MOST_ROUNDS} rounds; they differ most at "
        f"{network.timeline.label(int(overshoot.argmax()))}"
    )


def _within_rounding(network: Network, worst: Stress, left: np.ndarray, asked: Network) -> Network:
    """Relax the limits that the nearest schedule misses by a rounding, or raise if it is further from those `asked`.

    Bounds that an earlier search set right on a limit can be that far past it at a point which only this one finds.
    """
    excess = np.full(network.allowance.shape, -np.inf)
    np.maximum.at(excess, (worst.interval, worst.limit), network.allowance[worst.interval, worst.limit] + left)
    if (excess - asked.allowance > np.minimum(ROUNDING, network.tolerated / 10)).any():
        raise infeasibility(network, worst, left) from None
    return network.relaxing(excess)


class Damping:
    """Where the cost is flat, steps can hop between equally good answers for ever. This slows such intervals down."""

    def __init__(self, intervals: int) -> None:
        self.stiffness = np.zeros(intervals)
        self._last = np.full(intervals, np.inf)

    def follow(self, number: int, overshoot: np.ndarray) -> None:
        stalled = (overshoot > ACCURACY) & (overshoot > self._last / 2) & (number > UNDAMPED_ROUNDS)
        self.stiffness = np.where(stalled, np.maximum(STIFFENING * self.stiffness, FIRST_STIFFNESS), self.stiffness)
        # Let go again where two rounds in a row kept the limits, or the steps would only crawl.
        self.stiffness[np.maximum(overshoot, self._last) <= ACCURACY] /= STIFFENING
        self._last = overshoot


class Retreat:
    """Where inverters have kinks, this gives up a little room and a little accuracy so that the rounds end."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._is_needed = network.physics.law.inverters is not None
        self._margin = np.zeros(network.allowance.shape if self._is_needed else 0)

    def drawn_in(self, number: int, worst: Stress) -> Stress:
        """Return the rows of this round, with the margins that they are to keep."""
        if not self._is_needed or number <= EXACT_ROUNDS:
            return worst
        cells = worst.interval, worst.limit
        overshoot = worst.overshoot(self._network)
        most = FIRST_RETREAT * EASING ** ((number - EXACT_ROUNDS) / 2) * self._network.tolerated[worst.limit]
        wanted = np.where(overshoot > ACCURACY, np.minimum(self._margin[cells] + overshoot, most), 0)
        np.maximum.at(self._margin, cells, wanted)
        return replace(worst, excess=worst.excess + self._margin[cells])

    def least_stiffness(self, number: int) -> np.ndarray | float:
        """Intervals that keep breaking a limit take ever shorter steps, and much later all do."""
        if not self._is_needed or number <= EXACT_ROUNDS:
            return 0.0
        rounds = number - np.where(self._margin.any(axis=1), EXACT_ROUNDS, MOST_ROUNDS // 4)
        return np.where(rounds > 0, np.minimum(FIRST_STIFFNESS * 3.0**rounds, MOST_STIFFNESS), 0)

    def cost_accuracy(self, number: int) -> float:
        if self._is_needed:
            return min(10 * COST_ACCURACY * EASING ** max(number - EXACT_ROUNDS, 0), ROUGHEST_COST_ACCURACY)
        return COST_ACCURACY if number < MOST_ROUNDS / 2 else LATE_COST_ACCURACY


def step_towards(network: Network, start: Box, target: Box) -> tuple[Box, bool]:
    """Go as far towards `target` in each interval as leaves a power flow worth linearising. Tell if that is all."""
    furthest_pu = np.maximum(FAR_PU, 1.5 * _off_band(network, start))
    step = np.ones(len(network.timeline))
    box = target
    for _ in range(MOST_HALVINGS):
        too_far = ~(_off_band(network, box) <= furthest_pu)
        if not too_far.any():
            return box, box is target
        step[too_far] /= 2
        box = start.towards(target, step)
    return start.towards(target, np.where(too_far, 0, step)), False


def as_delivered(network: Network, box: Box) -> Box:
    """Take from a schedule what its inverters cut. The power flow stays the same, but now follows a lower output."""
    if box.plant_mw is None or not any(network.site_inverters):
        return box
    cut_mw = np.fmax(box.plant_mw - network.flow_in(box).nominal.injections.most_output_mw(), 0)
    if not cut_mw.any():
        return box
    return replace(box, low_mw=box.low_mw - cut_mw, high_mw=box.high_mw - cut_mw, plant_mw=box.plant_mw - cut_mw)


def _off_band(network: Network, box: Box) -> np.ndarray:
    on_voltage = np.flatnonzero(network.limits.on_voltage & ~network.limits.is_guard)
    excess = [flow.excess_of(network.intervals[:, None], on_voltage) for flow in network.corner_flows(box)]
    return np.max(excess, axis=(0, 2))


def _cost_has_settled(costs: list[float], problem: Problem, accuracy: float, thin: bool) -> bool:
    # The prices of thinned rows lag a step behind the cost.
    count = 3 if thin else 2
    return len(costs) >= count and np.ptp(costs[-count:]) <= accuracy * (abs(costs[-1]) + problem.cost_unit)
