"""The energy that vehicles, heat pumps and shiftable loads need: finding room for it, and saying who cannot have it.

Where a feeder cannot carry every load's steady power, there may still be room at other times. One problem on the
network finds it: the imports that leave the least shortfall and, of those, the most even ones.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.connected import Connected
from markets.devices import FlexibleLoads, StoringLoads, Vehicles
from markets.participant import WORTH_OF_A_NEED, Participants, Plan
from netsim.allocation.allocate import granting_floors
from netsim.allocation.margins import with_margins
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.models import Box, Network, Problem, minimise_on
from netsim.solvers import Solver
from netsim.wording import some

UNCONTROLLED = "uncontrolled"
# As a share of a typical site: above the solver's rounding, below anything that matters.
NEGLIGIBLE = 1e-5
# Planned imports could be this much larger, so that the rule which serves them first does not start on a limit.
HEADROOM = 1e-4
MOST_NAMED = 10

AnyMarket = TypeVar("AnyMarket", bound=Connected)


def uncontrolled(market: AnyMarket) -> AnyMarket | None:
    """Return the market with vehicles that charge on arrival and heat pumps that hold their temperature, if any."""
    sites = market.participants
    return replace(market, participants=sites.with_storing_loads(controlled=False)) if sites.storing_loads else None


def leaves_time(market: Connected, limits: Box, solver: Solver) -> bool:
    """Whether every load that can wait gets its energy within these envelopes."""
    sites = market.participants
    if not _can_wait(sites) or (sites.steady_import_mw <= -limits.low_mw).all():
        return True
    plan = sites.with_storing_loads(may_fall_short=False).plan()
    with suppress(InfeasibleError):
        return bool(market.least_breach(plan, limits, solver).max() < NEGLIGIBLE / 10)
    return False


def planned_import_mw(market: Connected, network: Network, solver: Solver) -> np.ndarray | None:
    """Return import limits that are safe together and meet the loads' needs as well as any can, if there are such."""
    if (plan := _nearest_plan(market, network, solver, by_envelopes=True)) is None:
        return None
    return np.asarray(np.maximum(-plan.p_mw.value, 0))


@contextmanager
def naming_who_lacks(market: Connected, solver: Solver, by_envelopes: bool = True) -> Iterator[None]:
    """Where there is no outcome, add to the error whose vehicles and heat pumps cannot be served."""
    try:
        yield
    except (InfeasibleError, ConvergenceError) as error:
        plan = None
        if market.participants.storing_loads:
            network = with_margins(market.network) if by_envelopes else market.network
            plan = _nearest_plan(market, network, solver, by_envelopes)
        if plan is not None and (lacking := list(_lacking(market, plan))):
            who = some(lacking, MOST_NAMED)
            error.args = (f"Not every load can get its energy. At best, these would lack some: {who}. {error}",)
        raise


def notes_on_import_limits(market: Connected, import_limit_mw: np.ndarray) -> list[str]:
    """Name the sites whose vehicles or heat pumps these limits starve. It needs no solver, so a series may be long."""
    sites = market.participants
    room_mw = import_limit_mw - sites.firm_import_mw
    short = np.zeros(len(sites), bool)
    # Heat pumps come first, since a vehicle can wait longer.
    for device in sorted(sites.storing_loads, key=lambda each: isinstance(each, Vehicles)):
        turn = pd.Series(device.site).groupby(device.site).cumcount().to_numpy()
        for units in (device[turn == number] for number in np.unique(turn)):
            draw_mw, falls_short = units.within(room_mw[:, units.site], sites.step_hours)
            room_mw[:, units.site] -= draw_mw
            short[units.site] |= falls_short
    note = (
        "With batteries idle and heat pumps served first, these limits leave too little import for the vehicles or "
        f"heat pumps of {some(compress(market.site_names, short), MOST_NAMED)}. "
        "A market under the same rule serves such needs first."
    )
    return [note] if short.any() else []


def _can_wait(sites: Participants) -> bool:
    shiftable = (~np.isnan(device.energy_mwh) for device in sites.devices if isinstance(device, FlexibleLoads))
    return bool(sites.storing_loads) or any(each.any() for each in shiftable)


def _nearest_plan(market: Connected, network: Network, solver: Solver, by_envelopes: bool) -> Plan | None:
    """Solve for the least shortfall. Without envelopes, one site's export may make room for another's import."""
    if not _can_wait(market.participants):
        return None
    plan = market.participants.with_storing_loads(may_fall_short=True).plan()
    if cp.Problem(cp.Minimize(0), plan.constraints).is_mixed_integer():
        return None
    unit = market.power_unit_mw
    imports = market.connections.imports
    drawn = cp.Variable(network.shape, nonneg=True)
    constraints = [*plan.constraints, drawn >= -plan.p_mw / unit]
    cost = unit * cp.sum_squares(drawn) + WORTH_OF_A_NEED * plan.shortfall_mw
    problem = Problem(cost, constraints, unit, 1.0, plan.p_mw, q_mvar=plan.q_mvar, plant_mw=plan.plant_mw)
    if by_envelopes:
        network = granting_floors(network, market.connections)
        floors = Box.of_limits(
            *(np.zeros(network.shape) + each.floor_mw for each in (imports, market.connections.exports))
        )
        constraints += [drawn >= -floors.low_mw / unit, drawn <= imports.most_mw(network)[None, :] / unit]
        lowest_mw = -(1 + HEADROOM) * unit * drawn
        problem = Problem(cost, constraints, unit, 1.0, cp.Constant(floors.high_mw), lowest_mw, start=floors)
    with suppress(InfeasibleError, ConvergenceError):
        minimise_on(network, problem, solver)
        return plan
    return None


def _lacking(market: Connected, plan: Plan) -> Iterator[str]:
    """Name each unit that falls short in a solved plan, with its largest shortfall."""
    for units, part in plan.parts.items():
        if isinstance(units, StoringLoads) and part.shortfall_mw is not None:
            for site, lacking_mw in zip(units.site, part.shortfall_mw.value.T, strict=True):
                if lacking_mw.max() > 10 * NEGLIGIBLE * market.power_unit_mw:
                    kwh = 1000 * market.step_hours * lacking_mw.max()
                    yield f"the {units.NAME} of {market.site_names[site]} ({kwh:.3g} kWh)"
