import io
import sys
from itertools import count

import pandas as pd
import pytest

import gridclear
from gridclear.cli import progress_display
from netsim import progress
from netsim.progress import Count, Meter, Round, advise, report, reporting_to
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
    advise("nobody listens any more")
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
    with progress_display.showing_progress() as show:
        show("Replaying [bold]it, 3 of 4")
        report(show, Count(1000, 4000, "power flows done", 180))
        advise("be quick")
        advise("be quick")
    shown = screen.getvalue()
    assert shown.count("Note: be quick") == 1
    last = shown.rpartition("Replaying [bold]it, 3 of 4")[2]
    assert "about 3 min left" in last
    assert last.count("━") + last.count("-") == progress_display.BAR_WIDTH / 4


def test_a_log_thins_out_the_rounds_of_a_loop_but_keeps_each_step_and_the_last_count(capsys, monkeypatch):
    monkeypatch.setattr(progress_display, "SECONDS_BETWEEN_LOGGED_LINES", float("inf"))
    with progress_display.showing_progress() as show:
        for number in (1, 2, 3):
            show(f"Clearing feeder{number}")
            report(show, Round("negotiation", f"round {number}"))
            report(show, Count(number, 3, "runs done"))
    assert capsys.readouterr().err.splitlines() == [
        "Clearing feeder1", "round 1", "1 of 3 runs done", "Clearing feeder2", "Clearing feeder3", "3 of 3 runs done",
    ]  # fmt: skip


def test_a_users_callback_is_given_plain_text():
    lines = []
    report(lines.append, Round("study", "Study 2 of 5", 2, 5))
    report(lines.append, Count(1200, 2000, "runs done", 30))
    assert lines == ["Study 2 of 5", "1,200 of 2,000 runs done, about 30 s left"]
    assert {type(line) for line in lines} == {str}


@pytest.mark.slow
def test_a_markets_searches_and_the_work_on_unsafe_envelopes_tell_the_time_left(minutes, monkeypatch):
    monkeypatch.setattr("netsim.models.blocks.BLOCK_CELLS", 100)
    with reporting_to((lines := []).append):
        result = gridclear.run("rooftop15", engine="fast")
        limits = result.tables["envelopes"]
        limits = limits[limits.time.dt.hour.between(11, 14)]
        gridclear.check("rooftop15", envelopes=limits.assign(export_limit_mw=2 * limits.export_limit_mw))
    for what in ("of power flows solved", "their highest voltage", "proofs tried", "unsafe intervals shrunk"):
        assert any(f"{what}, about" in line for line in lines), what
