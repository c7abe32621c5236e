"""From a dispatchable region or an offer of exchange to a result.

Each point is judged as those of any region are. Its dispatch must also give the exchange with the wider grid that the
region promises, in the judge's own power flow.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import count, number
from gridclear.contents.region_files import power_scale
from gridclear.contents.summary import Summary, json_text, worst_verdict
from gridclear.judging.judge import Judge
from gridclear.judging.region_summary import (
    checks_in_words,
    dispatch_table,
    range_table,
    region_notes,
    region_result,
    shape_figures,
)
from gridclear.results.result import Result
from markets.outcome import Outcome
from markets.redispatch import EXCHANGE_AXES, Flexibility, Offer
from netsim.errors import InputError
from netsim.regions.region import Region
from netsim.schedule import Schedule
from validation.search.regions import RegionJudge, RegionVerdict

# As a share of the region's largest value. A dispatch that misses the promised exchange by more fails.
EXCHANGE_TOLERANCE = 1e-3
# Likewise: a point of the edge that is written with six digits may be this far outside.
POINT_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class _Judged:
    """`dispatch` goes into the result's schedule. `miss_mva` is the furthest that any point is from its exchange."""

    verdict: RegionVerdict
    dispatch: np.ndarray
    miss_mva: float
    is_missed: bool
    taps: np.ndarray


def judged_offer(judge: Judge, offer: Offer, grid_reserve_mw: float | None, path: Sequence[Any] | None) -> Result:
    """`grid_reserve_mw` is None for an exchange. The schedule meets the `path`, or else each interval's worst point."""
    network = offer.network
    judge = judge.of_sites(network.sites)
    pairs = zip(offer.intervals, path or [None] * len(offer.intervals), strict=True)
    judged = [_judged(judge, offer, each, grid_reserve_mw, point) for each, point in pairs]
    verdict = RegionVerdict.joined([each.verdict for each in judged])
    first = offer.intervals[0]
    region = first.survey.region
    times = network.timeline.times[[each.interval for each in offer.intervals]]
    chosen = list(zip((each.freedom for each in offer.intervals), (each.dispatch for each in judged), strict=True))
    site_mva = np.array([freedom.site_mva(dispatch) for freedom, dispatch in chosen])
    plant_mw = np.array([freedom.plant_mw(dispatch) for freedom, dispatch in chosen])
    parts = site_mva.real, site_mva.imag, *[plant_mw] * any(network.site_inverters)
    figures = shape_figures(region, first.planned) | {"exchange_miss_mva": max(each.miss_mva for each in judged)}
    tables = _tables(offer, verdict, times) | {"region_devices": offer.device_table([each.dispatch for each in judged])}
    if is_dispatchable := grid_reserve_mw is not None:
        figures |= _room_figures(region, first.planned)
        tables["region_edges"] = region.edges(first.planned).reset_index()
    elif len(times) > 1:
        figures["offer_intervals"] = len(times)
    outcome = Outcome(
        regime="central",
        schedule=Schedule(*(pd.DataFrame(each + 0.0, times, network.sites) for each in parts)),
        figures=figures | verdict.figures,
        tables=tables,
        notes=(*offer.notes, *_notes(offer, path is not None), *verdict.notes),
    )
    replayed = judge.starting_from(judged[0].taps).result(outcome.with_reactive(network.reactive_mvar))
    status = worst_verdict([replayed.verdict, verdict.status])
    kind = "dispatchable" if is_dispatchable else "exchange"
    document = {"kind": kind, "scheme": "central", "verdict": status} | region.to_document()
    if len(times) > 1:
        document["offer"] = {
            network.timeline.label(each.interval): each.survey.region.to_document() for each in offer.intervals
        }
    shifted = [each.miss_mva for each in judged if each.is_missed]

    def headline(summary: Summary) -> str:
        name = f"offer for {count(len(times), 'interval')}" if len(times) > 1 else f"{kind} region"
        sentences = [checks_in_words(summary, name, region, verdict)]
        sentences += _on_schedule(summary, region, tables["region_edges"]) if is_dispatchable else _on_exchange(offer)
        if shifted and judge.engine.changers:
            sentences.append(f"Once the taps have reacted, the exchange is off by up to {number(max(shifted))} MVA.")
        return " ".join(sentences)

    return region_result(judge, replayed, {"central": status}, headline, {"region": json_text(document)})


