"""A judged region as figures, tables and sentences."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import count, number
from gridclear.contents.summary import Summary, with_headline
from gridclear.judging.headlines import phases_not_judged
from gridclear.judging.judge import Judge
from gridclear.results.result import Result
from markets.market import Regions
from netsim.models import Network
from netsim.regions.absorption import Survey
from netsim.regions.projection import MOST_AXES
from netsim.regions.region import Region
from validation.search.regions import RegionVerdict


def region_figures(regions: Regions) -> dict[str, Any]:
    (_, central), *others = ((name, survey.region) for name, survey in regions.surveys.items())
    volumes = {f"{name}_volume": region.volume for name, region in others if central.projected}
    return shape_figures(central, regions.output_mw, **volumes)


def shape_figures(region: Region, output_mw: np.ndarray, **volumes: float) -> dict[str, Any]:
    inside = region.contains(output_mw)
    figures: dict[str, Any] = {"region_axes": len(region.axes), "operating_point_inside": inside}
    if region.projected:
        figures |= {"region_facets": len(region.b), "region_volume": region.volume, **volumes}
    if region.projected or not inside:
        figures["distance_to_edge_mw"] = region.distance_to_edge(output_mw)
    return figures


def region_tables(regions: Regions, verdict: RegionVerdict, sites: pd.MultiIndex) -> dict[str, pd.DataFrame]:
    survey = next(iter(regions.surveys.values()))
    return {
        "region_ranges": range_table(survey.region, regions.output_mw),
        "region_points": verdict.points,
        "region_dispatch": dispatch_table(survey, sites),
        "region_failures": verdict.failures,
    }


def range_table(region: Region, output_mw: np.ndarray) -> pd.DataFrame:
    return region.ranges.assign(output_mw=output_mw, nearest_mw=region.nearest(output_mw).to_numpy()).reset_index()


def dispatch_table(survey: Survey, sites: pd.MultiIndex) -> pd.DataFrame:
    """Only a site that is an axis has an `output_mw`."""
    points = len(survey.output_mw)
    outputs = pd.DataFrame(survey.output_mw, columns=list(survey.region.axes))
    dispatch = {
        "point": np.arange(points).repeat(len(sites)),
        **{name: np.tile(sites.get_level_values(name), points) for name in sites.names},
        "output_mw": outputs.reindex(columns=sites.get_level_values("participant").astype(str)).to_numpy().ravel(),
        "p_mw": survey.injection_mw.ravel() + 0.0,
    }
    if np.any(survey.q_mvar):
        dispatch["q_mvar"] = survey.site_mva.imag.ravel() + 0.0
    return pd.DataFrame(dispatch)


def region_notes(region: Region, network: Network, interval: int) -> Iterator[str]:
    yield "The schedule, voltages and violations are those of the worst point checked in the region."
    if len(network.timeline) > 1:
        yield f"The region is that of {network.timeline.label(interval)}; choose another interval with --time."
    if not region.projected:
        yield (
            f"The full projection is refused: {len(region.axes)} axes are more than {MOST_AXES}. There are no facets, "
            "vertices or volume, and the points checked are some on the edge and blends of them. Ranges, membership "
            "and the nearest output are still exact. Choose fewer axes with --axis."
        )
    elif not region.volume:
        yield "The region is flat: the outputs are tied to each other or fixed, so its volume is zero."


def region_headline(summary: Summary, region: Region, verdict: RegionVerdict) -> str:
    where = "inside" if summary["operating_point_inside"] else f"{number(-summary['distance_to_edge_mw'])} MW outside"
    checks = checks_in_words(summary, f"{summary['settings']['model']} region", region, verdict)
    return f"{checks} The case's own output is {where} it."


def checks_in_words(summary: Summary, name: str, region: Region, verdict: RegionVerdict) -> str:
    samples = verdict.figures["checked_samples"]
    vertices = summary["checked_vertices"]
    corners = f"{vertices:,} {'edge points' if not region.projected else 'vertex' if vertices == 1 else 'vertices'}"
    if verdict.status != "safe":
        text = (
            f"the {name} fails in AC at {number(summary['unsafe_samples_percent'], '%')} % of "
            f"{count(samples, 'sampled point')} and at {summary['unsafe_vertices']:,} of {corners}; the commonest "
            f"cause is {verdict.failures.cause.iloc[0]}"
        )
    elif summary["verdict"] != "safe":
        text = f"the worst point of the {name} fails its replay"
    else:
        text = f"the {name} passes the AC power flow at its {corners} and {count(samples, 'sampled point')}"
        if unrated := summary["unrated_branches"]:
            text += f" ({unrated:,} of {summary['settings']['branches']:,} branches unrated)"
    return f"{summary['verdict'].capitalize()}: {text}."


def region_result(
    judge: Judge,
    replayed: Result,
    statuses: dict[str, str],
    headline: Callable[[Summary], str],
    documents: dict[str, str],
) -> Result:
    """Turn the replay of a region's worst point into its result. The first of the `statuses` is its verdict."""
    summary = replayed.facts | {"verdict": next(iter(statuses.values())), "region_verdicts": statuses}
    if judge.engine.obstacles:
        summary["balanced_only"] = ["the region"]
        others = [each for each in summary["not_judged"] if each != phases_not_judged(replayed.facts["balanced_only"])]
        summary["not_judged"] = [*others, phases_not_judged(["the region"])]
    summary = with_headline(summary, headline(summary))
    return Result(summary, replayed.tables.stored, replayed.documents.stored | documents, {})
