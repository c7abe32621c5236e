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
    return _report(View(result))


def notebook_html(result: Result) -> str:
    """The verdict and figures as plain HTML, which any viewer shows, and the whole report in a frame of its own."""
    view = View(result)
    template = _templates().get_template("notebook.html")
    return template.render(summary=view.summary, figures=figures(view), report=_report(view))


def _report(view: View) -> str:
    sections = [(title, blocks) for title, section in SECTIONS if (blocks := section(view))]
    # Plotly's own module takes long to import, and only its script is needed.
    plotly = files("plotly").joinpath("package_data", "plotly.min.js").read_text(encoding="utf-8")
    template = _templates().get_template("report.html")
    return template.render(
        summary=view.summary, verdict=view.result.verdict, sections=sections, time=view.time_axis(), plotly=plotly
    )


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