def _judged(judge: Judge, offer: Offer, found: Flexibility, grid_reserve_mw: float | None, point: Any) -> _Judged:
    network = offer.network
    survey, freedom = found.survey, found.freedom
    points, dispatch = survey.output_mw, found.dispatch
    if point is not None:
        wanted = _inside(found, point, network.timeline.label(found.interval))
        points, dispatch = np.vstack([points, wanted]), np.vstack([dispatch, found.dispatch_for(wanted[None])])
    judge.progress(f"Replaying the region: {count(len(points), 'point')} of AC power flow")
    replay = RegionJudge(judge.engine, network.sites, network.timeline.times, found.interval, with_converters=True)
    fixed_mvar = network.fixed_mvar[found.interval]
    site_mva = np.vstack([freedom.site_mva(dispatch), offer.baseline.site_mva[found.interval]]) + 1j * fixed_mvar
    plant_mw = freedom.plant_mw(np.vstack([dispatch, freedom.moves.planned]))
    supply_mva = replay.supply_mva(site_mva, plant_mw)
    if grid_reserve_mw is None:
        drawn_mva = supply_mva[:-1].sum(axis=1)
        miss_mva = np.linalg.norm((np.c_[drawn_mva.real, drawn_mva.imag] - points)[:, found.steered], axis=1)
    else:
        change_mw = (supply_mva[:-1] - supply_mva[-1]).real
        # The sources of one area share its exchange as they like.
        if change_mw.shape[1] != (areas := len(network.physics.root_buses)):
            change_mw = change_mw.sum(axis=1, keepdims=True) / areas
        miss_mva = np.maximum(abs(change_mw).max(axis=1) - grid_reserve_mw, 0)
    missed = miss_mva > EXCHANGE_TOLERANCE * max(abs(survey.region.ranges.to_numpy()).max(), freedom.unit_mw)
    # A tap's step moves the losses and the loads, which no dispatch that is fixed beforehand can follow.
    failing = missed & (not judge.engine.changers)
    verdict = replay.verdict(site_mva[:-1].real, survey.corners, site_mva[:-1].imag, plant_mw[:-1], failing)
    chosen = dispatch[verdict.worst if point is None else -1]
    return _Judged(verdict, chosen, float(np.fmax.reduce(miss_mva, initial=0)), missed.any(), replay.at.taps[0])


def _inside(found: Flexibility, point: Any, time: str) -> np.ndarray:
    """An axis that cannot be steered takes the value that comes of the other."""
    region = found.survey.region
    wanted = region.as_array(point)
    nearest = np.clip(wanted, *region.ranges.to_numpy().T)
    if found.steered.all():
        nearest = region.nearest(wanted).to_numpy()
    if abs(nearest - wanted)[found.steered].max() > POINT_ROUNDING * abs(region.ranges.to_numpy()).max():
        given, inside = (", ".join(f"{value:.6g}" for value in each) for each in (wanted, nearest))
        raise InputError(f"{time}: the point {given} is outside the region; the nearest inside is {inside}")
    return nearest


