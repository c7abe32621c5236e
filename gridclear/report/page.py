"""Putting the sections on a page."""

import json
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from gridclear.report.sections import SECTIONS
from gridclear.report.sections.overview import figures
from gridclear.report.view import View
from gridclear.results.result import Result
from gridclear.results.summary import plain


def report_html(result: Result) -> str:
    return _report(View(result), opening=True)


def notebook_html(result: Result) -> str:
    """The verdict and figures as plain HTML, which any viewer shows, and the rest of the report in a frame."""
    view = View(result)
    template = _templates().get_template("notebook.html")
    return template.render(summary=view.summary, figures=figures(view), report=_report(view, opening=False))


def _report(view: View, opening: bool) -> str:
    wanted = [(title, section) for title, section in SECTIONS if opening or section is not figures]
    sections = [(title, blocks) for title, section in wanted if (blocks := section(view))]
    # Plotly's own module takes long to import, and only its script is needed.
    plotly = files("plotly").joinpath("package_data", "plotly.min.js").read_text(encoding="utf-8")
    parts = {"opening": opening, "sections": sections, "time": view.time_axis(), "plotly": plotly}
    return _templates().get_template("report.html").render(summary=view.summary, verdict=view.result.verdict, **parts)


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
