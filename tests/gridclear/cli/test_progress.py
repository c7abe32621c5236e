import io
import sys
from itertools import count

import pandas as pd
import pytest

import gridclear
from gridclear.cli import terminal
from netsim import progress
from netsim.progress import Meter, reporting_to, tell
from tests.gridclear.support import street_schedule
from tests.validation.support import skew_fast_engine
from validation.engines import pypsa_engine


@pytest.fixture
def minutes(monkeypatch):
    """Each look at the clock finds it a minute later."""
    monkeypatch.setattr(progress, "monotonic", count(0, 60).__next__)


def test_the_time_left_follows_the_pace_after_the_first_step(minutes):
    with reporting_to((lines := []).append):
        meter = Meter(1200, "things done")
        for amount in (100, 100, 900, 100):
            meter.add(amount)
    tell("nobody listens any more")
    assert lines == [
        "100 of 1,200 things done",
        "200 of 1,200 things done, about 10 min left",
        "1,100 of 1,200 things done, about 12 s left",
    ]


@pytest.mark.parametrize(("engine", "notes"), [("pypsa", 1), pytest.param("fast", 0, marks=pytest.mark.slow)])
def test_fast_is_advised_once_and_early_unless_it_is_what_failed(street, minutes, monkeypatch, engine, notes):
    monkeypatch.setattr(pypsa_engine, "MOST_POINTS_AT_ONCE", 6)
    skew_fast_engine(monkeypatch, float("nan"))
    with reporting_to((lines := []).append):
        gridclear.check(
            street, street_schedule(0.001, pd.date_range("2026-01-01", periods=24, freq="h")), engine=engine
        )
    advice = [at for at, line in enumerate(lines) if "about 2 min more" in line and "--engine fast" in line]
    assert advice == [2] * notes
    assert any(line.endswith("min left") for line in lines)


def test_a_terminal_gets_a_bar_under_its_step_and_keeps_a_note(monkeypatch):
    class Screen(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    with terminal.progress() as show:
        show("Replaying [bold]it")
        tell("1,000 of 4,000 power flows done, about 3 min left")
        tell("Note: be quick")
        tell("Note: be quick")
    shown = screen.getvalue()
    assert shown.count("Note: be quick") == 1
    last = shown.rpartition("Replaying [bold]it")[2]
    assert "about 3 min left" in last
    assert last.count("━") + last.count("-") == terminal.BAR_WIDTH / 4


@pytest.mark.slow
def test_a_markets_searches_and_the_work_on_unsafe_envelopes_tell_the_time_left(minutes, monkeypatch):
    monkeypatch.setattr("netsim.models.blocks.BLOCK_CELLS", 100)
    with reporting_to((lines := []).append):
        result = gridclear.run("rooftop15", engine="fast")
        limits = result.tables["envelopes"]
        limits = limits[limits.time.dt.hour.between(11, 14)]
        gridclear.check("rooftop15", envelopes=limits.assign(export_limit_mw=2 * limits.export_limit_mw))
    for what in ("step's power flows done", "voltage peaks climbed", "proofs tried", "unsafe intervals shrunk"):
        assert any(f"{what}, about" in line for line in lines), what