def _tables(offer: Offer, verdict: RegionVerdict, times: pd.DatetimeIndex) -> dict[str, pd.DataFrame]:
    first = offer.intervals[0]
    points = verdict.points
    starts = np.flatnonzero(points.pop("in_interval") == 0)
    dispatches = [dispatch_table(each.survey, offer.network.sites) for each in offer.intervals]
    dispatch = pd.concat([table.assign(point=table.point + at) for table, at in zip(dispatches, starts, strict=True)])
    sizes = [len(each.dispatch) for each in offer.intervals]
    # A point that the user chose is judged with the others, and stands in the schedule.
    points = points.iloc[np.concatenate([at + np.arange(size) for at, size in zip(starts, sizes, strict=True)])]
    tables = {"region_ranges": range_table(first.survey.region, first.planned), "region_failures": verdict.failures}
    if first.survey.region.axes == EXCHANGE_AXES:
        drawn = np.vstack([each.survey.output_mw for each in offer.intervals])
        points = points.assign(time=times.repeat(sizes), p_mw=drawn[:, 0], q_mvar=drawn[:, 1])
        dispatch = dispatch.drop(columns="output_mw")
        ends = [[*each.survey.region.ranges.to_numpy().ravel(), *each.planned] for each in offer.intervals]
        columns = ["p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "planned_mw", "planned_mvar"]
        tables["region_offer"] = pd.DataFrame(ends, times.rename("time"), columns).reset_index()
    if "q_mvar" in dispatch:
        dispatch = dispatch.fillna({"q_mvar": 0.0})
    return tables | {"region_points": points.reset_index(drop=True), "region_dispatch": dispatch.reset_index(drop=True)}


def _room_figures(region: Region, output_mw: np.ndarray) -> dict[str, float]:
    """Return how far the plants' total may rise and fall, with each keeping its share."""
    if not region.contains(output_mw):
        return {}
    shares = output_mw / output_mw.sum() if output_mw.any() else np.full(len(output_mw), 1 / len(output_mw))
    room_mw, further_mw = (region.edges(at).distance_mw.sort_index() for at in (output_mw, output_mw + shares))
    approach = room_mw - further_mw
    ways = {"output_may_rise_mw": approach, "output_may_fall_mw": -approach}
    figures = {key: max(float((room_mw / way)[way > 1e-9].min()), 0.0) for key, way in ways.items()}
    return figures | {"distance_to_edge_mw": region.distance_to_edge(output_mw)}


def _notes(offer: Offer, is_chosen: bool) -> Iterator[str]:
    first = offer.intervals[0]
    worst, *others = region_notes(first.survey.region, offer.network, first.interval)
    if not first.survey.region.projected:
        others.append("With so many axes, a rare corner may not be met. To be sure of one output, give it as --point.")
    yield "The schedule, voltages and violations are those of the chosen point." if is_chosen else worst
    if len(offer.intervals) == 1:
        yield from others
    else:
        yield "The ranges and the figures of the region are those of the first interval; region_offer.csv has all."


def _on_schedule(summary: Summary, region: Region, edges: pd.DataFrame) -> Iterator[str]:
    scale, prefix = power_scale(region.ranges.to_numpy())

    def power(value_mw: float) -> str:
        return f"{number(scale * abs(value_mw))} {prefix}W"

    distance = power(summary["distance_to_edge_mw"])
    if not summary["operating_point_inside"]:
        yield f"The scheduled output is {distance} outside it, because of {edges.cause.iloc[0]}."
        return
    rise, fall = power(summary["output_may_rise_mw"]), power(summary["output_may_fall_mw"])
    yield f"Together, the plants may give {rise} more than scheduled, or {fall} less."
    yield f"The nearest edge is {distance} away: {edges.cause.iloc[0]}."


def _on_exchange(offer: Offer) -> Iterator[str]:
    ranges = np.array([each.survey.region.ranges.to_numpy() for each in offer.intervals])
    scale, prefix = power_scale(ranges)
    spans = [
        f"{number(scale * low)} to {number(scale * high)}"
        for low, high in zip(ranges[..., 0].min(0), ranges[..., 1].max(0), strict=True)
    ]
    when = "At one time or another, the" if len(ranges) > 1 else "The"
    yield f"{when} feeder can draw {spans[0]} {prefix}W and {spans[1]} {prefix}var."
    steered = np.array([each.steered for each in offer.intervals])
    for power, can in zip(("active", "reactive"), steered.T, strict=True):
        if not can.all():
            yield f"Its {power} power cannot {'always ' * int(can.any())}be chosen."
