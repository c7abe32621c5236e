"""Reports in headless Chromium, at the width of a phone."""

import csv
import html
import json
import os
import re
import shutil
import subprocess

import pytest

import gridclear
from cases.case import market_of
from gridclear.report.page import report_html
from tests.gridclear.support import FORMULA, MARKUP
from tests.markets import dispatch_cases, flexibility_cases, microgrid_cases, vpp_cases

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# .ci/run sets this, so that there a missing browser is a failure.
REQUIRED = "GRIDCLEAR_REQUIRE_BROWSER" in os.environ
needs_chromium = pytest.mark.skipif(CHROMIUM is None and not REQUIRED, reason="Chromium is not installed")
FLAGS = ["--headless", "--disable-gpu", "--no-sandbox", "--dump-dom", "--no-first-run"]
FLAGS += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
WATCH = """<script>
const seen = [];
console.error = (...parts) => seen.push(parts.join(" "));
addEventListener("error", (event) => seen.push(event.message ?? "a resource failed"), true);
addEventListener("unhandledrejection", (event) => seen.push(String(event.reason)));
addEventListener("securitypolicyviolation", (event) => seen.push(event.blockedURI));
</script>"""
USE = """<script>
for (const menu of document.querySelectorAll("select")) {
  for (const at of [menu.length - 1, 0]) { menu.selectedIndex = at; menu.dispatchEvent(new Event("change")); }
}
const drawing = [...document.querySelectorAll(".drawing")].at(-1), slider = drawing.querySelector("input"), frames = [];
for (const value of [slider.min, slider.max]) {
  slider.value = value;
  slider.dispatchEvent(new Event("input"));
  const fills = [...drawing.querySelectorAll(".canvas .scatterlayer .point")].map((point) => point.style.fill);
  frames.push([drawing.querySelector("output").textContent, fills.join()]);
}
let download;
HTMLAnchorElement.prototype.click = function () { download = this.download; };
let drawn = "";
Blob = class extends Blob { constructor(parts, options) { super(parts, options); drawn = parts.join(""); } };
const voltage = [...document.querySelectorAll("h2")].find((heading) => heading.textContent === "Voltage");
voltage.parentNode.querySelector("button").click();
setTimeout(() => {
  const shown = [...document.querySelectorAll(".chart")].filter((chart) => !chart.closest("[hidden]"));
  parent.postMessage([location.pathname.split("/").pop(), {
    download, svg: [drawn.slice(0, 4), drawn.includes("Voltage (pu)")],
    overflow: document.documentElement.scrollWidth - innerWidth,
    seen, frames, images: document.images.length, requests: performance.getEntriesByType("resource").length,
    marks: shown.map((chart) => chart.querySelectorAll(".js-line, .point, .hm image").length),
    headings: [...document.querySelectorAll("h2")].map((heading) => heading.textContent),
    labels: [...document.querySelectorAll(".canvas .annotation-text")].map((label) => label.textContent),
    ticks: [...document.querySelectorAll(".xtick text")].map((tick) => tick.textContent),
  }], "*");
}, 800);
</script>"""
GATHER = """<!doctype html><style>iframe { position: absolute; inset: 0; width: 390px; height: 100%; border: 0 }</style>
<body><pre></pre><script>
const found = {};
addEventListener("message", ({ data: [file, findings] }) => {
  found[file] = findings;
  document.querySelector("pre").textContent = JSON.stringify(found);
});
</script>"""


