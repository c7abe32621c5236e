"""The loads that a user's function schedules: vehicles, heat pumps and flexible loads.

A function speaks of what each participant's loads of one kind draw together. A linear problem shares that among the
units, and shows whether their needs allow it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.devices import Batteries, Device, FlexibleLoads, HeatPumps, Renewables, StoringLoads, Vehicles
from markets.devices.device import scaled
from markets.envelope_trading.trading import Terms
from markets.own.checks import OutcomeError, first_of, slack_mw, steady_set_points, values_of
from markets.participant import Participants, Plan, SetPoints
from netsim.models import Box
from netsim.solvers import Solver

# By the name of the table that says what they draw.
LOADS: dict[str, type[Device]] = {"ev_mw": Vehicles, "heat_pump_mw": HeatPumps, "elastic_mw": FlexibleLoads}
NEEDS = {
    "ev_mw": "each vehicle must get its energy within its stay, at no more than its charger's power",
    "heat_pump_mw": "each heat pump must keep its comfort band, at no more than its power",
    "elastic_mw": "each flexible load must keep its range, its ramp and its total energy",
}
# What a MW weighs beside one MW by which a load leaves the power that is wanted of it. Each gives way to the next.
BATTERY_USE = 3
BREACH = 100
SHORTFALL = 1000


def loads_of(sites: Participants) -> dict[str, Device]:
    return {name: device for name, kind in LOADS.items() for device in sites.devices if type(device) is kind}


def tables_of(given: Mapping[str, Any], like: pd.DataFrame) -> dict[str, np.ndarray]:
    """Read those tables of loads that a function has given."""
    return {name: values_of(given[name], like, name) for name in LOADS if given[name] is not None}


def indoor_c(plan: Plan) -> cp.Expression:
    """Return the mean temperature of each site's buildings, which is 0 where it has no heat pump."""
    pumps = loads_of(plan.participants).get("heat_pump_mw")
    buildings = np.bincount([] if pumps is None else pumps.site, minlength=len(plan.participants))
    return scaled(1 / np.maximum(buildings, 1), plan.total("level", HeatPumps))


def drawn_mw(set_points: SetPoints) -> dict[str, np.ndarray]:
    """Return what each site draws for each kind of load, which is zero for a kind that the case lacks."""
    sites = set_points.participants
    drawn = {name: -sites.at_sites(device, set_points.of(type(device))) for name, device in loads_of(sites).items()}
    return {name: np.zeros(sites.shape) + drawn.get(name, 0.0) for name in LOADS}


def firm_demand_mw(sites: Participants) -> np.ndarray:
    """Return the demand that a function cannot schedule by name."""
    known = (Renewables, Batteries, *LOADS.values())
    return -sites.total(power.steady_mw * (type(device) not in known) for device, power in sites.ranges.items())


def usual_set_points(terms: Terms) -> SetPoints:
    """Vehicles charge on arrival, heat pumps hold their temperature, and flexible loads follow the purchase price."""
    sites = terms.participants
    by_device = list(steady_set_points(sites).by_device)
    for position, device in enumerate(sites.devices):
        if isinstance(device, FlexibleLoads):
            by_device[position] = -device.preferred_mw(terms.tariff.buy_per_mwh, sites.step_hours)
        elif isinstance(device, StoringLoads):
            by_device[position] = -device.uncontrolled_mw(sites.step_hours)
    return SetPoints(sites, by_device)


def run_loads(terms: Terms, solver: Solver, limits: Box, wanted_mw: Mapping[str, np.ndarray]) -> SetPoints:
    """Keep each kind of load near to what is wanted of it, or else to its usual power, within the envelope.

    Its needs come first, so it leaves the envelope if that has too little room.
    """
    sites = terms.participants
    usual = usual_set_points(terms)
    loads = loads_of(sites)
    ramps = any(isinstance(each, FlexibleLoads) and np.isfinite(each.ramp_mw_per_hour).any() for each in loads.values())
    if not loads or not (wanted_mw or ramps or (usual.injection_mw < limits.low_mw).any()):
        return usual
    unit = terms.power_unit_mw
    plan = sites.plan()
    breach = cp.Variable(sites.shape, nonneg=True)
    battery_mw = plan.total("effort_mw", Batteries)
    cost = BREACH * cp.sum(breach) + (BATTERY_USE * cp.sum(battery_mw) + SHORTFALL * plan.shortfall_mw) / unit
    constraints = [*plan.constraints, *terms.hold_within(plan, limits, breach)]
    for name, target_mw in (drawn_mw(usual) | dict(wanted_mw)).items():
        if name in loads:
            gap = (plan.total("p_mw", LOADS[name]) + target_mw) / unit
            # A store makes up as soon as it can for what it was denied.
            lag = cp.cumsum(gap, axis=0) / sites.shape[0] if name != "elastic_mw" and sites.shape[0] > 1 else gap
            cost += cp.sum(cp.abs(lag))
    solver.minimise(cost, constraints)
    return _with_loads_of(plan, usual)


