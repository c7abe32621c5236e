"""The manual's examples run, its commands exist, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import gridclear
from cases.keys import Section
from docgen.case_keys import key_table
from docgen.reference import GENERATED, refreshed
from gridclear.cli.commands import app

ROOT = Path(__file__).parent.parent
PAGES = {page.relative_to(ROOT).as_posix(): page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])}
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
# Other tests run these pages and check what they give.
RUN_ELSEWHERE = (
    "docs/tutorials/planner.md",
    "docs/tutorials/researcher.md",
    "docs/reference/python-api.md",
    "docs/reference/case-files.md",
)


def blocks(name):
    return BLOCK.findall(PAGES[name].read_text("utf-8"))


def commands(script):
    lines = (shlex.split(line, comments=True) for line in script.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words and Path(words[0]).name == "gridclear"]


def follow(name, days=None):
    """Write a page's files and run its code, in order. Return the exit status of each command, and the variables.

    A command that chooses no days of its own is kept to `days`, to save time.
    """
    statuses, variables = [], {}
    for language, title, text in blocks(name):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(text, variables)
        else:
            for words in commands(text):
                shortened = [*words, "--days", days] if days and "--days" not in words else words
                statuses.append(CliRunner().invoke(app, shortened).exit_code)
    return statuses, variables


@pytest.mark.slow
def test_the_readme_does_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jobs = [words for language, _, text in blocks("README.md") if language == "sh" for words in commands(text)]
    assert [CliRunner().invoke(app, words).exit_code for words in jobs] == [1, 0, 0, 0]
    village = gridclear.load_result("compared").regimes
    assert "overload" in set(village["unconstrained"].violations.kind) and village["envelopes"].verdict == "safe"
    assert village["envelopes"].summary["envelope_proof"] == "proved"
    assert gridclear.load_result("absorbed").region.projected


@pytest.mark.slow
def test_the_planners_tutorial_does_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    statuses, _ = follow("docs/tutorials/planner.md", days="2026-06-01..2026-06-03")
    assert statuses == [0, 0]
    rules = gridclear.load_result("rules")
    assert rules.comparison.set_index("regime").export_capacity_mwh.idxmax() == "max-total"
    room_mw = rules.regimes["max-total"].envelopes.groupby("participant").export_limit_mw.max()
    assert room_mw.index[room_mw > 1e-6].tolist() == ["field"]
    assert gridclear.load_result("year").participants.set_index("participant").curtailed_mwh.idxmax() == "barn"


@pytest.mark.slow
def test_the_researchers_tutorial_does_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    _, variables = follow("docs/tutorials/researcher.md")
    compared = variables["result"].comparison.set_index("mechanism")
    assert (compared.curtailed_mwh.idxmin(), compared.participants_cost.idxmax()) == ("keep_room", "keep_room")
    assert Path("curtailment.pdf").read_bytes().startswith(b"%PDF")
    assert len(gridclear.load_result("sweep").runs) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in PAGES if name not in RUN_ELSEWHERE and "```python" in PAGES[name].read_text("utf-8")]
)
def test_python_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    for language, _, text in blocks(name):
        if language == "python":
            exec(text, variables)


@pytest.mark.parametrize("name", PAGES)
def test_commands_and_flags_exist(name):
    group = typer.main.get_command(app)
    for words in (words for language, _, text in blocks(name) if language == "sh" for words in commands(text)):
        assert group.commands[words[0]].make_context(words[0], words[1:]).params


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_a_file_and_heading(name):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", PAGES[name].read_text("utf-8")):
        file, _, anchor = target.partition("#")
        path = PAGES[name].parent / file if file else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings], (
                target
            )


def test_the_readme_lists_every_page():
    assert [name for name in PAGES if f"({name})" not in PAGES["README.md"].read_text("utf-8")] == ["README.md"]


@pytest.mark.parametrize("name", GENERATED)
def test_the_generated_reference_is_fresh_and_describes_everything(name):
    text = PAGES[name].read_text("utf-8")
    assert refreshed(name, text) == text, "run `python -m docgen`"
    assert [row for row in text.splitlines() if row.endswith("|  |")] == []


def test_a_key_without_a_docstring_is_refused():
    class Keys(Section):
        fee: float = 0

    with pytest.raises(ValueError, match="fee needs a docstring"):
        key_table(Keys)


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {gridclear.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {gridclear.__version__}\n" in PAGES["CHANGELOG.md"].read_text("utf-8")


@pytest.mark.slow
def test_the_limits_that_the_guide_issues_are_safe_as_records(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    statuses, _ = follow("docs/how-to/issuing-limits.md")
    summary = gridclear.load_result("issued").summary
    assert statuses == [0, 0] and summary["not_judged"] == []
    assert summary["export_given_up_for_margins_percent"] > 0 and summary["csip_aus_needs"]
