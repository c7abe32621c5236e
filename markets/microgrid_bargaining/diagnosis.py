"""Why no commitment keeps the limits, though parts of generators could."""

import cvxpy as cp
import numpy as np

from markets.dispatch.diagnosis import NEGLIGIBLE
from markets.microgrid_bargaining.problem import MicrogridProblem
from netsim.errors import InfeasibleError
from netsim.solvers import Solver

REMEDY = "lower p_min_mw, allow more exchange with the grid, or lower uncertainty.confidence"


def explain_commitment(choosing: MicrogridProblem, solver: Solver) -> InfeasibleError:
    """Let the grid connections give way, and name the time at which one must."""
    terms, problem, lacking = choosing.terms, choosing.formulate(), cp.Variable(choosing.supply.p_mw.shape)
    balance = choosing.lossless_balance(choosing.plan.p_mw, choosing.supply.p_mw + terms.power_unit_mw * lacking)
    try:
        solver.minimise(cp.sum(cp.abs(lacking)), [*problem.constraints, balance])
    except InfeasibleError:
        lacking.value = np.zeros(lacking.shape)
    if (most := abs(lacking.value).max()) <= NEGLIGIBLE:
        return InfeasibleError(
            "the limits could be met only by a generator below its p_min_mw, or by a battery that charges and "
            f"discharges at once; {REMEDY}"
        )
    interval, area = np.unravel_index(abs(lacking.value).argmax(), lacking.shape)
    key = terms.key_of_limit("p_max_mw" if lacking.value[interval, area] > 0 else "p_min_mw")
    return InfeasibleError(
        f"{terms.network.timeline.label(int(interval))}: with each generator either off or above its p_min_mw, and the "
        f"reserves held, {terms.names[area]} passes its {key} by about {terms.power_unit_mw * most:.3g} MW; {REMEDY}"
    )