def loads_in(
    terms: Terms,
    solver: Solver,
    schedule_mw: np.ndarray,
    battery_mw: np.ndarray | None,
    given_mw: Mapping[str, np.ndarray],
    known: Sequence[SetPoints],
    like: pd.DataFrame,
) -> SetPoints:
    """Return the set points that a schedule leaves to all devices but plants and batteries.

    Those that are `known` stand if this is their schedule. Otherwise a load that is not in `given_mw` is taken
    to be as near to its usual power as the schedule allows.
    """
    sites = terms.participants
    slack = slack_mw(sites)

    def differences(set_points: SetPoints) -> dict[str, np.ndarray]:
        drawn = drawn_mw(set_points)
        return {name: abs(drawn[name] - values) > slack for name, values in given_mw.items()}

    def fits(set_points: SetPoints) -> bool:
        same_schedule = (abs(set_points.injection_mw - schedule_mw) <= slack).all()
        return bool(same_schedule) and not any(wrong.any() for wrong in differences(set_points).values())

    if fitting := next(filter(fits, known), None):
        return fitting
    found = usual_set_points(terms)
    missed_mw = np.zeros(sites.shape)
    if loads := loads_of(sites):
        found, missed_mw = _nearest(terms, solver, found, schedule_mw, battery_mw, given_mw)
    for name, wrong in differences(found).items():
        if wrong.any():
            cell, place = first_of(wrong, like)
            nearest = f"the nearest that will do has {drawn_mw(found)[name][cell]:.4g} MW there"
            cause = f"{NEEDS[name]}; {nearest}" if name in loads else f"the case has no {LOADS[name].NAME}"
            raise OutcomeError(f"{name} is {given_mw[name][cell]:.4g} MW {place}, but {cause}")
    owners = {name: device.site[device.in_use(sites.ranges[device])] for name, device in loads.items()}
    has_loads = np.isin(np.arange(len(sites)), [site for each in owners.values() for site in each])
    if (wrong := (abs(missed_mw) > slack) & has_loads).any():
        (interval, site), place = first_of(wrong, like)
        needs = "; ".join(NEEDS[name] for name, each in owners.items() if site in each)
        raise OutcomeError(
            f"the schedule is {schedule_mw[interval, site]:.4g} MW {place}, but the nearest that its devices can "
            f"follow has {(schedule_mw + missed_mw)[interval, site]:.4g} MW there: {needs}. These loads are no "
            f"part of community.demand_mw, but are in the schedule of community.operate(), which takes "
            f"{' and '.join(owners)} to move them"
        )
    return found


def _nearest(
    terms: Terms,
    solver: Solver,
    usual: SetPoints,
    schedule_mw: np.ndarray,
    battery_mw: np.ndarray | None,
    given_mw: Mapping[str, np.ndarray],
) -> tuple[SetPoints, np.ndarray]:
    """Return the set points nearest to a function's tables, and how far above its schedule they leave each site.

    A function is free in how it leaves batteries and buildings after the last interval.
    """
    sites = terms.participants
    unit = terms.power_unit_mw
    idle = replace(sites.batteries, power_mw=0 * sites.batteries.power_mw)
    plan = sites.with_devices(idle).with_storing_loads(ends_on_aim=False).plan()
    constraints = list(plan.constraints)
    missed_mw = plan.p_mw - schedule_mw
    cost: cp.Expression = cp.Constant(0)
    if battery_mw is not None:
        missed_mw += battery_mw
    elif len(batteries := sites.in_use(Batteries)):
        free = replace(batteries, end_share=cp.Variable(len(batteries))).plan(sites.shape[0], sites.step_hours)  # type: ignore[arg-type]
        missed_mw += sites.at_sites(batteries, free.p_mw)
        constraints += free.constraints
        cost += BATTERY_USE * cp.sum(free.effort_mw)
    cost += BREACH * cp.sum(cp.abs(missed_mw))
    for name, target_mw in (drawn_mw(usual) | dict(given_mw)).items():
        gap_mw = plan.total("p_mw", LOADS[name]) + target_mw
        cost += (SHORTFALL if name in given_mw else 1) * cp.sum(cp.abs(gap_mw))
    solver.minimise(cost, constraints, unit)
    return _with_loads_of(plan, usual), np.asarray(missed_mw.value)


def _with_loads_of(plan: Plan, others: SetPoints) -> SetPoints:
    triples = zip(others.participants.devices, plan.set_points().by_device, others.by_device, strict=True)
    return replace(others, by_device=[own if type(each) in LOADS.values() else other for each, own, other in triples])


def note_on_cold_buildings(set_points: SetPoints) -> list[str]:
    sites = set_points.participants
    if not isinstance(pumps := loads_of(sites).get("heat_pump_mw"), HeatPumps):
        return []
    colder_k = pumps.aim[-1] - pumps.store(sites.step_hours).levels(-set_points.of(HeatPumps))[-1]
    note = (
        f"Buildings end up to {colder_k.max():.2f} K colder than the built-in mechanisms must leave them. The bills "
        "put no value on the difference."
    )
    return [note] if colder_k.max() >= 0.005 else []


def stays_table(sites: Participants, like: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(vehicles := loads_of(sites).get("ev_mw"), Vehicles):
        return pd.DataFrame(columns=["participant", "vehicle", "arrival", "departure", "energy_mwh", "charger_mw"])
    stays = vehicles.stays(sites.step_hours)
    hours = {"arrival": stays.arrival_hour, "departure": stays.departure_hour}
    stamps = {name: like.index[0] + pd.to_timedelta(np.round(3600 * each), "s") for name, each in hours.items()}
    sizes = {"energy_mwh": stays.energy_mwh, "charger_mw": stays.charger_mw}
    return pd.DataFrame({"participant": like.columns[stays.site], "vehicle": stays.vehicle, **stamps, **sizes})


def units_table(sites: Participants, name: str, like: pd.DataFrame, fields: Mapping[str, str]) -> pd.DataFrame:
    """Make a row for each time and unit of one kind of load. `fields` has the device's field for each column."""
    if (device := loads_of(sites).get(name)) is None:
        return pd.DataFrame(columns=["time", "participant", *fields])
    units = device[device.in_use(sites.ranges[device])]
    shape = (len(like), len(units))
    values = {column: np.broadcast_to(getattr(units, field), shape).flatten() for column, field in fields.items()}
    owners = np.tile(like.columns[units.site], len(like))
    return pd.DataFrame({"time": like.index.repeat(len(units)), "participant": owners, **values})
