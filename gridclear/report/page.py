"""Putting the sections on a page."""

import json
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from gridclear.contents.contents import Contents
from gridclear.contents.summary import plain
from gridclear.report.blocks import Block
from gridclear.report.sections import SECTIONS
from gridclear.report.sections.studies import study_sections
from gridclear.report.sections.sweep import sweep_sections
from gridclear.report.view import View

Sections = list[tuple[str, list[Block]]]


def report_html(result: Contents) -> str:
    return _report(result, *_contents(result), opening=True)


def notebook_html(result: Contents) -> str:
    """The verdict and figures as plain HTML, which any viewer shows, and the rest of the report in a frame."""
    ((_, figures), *rest), time = _contents(result)
    template = _templates().get_template("notebook.html")
    return template.render(summary=result.facts, figures=figures, report=_report(result, rest, time, opening=False))


def _contents(result: Contents) -> tuple[Sections, dict[str, Any]]:
    """The sections that have something to show, the figures first, and their time axis."""
    if "totals" in result.tables:
        return sweep_sections(result), {}
    if "studies" in result.tables:
        return study_sections(result), {}
    view = View(result)
    return [(title, blocks) for title, section in SECTIONS if (blocks := section(view))], view.time_axis()


def _report(result: Contents, sections: Sections, time: dict[str, Any], opening: bool) -> str:
    # Plotly's own module takes long to import, and only its script is needed.
    plotly = files("plotly").joinpath("package_data", "plotly.min.js").read_text(encoding="utf-8")
    parts = {"opening": opening, "sections": sections, "time": time, "plotly": plotly}
    return _templates().get_template("report.html").render(summary=result.facts, verdict=result.verdict, **parts)


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("gridclear.report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"kind": lambda block: type(block).__name__, "data": _data}
    return environment


def _data(value: Any) -> Markup:
    """JSON for a script element. With no `<` in it, no name can end the element."""
    return Markup(json.dumps(plain(value), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"))
