"""Load shapes as profiles give what OpenDSS's own run through them gives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cases.feeders import load_feeder
from cases.profiles.alignment import dated
from cases.profiles.choice import with_profiles
from netsim.errors import InputError
from tests.opendss.models import STREET, needs_engine, plain, voltages, volts_at, write
from validation.phases.engine import PhasePoints
from validation.phases.opendss.engine import OpenDssEngine

pytestmark = needs_engine
SHAPES = """\
New Loadshape.day npts=4 interval=6 mult=[0.4 1 2 0.7]
New Loadshape.both npts=4 interval=6 mult=[3 1 4 2] qmult=[1 2 -1 0.5]
New Loadshape.metered like=both useactual=yes
New Loadshape.kw npts=4 interval=6 mult=[3 1 4 2] useactual=yes
New Loadshape.half npts=2 interval=6 mult=[1 1.02]
New Loadshape.battery npts=4 interval=6 mult=[-1 -1 1 0]
"""


@pytest.mark.parametrize(
    "added",
    [
        "load.house.daily=day\nset loadmult=1.5",
        "load.house.daily=both",
        "load.house.daily=metered\nset loadmult=1.5",
        "load.house.daily=kw",
        "load.house.daily=day status=fixed\nvsource.source.daily=half",
        "New Generator.chp bus1=End kv=0.4 kw=20 pf=0.9 daily=day\nset genmult=0.5",
        "New PVSystem.roof phases=1 bus1=End.1 kv=0.23 pmpp=8 kva=10 irradiance=0.9 daily=day",
        "New Storage.b phases=1 bus1=End.1 kv=0.23 kwrated=4 kva=4 kwhrated=20 %stored=20 disp=follow daily=battery",
    ],
)
def test_profiles_give_the_voltages_of_a_daily_run(tmp_path, added):
    feeder = load_feeder(write(tmp_path, STREET + SHAPES + added))
    profiles = dated(feeder.stored_profiles, pd.date_range("2026-06-21", periods=4, freq="6h"), "the schedule")[0]
    engine, nothing = OpenDssEngine(replace(feeder, profiles=profiles)), np.zeros(0)
    points = PhasePoints(engine.conditions_at(profiles.shapes.index[:4]), nothing, nothing, np.zeros((4, 0)))
    theirs, expected = plain(STREET + SHAPES + added + "\nset mode=daily stepsize=6h number=1"), []
    for _ in range(4):
        expected.append(abs(volts_at(theirs, "End")[1]) / (400 / 3**0.5))
        theirs.Text.Command = "solve"
    assert np.ptp(expected) > 0.002
    assert voltages(engine, engine.solve(points, "follow"))["End", "a"].tolist() == pytest.approx(expected, abs=1e-6)


def test_shapes_follow_the_local_clock_and_repeat(tmp_path):
    stored = load_feeder(write(tmp_path, STREET + SHAPES + "load.house.daily=day")).stored_profiles
    times = pd.date_range("2026-06-21 12:00", periods=4, freq="6h", tz="Australia/Sydney")
    assert dated(stored, times, "the schedule")[0].table("load", "p_mw").loc[times, 0].tolist() == pytest.approx(
        [0.01, 0.0035, 0.002, 0.005]
    )


def test_the_mode_of_the_script_chooses_among_shapes(tmp_path):
    text = STREET + SHAPES + "load.house.daily=day yearly=both\n"
    found = [load_feeder(write(tmp_path, text + mode)).stored_profiles for mode in ("", "set mode=daily")]
    assert [each.table("load", "p_mw").iloc[0, 0] for each in found] == pytest.approx([0.015, 0.002])


def test_a_shape_of_another_kind_is_left_out_with_a_note(tmp_path):
    text = STREET + SHAPES + "load.house.daily=day\nNew Load.pump bus1=End kv=0.4 kw=1 duty=both"
    feeder = load_feeder(write(tmp_path, text))
    used, unused = (" ".join(with_profiles(feeder, choice, False, "").notes) for choice in ("own", None))
    assert "load.pump has none, so it stays constant and its duty shape is left out" in used
    assert "load.pump" not in unused


def test_a_model_with_no_shapes_is_told_what_it_lacks(tmp_path):
    with pytest.raises(InputError, match="has no element that follows a load shape, by daily="):
        with_profiles(load_feeder(write(tmp_path, STREET)), "own", False, "")