def use_in_browser(pages, folder):
    """Each page is a file in a frame of its own, so that the browser starts once. One that breaks off is left out."""
    files = {f"page{number}.html": name for number, name in enumerate(pages)}
    for file, name in files.items():
        watched = pages[name].replace("<title>", f"{WATCH}<title>", 1).rpartition("</body>")[0] + USE
        (folder / file).write_text(watched, encoding="utf-8")
    (folder / "all.html").write_text(GATHER + "".join(f'<iframe src="{file}"></iframe>' for file in files))
    flags = [*FLAGS, "--virtual-time-budget=2000", f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run([CHROMIUM, *flags, (folder / "all.html").as_uri()], capture_output=True, timeout=120)
    found = json.loads(html.unescape(re.search("<pre>(.*)</pre>", done.stdout.decode(), re.DOTALL)[1]))
    return {files[file]: findings for file, findings in found.items()}


def named(*rows):
    return [{"name": name, **row} for name, row in zip((MARKUP, FORMULA), rows, strict=True)]


def sharing():
    user = {"renewable_mw": 0.3, "elastic_max_mw": 0.4, "disutility_quadratic": 100}
    users = named({"bus": 18, **user}, {"bus": 33, **user})
    feeder = {"source": "feeder33", "load_scale": 0.1, "model": "lindistflow"}
    return gridclear.Case(mechanism="energy-sharing", feeder=feeder, users=users)


def dispatch():
    generators = named({"bus": 1, "p_max_mw": 0.5, "cost_per_mwh": 30}, {"bus": 1, "p_max_mw": 1, "cost_per_mwh": 70})
    uncertainty = {"errors": dispatch_cases.NORMAL_LOAD, "samples": 200}
    net, tariff = dispatch_cases.two_buses(), dispatch_cases.flat(50)
    return dispatch_cases.dispatch(net, generators=generators, tariff=tariff, uncertainty=uncertainty)


def power_plants():
    return gridclear.Case(**vpp_cases.pair(plants=named({"bus": 3, "renewable_mw": 0.3}, {"bus": 5, "demand_mw": 0.2})))


def microgrids():
    changes = {"microgrids": named({"bus": 0}, {"bus": 5}), "uncertainty": None}
    return microgrid_cases.pair().replace(changes | {"soft_open_points": [microgrid_cases.LINK | {"name": MARKUP}]})


def flexibility():
    case = flexibility_cases.random_case(0, 2, 3, 60)
    first, second = market_of(case).network.sites.get_level_values("bus")[:2].tolist()
    engine = {"p_max_mw": 0.3, "cost_quadratic": 100, "cost_per_mwh": 70}
    rows = named({"bus": first, "demand_mw": 0.6, **engine}, {"bus": second, "renewable_mw": 0.4, **engine})
    return case.replace({"microgrids": rows})


STUDY_BY_HEADING = {
    "Sharing prices": ("run", sharing),
    "Absorbable region": ("region", sharing),
    "Forecast errors": ("run", dispatch),
    "Ways to share the gain": ("run", power_plants),
    "Soft open points": ("run", microgrids),
    "Intra-day calls": ("run", flexibility),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Each study's result and its folder."""
    folders = {heading: tmp_path_factory.mktemp("study") / "result" for heading in STUDY_BY_HEADING}
    return {
        heading: (getattr(gridclear, command)(case(), out=folders[heading]), folders[heading])
        for heading, (command, case) in STUDY_BY_HEADING.items()
    }


@pytest.fixture(scope="module")
def in_browser(made_up, saved, tmp_path_factory):
    pages = {heading: (folder / "report.html").read_text("utf-8") for heading, (_, folder) in saved.items()}
    return use_in_browser(pages | {"made up": report_html(made_up[2])}, tmp_path_factory.mktemp("browser"))


@pytest.mark.slow
@needs_chromium
def test_the_report_works_in_a_browser(in_browser):
    found = in_browser["made up"]
    assert (found["seen"], found["images"], found["requests"]) == ([], 0, 0)
    assert {"Violations", "Envelopes", "Prices", "Who paid whom", "Convergence"} < set(found["headings"])
    assert len(found["marks"]) == 8
    assert min(found["marks"]) > 0
    assert f"{MARKUP[:20]}..." in found["ticks"]
    (first_time, first_colours), (last_time, last_colours) = found["frames"]
    assert (first_time, last_time) == ("2026-06-01 10:00", "2026-06-01 11:00")
    assert first_colours != last_colours
    assert ["overvoltage" in found["labels"][0], "nearest a limit" in found["labels"][1]] == [True, True]
    assert (found["download"], found["svg"]) == ("voltage.svg", ["<svg", True])


@pytest.mark.slow
@needs_chromium
@pytest.mark.parametrize("heading", STUDY_BY_HEADING)
def test_every_mechanism_draws_and_keeps_names_as_text(heading, saved, in_browser):
    (result, folder), found = saved[heading], in_browser[heading]
    assert (found["seen"], found["images"], found["requests"]) == ([], 0, 0)
    assert heading in found["headings"]
    assert found["overflow"] <= 0
    assert min(found["marks"]) > 0
    cells = {
        cell
        for file in folder.glob("*.csv")
        for row in csv.reader(file.read_text("utf-8").splitlines())
        for cell in row
    }
    assert f"'{FORMULA}" in cells
    assert not [cell for cell in cells if cell.startswith("=")]
    for name, table in gridclear.load_result(folder).tables.items():
        assert table.shape == result.tables[name].shape
