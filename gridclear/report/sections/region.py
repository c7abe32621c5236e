"""A region: its picture, its facets, and where it fails in AC."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import number
from gridclear.contents.noise import without_noise
from gridclear.contents.region_files import power_scale
from gridclear.report.blocks import MOST_ROWS, Block, Bullets, Choice, KeyFigure, Table, Text
from gridclear.report.charts import BLACK, BLUE, SHADE, chart, steps
from gridclear.report.sections.region_charts import Picture, plane, solid
from gridclear.report.view import View


def absorbable(view: View) -> list[Block]:
    text = "The outputs that central dispatch and the sharing market can absorb, and those that the plants' "
    text += "owners can use alone. Each marker is an AC power flow of the dispatch with the widest margin there."
    return list(_shape(view.result, text)) if _kind(view.result) == "absorbable" else []


def dispatchable(view: View) -> list[Block]:
    if _kind(result := view.result) != "dispatchable":
        return []
    text = "The outputs that redispatch can make up for. The cross is the schedule, and each marker an AC power flow."
    nearest = _in_unit(result, result.region_edges.drop(columns="edge").drop_duplicates("cause"))
    return [
        *_shape(result, text),
        Text("How far the scheduled output is from each edge, and what makes it."),
        replace(Table.of(nearest, "region_edges.csv"), prose=True),
    ]


def exchange(view: View) -> list[Block]:
    return list(_offer(view.result)) if _kind(view.result) == "exchange" else []


def _kind(result: Contents) -> str | None:
    if "region" not in result.documents:
        return None
    return str(result.facts["settings"].get("kind", "absorbable"))


def edges(view: View) -> list[Block]:
    return list(_edges(view.result)) if "region" in view.result.documents else []


def region_key_figures(result: Contents) -> Iterator[KeyFigure]:
    (scale, unit), summary = _unit(result), result.facts

    def power(value_mw: float) -> str:
        return number(scale * without_noise([float(value_mw)], "MW")[0])

    if _kind(result) == "exchange":
        offer = result.region_offer
        yield KeyFigure(f"Least drawn ({unit})", power(offer.p_min_mw.min()), "negative is export")
        yield KeyFigure(f"Most drawn ({unit})", power(offer.p_max_mw.max()))
        return
    if "output_may_rise_mw" in summary:
        yield KeyFigure(f"Output may rise ({unit})", power(summary["output_may_rise_mw"]), "all plants in proportion")
        yield KeyFigure(f"Output may fall ({unit})", power(summary["output_may_fall_mw"]))
    totals = result.region_dispatch.groupby("point").output_mw.sum().to_numpy()
    passed = totals[result.region_points.safe.to_numpy(bool)]
    most = power(passed.max()) if len(passed) else "none"
    if _kind(result) == "absorbable":
        yield KeyFigure(f"Most absorbed ({unit})", most, "the largest sum of the axes that passed in AC")
    where = "inside the region" if summary["operating_point_inside"] else "outside the region"
    if "distance_to_edge_mw" in summary:
        where += f", {power(abs(summary['distance_to_edge_mw']))} {unit} from its edge"
    yield KeyFigure(f"Own output ({unit})", power(result.region_ranges.output_mw.sum()), where)


def _unit(result: Contents) -> tuple[int, str]:
    """One for the key figures, the picture and the tables."""
    scale, prefix = power_scale(result.region_ranges[["min_mw", "max_mw"]].to_numpy())
    return scale, f"{prefix}W"


def _in_unit(result: Contents, table: pd.DataFrame) -> pd.DataFrame:
    scale, unit = _unit(result)
    powers = [name for name in table if name.endswith(("_mw", "_mvar"))]
    names = {
        name: name.replace("_mw", f"_{unit.lower()}").replace("_mvar", f"_{unit[0].lower()}var") for name in powers
    }
    return table.assign(**{name: scale * table[name] for name in powers}).rename(columns=names)


def _offer(result: Contents) -> Iterator[Block]:
    document, offer, points = result.documents["region"], result.region_offer, result.region_points
    scale, unit = _unit(result)
    titles = f"Active power drawn ({unit})", f"Reactive power drawn ({unit[0]}var)"
    charts = {}
    for (label, region), row in zip(document.get("offer", {"": document}).items(), offer.itertuples(), strict=True):
        own = points[points.time == row.time]
        shapes = {"can be delivered": scale * np.array(region["vertices"])}
        planned = scale * np.array([row.planned_mw, row.planned_mvar])
        picture = Picture(region["axes"], unit, shapes, scale * own[region["axes"]].to_numpy(), own, planned, titles)
        charts[label] = [plane(picture, [0, 1])]
    if len(charts) > 1:
        yield Text("Any path that stays inside each interval's region can be delivered, stored energy included.")
        least, most, planned = (scale * offer[name] for name in ("p_min_mw", "p_max_mw", "planned_mw"))
        band = [steps("least", least, BLUE, "dash"), steps("most", most, BLUE, **SHADE)]
        yield chart([*band, steps("operating point", planned, BLACK, "dot")], titles[0])
    yield Text(
        "What the feeder can draw from the wider grid; a negative power is given to it. Each marker is an AC power "
        "flow of a dispatch that delivers it."
    )
    yield from [Choice("Interval", charts)] if len(charts) > 1 else charts[""]
    yield Table.of(_in_unit(result, offer), "region_offer.csv")


def _shape(result: Contents, text: str) -> Iterator[Block]:
    document = result.documents["region"]
    if document["A"] is not None:
        yield Text(text)
        yield from _drawn(_picture(result, document), np.array(document["A"]))
    yield Text("The range of each output, the case's own output, and the nearest output that is inside.")
    yield Table.of(_in_unit(result, result.region_ranges), "region_ranges.csv")


def _edges(result: Contents) -> Iterator[Block]:
    document = result.documents["region"]
    if len(failures := result.region_failures):
        yield Text("Why points fail in AC: the share of the sampled points and of the vertices that break each limit.")
        yield Table.of(failures, "region_failures.csv")
    if document["A"] is not None:
        scale, unit = _unit(result)
        facets = list(zip(document["A"], [scale * offset for offset in document["b"]], document["labels"], strict=True))
        some = f" These are the first {MOST_ROWS}; region.json has all." if len(facets) > MOST_ROWS else ""
        whose = " of the first interval" * ("offer" in document)
        units = f"{unit} and {unit[0]}var" if _kind(result) == "exchange" else unit
        yield Text(f"The facets{whose}, in {units}, and the limits that make each.{some}")
        axes = ["P", "Q"] if _kind(result) == "exchange" else document["axes"]
        yield Bullets([f"{_inequality(axes, a, b)}: {'; '.join(limits)}" for a, b, limits in facets[:MOST_ROWS]])


def _picture(result: Contents, document: dict[str, Any]) -> Picture:
    shapes = {"dispatchable": document}
    if _kind(result) == "absorbable":
        shapes = {"central and sharing": document, "self-serving": result.documents["region_self_serving"]}
    scale, unit = _unit(result)
    on_axes = result.region_dispatch.dropna(subset="output_mw")
    outputs = on_axes.pivot(index="point", columns="participant", values="output_mw")[document["axes"]]
    return Picture(
        axes=document["axes"],
        unit=unit,
        shapes={name: scale * np.array(each["vertices"]) for name, each in shapes.items()},
        points=scale * outputs.to_numpy(),
        verdicts=result.region_points,
        operating_point=scale * result.region_ranges.output_mw.to_numpy(),
    )


def _drawn(picture: Picture, normals: np.ndarray) -> Iterator[Block]:
    axes = list(range(len(picture.axes)))
    if len(axes) <= 2:
        yield plane(picture, axes)
        return
    if len(axes) == 3:
        yield Text("Drag the solid to turn it.")
        yield solid(picture, normals)
    yield Text("The shadow on each pair of axes. A point inside a shadow may still be outside the region.")
    pairs = combinations(axes, 2)
    yield Choice("Axes", {f"{picture.axes[x]} and {picture.axes[y]}": [plane(picture, [x, y])] for x, y in pairs})


def _inequality(axes: list[str], normal: list[float], offset: float) -> str:
    """Scaled so that the largest coefficient is 1."""
    scale = max(normal, key=abs)
    terms = [(round(weight / scale, 4), axis) for weight, axis in zip(normal, axes, strict=True)]
    words = [f"{'+' if w > 0 else '-'} {'' if abs(w) == 1 else f'{abs(w):g} '}{axis}" for w, axis in terms if w]
    return f"{' '.join(words).removeprefix('+ ')} {'≤' if scale > 0 else '≥'} {round(offset / scale, 6) + 0.0:.5g}"
