"""The choice between the two ways of solving a problem on a network."""

from collections.abc import Callable

from netsim.errors import InfeasibleError
from netsim.models.cone import minimise_on_cones
from netsim.models.network import Network
from netsim.models.problem import NetworkOptimum, Problem
from netsim.models.successive import minimise_on_tangents
from netsim.solvers import Solver


def minimise_on(
    network: Network, problem: Problem, solver: Solver, progress: Callable[[str], None] = lambda _: None
) -> NetworkOptimum:
    """Solve `problem` within the network's limits, leaving the optimum in its variables.

    Raises `InfeasibleError` with an interval and a limit that cannot be met.
    """
    if network.model != "socp":
        return minimise_on_tangents(network, problem, solver, progress)
    try:
        return minimise_on_cones(network, problem, solver)
    except InfeasibleError:
        # What the relaxation cannot do, the AC model cannot do either, and that one says where or concedes it.
        kept = minimise_on_tangents(network, problem, solver, progress).network
        if kept is network:
            raise
    return minimise_on_cones(kept, problem, solver)
