"""Putting the sections on a page."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from gridclear.contents.contents import Contents
from gridclear.contents.summary import plain
from gridclear.report.blocks import Block, KeyFigure
from gridclear.report.sections import ERRORS, FEEDER, FIGURES, SECTIONS, WORST
from gridclear.report.sections.key_figures import key_figures
from gridclear.report.sections.studies import study_sections
from gridclear.report.sections.sweep import sweep_sections
from gridclear.report.sections.sweep_key_figures import sweep_key_figures
from gridclear.report.view import View

TABLES_OF_FIGURES = (FIGURES, "Totals", "Figures by kind")


@dataclass(frozen=True)
class Page:
    """The sections that have something to show, by title. `regime` is whose key figures a comparison opens with."""

    sections: dict[str, list[Block]]
    key_figures: Sequence[KeyFigure] = ()
    regime: str = ""
    time: Mapping[str, Any] = field(default_factory=dict)


def report_html(result: Contents) -> str:
    return _report(result, _page(result), opening=True)


def notebook_html(result: Contents) -> str:
    """The verdict and figures as plain HTML, which any viewer shows, and the rest of the report in a frame."""
    page = _page(result)
    title = next(title for title in TABLES_OF_FIGURES if title in page.sections)
    figures = page.sections.pop(title)
    template = _templates().get_template("notebook.html")
    return template.render(summary=result.facts, figures=figures, report=_report(result, page, opening=False))


def _page(result: Contents) -> Page:
    if "totals" in result.tables:
        return Page(dict(sweep_sections(result)), sweep_key_figures(result))
    if "studies" in result.tables:
        return Page(dict(study_sections(result)))
    view = View(result)
    sections = {title: blocks for title, section in SECTIONS if (blocks := section(view))}
    if view.summaries[view.main].get("chance_verdict", "safe") != "safe" and not any(
        finding.verdict != "safe" for finding in view.findings
    ):
        sections = {ERRORS: sections.pop(ERRORS), **sections}
    if next(iter(sections)) == FIGURES:
        sections = {WORST: sections.pop(FEEDER), **sections}
    return Page(sections, key_figures(view), view.main if result.regimes else "", view.time_axis())


def _report(result: Contents, page: Page, opening: bool) -> str:
    # Plotly's own module takes long to import, and only its script is needed.
    plotly = files("plotly").joinpath("package_data", "plotly.min.js").read_text(encoding="utf-8")
    parts = {"opening": opening, "plotly": plotly, **vars(page)}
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
