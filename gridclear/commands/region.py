"""The outputs that a feeder can absorb or make up for, and the power that it can exchange with the wider grid."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cases.tables.stamps import parse_stamps
from gridclear.commands.options import CaseSource, Changes, prepare, require_choice, saver
from gridclear.contents.figure_labels import count
from gridclear.contents.region_files import DOCUMENTS
from gridclear.contents.summary import json_text, worst_verdict
from gridclear.judging.judge import Judge, Progress, silent
from gridclear.judging.offers import judged_offer
from gridclear.judging.region_summary import region_figures, region_headline, region_notes, region_result, region_tables
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.market import RegionRequest, Regions
from markets.outcome import Outcome
from netsim.errors import InputError
from netsim.models import Network
from netsim.regions.absorption import Search, Survey
from netsim.regions.methods import METHODS
from netsim.schedule import Schedule
from netsim.timeline import Timeline
from validation.search.regions import RegionJudge, RegionVerdict

MOST_SAMPLES = 100_000
# For each kind of region, those keywords that it takes and some other does not.
KINDS = {
    "absorbable": ("axes",),
    "dispatchable": ("axes", "grid_reserve_mw", "point"),
    "exchange": ("intervals", "point"),
}


def region(
    case: CaseSource,
    *,
    kind: str = "absorbable",
    axes: Sequence[str] | None = None,
    time: Any = None,
    intervals: int | None = None,
    grid_reserve_mw: float | None = None,
    point: Any = None,
    method: str = "rays",
    samples: int = 500,
    seed: int = 0,
    model: str | None = None,
    set: Changes = None,
    engine: str = "pypsa",
    out: Folder | None = None,
    format: str = "csv",
    progress: Progress = silent,
) -> Result:
    """Find a region, and judge it by AC power flow.

    Its `kind` is "absorbable" for the outputs that fit, "dispatchable" for those that redispatch can make up for beyond
    the wider grid's `grid_reserve_mw`, or "exchange" for the power that the feeder can draw in each of `intervals`.
    With a `point` of those two, or a list of one for each interval, the result's schedule delivers it.

    `axes` names the users whose output varies; by default all with a plant. `time` is an interval's start; by default
    the one with the most output. `method` is "rays" or "paper". The result's `region` answers questions about a point.
    """
    require_choice("kind", kind, KINDS)
    require_choice("method", method, METHODS)
    _require_own_keywords(kind, axes=axes, intervals=intervals, grid_reserve_mw=grid_reserve_mw, point=point)
    intervals = 1 if intervals is None else intervals
    for name, value, least, most in (
        ("samples", samples, 1, MOST_SAMPLES),
        ("seed", seed, 0, 2**32),
        ("intervals", intervals, 1, MOST_SAMPLES),
    ):
        if not isinstance(value, int | np.integer) or not least <= value <= most:
            raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}")
    if not isinstance(reserve_mw := grid_reserve_mw or 0.0, Real) or not float(reserve_mw) >= 0:
        raise InputError(f"grid_reserve_mw must be a number from 0 up, or inf; got {grid_reserve_mw!r}")
    path = _path(point, intervals)
    saved = saver(out, format, progress)
    settings = {"method": method, "seed": seed} | ({} if kind == "absorbable" else {"kind": kind})
    settings |= {"grid_reserve": f"{reserve_mw:g} MW"} if reserve_mw else {}
    market, judge = prepare(
        "region", case, set, keys={"feeder.model": model}, settings=settings, engine=engine, progress=progress
    )
    names = None if axes is None else (axes,) if isinstance(axes, str) else tuple(map(str, axes))
    request = RegionRequest(_interval(market.network.timeline, time), names, Search(method, samples, seed, progress))
    progress(f"Finding the region of {judge.name}")
    if kind == "dispatchable":
        offer = market.dispatchable_region(request, float(reserve_mw))
        return saved(judged_offer(judge, offer, float(reserve_mw), path))
    if kind == "exchange":
        return saved(judged_offer(judge, market.exchange_regions(request, intervals), None, path))
    return saved(_judged(judge, market.network, market.regions(request)))


def _require_own_keywords(kind: str, **keywords: Any) -> None:
    for name, value in keywords.items():
        if value is not None and name not in KINDS[kind]:
            kinds = " or ".join(other for other, own in KINDS.items() if name in own)
            raise InputError(f"{name} is for the kind {kinds}, and this region is {kind}; leave it out")


def _path(point: Any, intervals: int) -> list[Any] | None:
    """Return a point for each interval. On the command line, each is a text with commas between its numbers."""
    if point is None:
        return None
    if isinstance(point, pd.DataFrame):
        point = point.to_dict("records")
    is_path = isinstance(point, list | tuple | np.ndarray) and not all(isinstance(each, Real) for each in point)
    path = [each.split(",") if isinstance(each, str) else each for each in (point if is_path else [point])]
    if len(path) != intervals:
        raise InputError(f"give one point for each interval: {intervals:,} and not {len(path):,}")
    return path


def _interval(timeline: Timeline, time: Any) -> int | None:
    """A time without a zone is read on the series' own clock."""
    if time is None:
        return None
    (stamp, *_), faults = parse_stamps([str(time)])
    times = timeline.times
    if not faults and (stamp.tz is None or times.tz is not None):
        found = np.flatnonzero((times if stamp.tz else times.tz_localize(None)) == stamp)
        if len(found) == 1:
            return int(found[0])
    raise InputError(
        f"time {str(time)!r} does not start one interval; they run from {timeline.label(0)} to {timeline.label(-1)}"
    )


def _judged(judge: Judge, network: Network, regions: Regions) -> Result:
    """The verdict is that on the first region. Its worst point is replayed in full, as the result's schedule."""
    verdicts, q_mvar = dict[Survey, RegionVerdict](), network.fixed_mvar[[regions.interval]]
    judge = judge.of_sites(network.sites)
    points = RegionJudge(judge.engine, network.sites, network.timeline.times, regions.interval)
    for name, survey in regions.surveys.items():
        if survey not in verdicts:
            judge.progress(f"Replaying the {name} region: {count(len(survey.output_mw), 'point')} of AC power flow")
            verdicts[survey] = points.verdict(
                survey.injection_mw, survey.corners, q_mvar + survey.q_mvar, survey.plant_mw
            )
    first = next(iter(regions.surveys))
    survey, verdict = regions.surveys[first], verdicts[regions.surveys[first]]

    def at_worst(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values[[verdict.worst]], network.timeline.times[[regions.interval]], network.sites)

    plant_mw = None if survey.plant_mw is None else at_worst(survey.plant_mw)
    outcome = Outcome(
        regime=first,
        schedule=Schedule(at_worst(survey.injection_mw), at_worst(survey.site_mva.imag), plant_mw),
        figures=region_figures(regions) | verdict.figures,
        tables=region_tables(regions, verdict, network.sites),
        notes=(*regions.notes, *region_notes(survey.region, network, regions.interval), *verdict.notes),
    )
    started = judge.starting_from(points.at.taps[0])
    replayed = started.result(outcome.with_reactive(network.reactive_mvar))
    in_full = worst_verdict([replayed.verdict, verdict.status])
    statuses = {name: in_full if each is survey else verdicts[each].status for name, each in regions.surveys.items()}
    documents = {}
    for name, each in regions.surveys.items():
        opening = {"scheme": name, "verdict": statuses[name]}
        documents[DOCUMENTS[name]] = json_text(opening | each.region.to_document())
    return region_result(
        judge, replayed, statuses, lambda summary: region_headline(summary, survey.region, verdict), documents
    )
