"""Envelopes with no market behind them: their verdict, and how much of them would be safe."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridclear.contents.summary import NO_SCHEDULE
from gridclear.judging.judge import Judge
from gridclear.results.result import Result
from markets.outcome import Outcome
from netsim import microgrid_connections, soft_open_points
from netsim.envelopes import Envelopes
from netsim.feeder import Feeder
from netsim.inverters import PARTICIPANT
from netsim.schedule import BACKGROUND, Schedule
from netsim.timeline import format_time
from netsim.wording import some
from validation.search.envelopes import BoxSeries, judge_boxes
from validation.search.scaling import common_safe_factor, safe_factors

NETWORK_ALONE = (
    "The envelopes keep voltages and branch ratings. With no market, the soft open points and the limits at the "
    "grid connections were not judged."
)
BACKGROUND_IS_EXACT = "the margins on the loads and plants that the schedule holds as `background`"
# CSIP-AUS records are rounded down to whole watts.
WATT_MW = 1e-6


def of_network_alone(judge: Judge) -> Judge:
    """A point inside the envelopes is no plan of operation: nothing in it balances a converter or limits a supply."""
    net = copy.copy(judge.feeder.net)
    if not (tables := {soft_open_points.TABLE, microgrid_connections.TABLE} & set(net)):
        return judge
    unjudged = (*judge.unjudged, *(f"the table {table}" for table in sorted(tables) if len(net[table])))
    for table in tables:
        del net[table]
    return replace(judge, feeder=replace(judge.feeder, net=net), notes=(*judge.notes, NETWORK_ALONE), unjudged=unjudged)


def judged_envelopes(judge: Judge, envelopes: Envelopes, schedule: Schedule | None) -> Result:
    """Sites of the schedule that have no envelope keep to it. With no schedule, the worst points are replayed."""
    judge = judge if schedule else of_network_alone(judge)
    if schedule and judge.feeder.margins.on_power and _has_background(schedule):
        judge = replace(judge, unjudged=(*judge.unjudged, BACKGROUND_IS_EXACT))
    judge = replace(judge, unjudged=(*judge.unjudged, *_inverters_left_out(judge.feeder, envelopes)))
    judge.progress("Searching and proving the envelopes")
    engine = judge.of_sites(envelopes.export_limit_mw.columns).engine
    series = BoxSeries.of_envelopes(engine, envelopes, schedule)
    found = judge_boxes(series)
    if found.failing.any():
        judge.progress("Finding how much of the envelopes is safe")
    factors = safe_factors(series, found)
    least = common_safe_factor(series, factors)
    found = replace(
        found, figures=found.figures | {"safe_factor": least}, proofs=found.proofs.assign(safe_factor=factors)
    )
    outcome = Outcome(
        regime="envelopes",
        schedule=schedule or found.worst,
        figures={},
        envelopes=envelopes,
        notes=_outside(envelopes, schedule) if schedule else (NO_SCHEDULE,),
    )
    return judge.result(outcome, found)


def _inverters_left_out(feeder: Feeder, envelopes: Envelopes) -> Iterator[str]:
    """Records that give a bus but only a number for a name would pass for sites at unity power factor."""
    sites = set(envelopes.export_limit_mw.columns.get_level_values(0).astype(str))
    inverters = {name: each for (element, name), each in feeder.inverters.items() if element == PARTICIPANT}
    lost = [name for name, each in inverters.items() if name not in sites and not each.is_plain]
    if lost and sites - set(inverters):
        yield f"the inverter settings of {some(lost, 1)}, since no site of the envelopes has such a name"


def _has_background(schedule: Schedule) -> bool:
    return bool(schedule.p_mw.loc[:, schedule.p_mw.columns.get_level_values(0) == BACKGROUND].any(axis=None))


def _outside(envelopes: Envelopes, schedule: Schedule) -> tuple[str, ...]:
    """A safe schedule beside safe envelopes would otherwise read as one that keeps to them."""
    imports = envelopes.import_limit_mw
    exports = envelopes.export_limit_mw
    # Joined, the envelopes' sites come first, whether or not the schedule names phases.
    p_mw = Schedule.at_unity_power_factor(0 * exports).joined(schedule).p_mw.to_numpy()[:, : exports.shape[1]]
    past_mw = np.maximum(p_mw - exports.to_numpy(), -p_mw - imports.to_numpy())
    if not (count := np.count_nonzero(past_mw > WATT_MW)):
        return ()
    interval, site = np.unravel_index(past_mw.argmax(), past_mw.shape)
    return (
        f"The schedule lies outside the envelopes at {count} of {past_mw.size} sites and intervals, by "
        f"{1000 * past_mw.max():.3g} kW at most: {exports.columns[site][0]} at {format_time(exports.index[interval])}.",
    )
