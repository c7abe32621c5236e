"""The absorbable region: its picture, its facets, and where it fails in AC."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import number
from gridclear.contents.noise import without_noise
from gridclear.report.blocks import MOST_ROWS, Block, Bullets, Choice, KeyFigure, Table, Text
from gridclear.report.sections.region_charts import Picture, plane, solid
from gridclear.report.view import View


def absorbable(view: View) -> list[Block]:
    return list(_shape(view.result)) if "region" in view.result.documents else []


def edges(view: View) -> list[Block]:
    return list(_edges(view.result)) if "region" in view.result.documents else []


def region_key_figures(result: Contents) -> Iterator[KeyFigure]:
    (scale, unit), summary = _unit(result), result.facts

    def power(value_mw: float) -> str:
        return number(scale * without_noise([float(value_mw)], "MW")[0])

    totals = result.region_dispatch.groupby("point").output_mw.sum().to_numpy()
    passed = totals[result.region_points.safe.to_numpy(bool)]
    most = power(passed.max()) if len(passed) else "none"
    yield KeyFigure(f"Most absorbed ({unit})", most, "the largest sum of the axes that passed in AC")
    where = "inside the region" if summary["operating_point_inside"] else "outside the region"
    if "distance_to_edge_mw" in summary:
        where += f", {power(abs(summary['distance_to_edge_mw']))} {unit} from its edge"
    yield KeyFigure(f"Own output ({unit})", power(result.region_ranges.output_mw.sum()), where)


def _unit(result: Contents) -> tuple[int, str]:
    """One for the key figures, the picture and the tables."""
    return (1000, "kW") if result.region_ranges.max_mw.max() < 0.5 else (1, "MW")


def _shape(result: Contents) -> Iterator[Block]:
    document = result.documents["region"]
    if document["A"] is not None:
        yield Text(
            "The outputs that central dispatch and the sharing market can absorb, and those that the plants' "
            "owners can use alone. Each marker is an AC power flow of the dispatch with the widest margin there."
        )
        yield from _drawn(_picture(result, document), np.array(document["A"]))
    yield Text("The range of each output, the case's own output, and the nearest output that is inside.")
    (scale, unit), ranges = _unit(result), result.region_ranges.set_index("axis")
    ranges = (scale * ranges).rename(columns=lambda name: name.replace("_mw", f"_{unit.lower()}"))
    yield Table.of(ranges.reset_index(), "region_ranges.csv")


def _edges(result: Contents) -> Iterator[Block]:
    document = result.documents["region"]
    if len(failures := result.region_failures):
        yield Text("Why points fail in AC: the share of the sampled points and of the vertices that break each limit.")
        yield Table.of(failures, "region_failures.csv")
    if document["A"] is not None:
        scale, unit = _unit(result)
        facets = list(zip(document["A"], [scale * offset for offset in document["b"]], document["labels"], strict=True))
        some = f" These are the first {MOST_ROWS}; region.json has all." if len(facets) > MOST_ROWS else ""
        yield Text(f"The facets, in {unit}, and the limits that make each.{some}")
        yield Bullets(
            [f"{_inequality(document['axes'], a, b)}: {'; '.join(limits)}" for a, b, limits in facets[:MOST_ROWS]]
        )


def _picture(result: Contents, document: dict[str, Any]) -> Picture:
    shapes = {"central and sharing": document, "self-serving": result.documents["region_self_serving"]}
    scale, unit = _unit(result)
    outputs = result.region_dispatch.pivot(index="point", columns="participant", values="output_mw")[document["axes"]]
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
