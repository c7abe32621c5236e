"""One row for many own violations, against searches of them all and against OpenDSS."""

import numpy as np
import pandas as pd
import pytest

import gridclear
from netsim.allocation.levels import granting, is_safe, largest_level
from netsim.models import Box, crowds
from netsim.models.network import ACCURACY
from netsim.models.stress import excess_within
from tests.netsim.models.test_screen import boxes_of, network_of, searched_in_full
from tests.opendss.models import needs_engine, write

pytestmark = needs_engine

# Two streets on a stiff source. The long one is under its band from its own load.
HOMES = [(street, number, 1 + number % 3) for street in ("long", "short") for number in range(1, 7)]
TWO_STREETS = "\n".join(
    [
        "new circuit.town basekv=0.4 pu=1.0 bus1=head r1=1e-9 x1=1e-9 r0=1e-9 x0=1e-9",
        "new linecode.cable nphases=3 r1=0.3 x1=0.08 r0=1.2 x0=0.3 c1=0 c0=0 units=km normamps=200",
        *(
            f"new line.{street}{at} bus1={street + str(at - 1) if at > 1 else 'head'} bus2={street}{at} linecode=cable "
            f"length={0.2 if street == 'long' else 0.02} units=km\n"
            f"new load.{street}{at} bus1={street}{at}.{node} phases=1 kv=0.23 kw=9 pf=0.95 vminpu=0.5"
            for street, at, node in HOMES
        ),
        "set voltagebases=[0.4]",
        "calcvoltagebases",
    ]
)


@pytest.fixture
def all_crowded(monkeypatch):
    monkeypatch.setattr(crowds, "CROWDED_CELLS", 0)


def overloaded(folder, seed):
    sound = network_of(folder, seed)
    loaded = (sound.changed(load_factor=np.array([factor, 0.2])) for factor in 1.3 ** np.arange(20))
    return next(each for each in loaded if each.own_violations.sum() > 5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_crowds_row_keeps_every_limit_and_leaves_other_intervals_alone(tmp_path, monkeypatch, seed):
    own = overloaded(tmp_path, seed)
    exact = granting(own)
    box_at = boxes_of(own, seed)
    largest = largest_level(exact, box_at, 0.005, 1.0)
    monkeypatch.setattr(crowds, "CROWDED_CELLS", 0)
    network = granting(own)
    assert list(crowds.crowds_of(network).interval) == [0]
    level = largest_level(network, box_at, 0.005, 1.0)
    assert largest[0] / 100 < level[0] < largest[0] and level[1] == pytest.approx(largest[1], rel=1e-4)
    assert (searched_in_full(exact, box_at(level))[0] <= exact.allowance + ACCURACY).all()
    assert list(is_safe(network, box_at(level * [2, 0.5]))) == [False, True]


def test_what_a_floor_adds_to_a_crowd_is_searched(tmp_path, monkeypatch):
    own = overloaded(tmp_path, 7)
    floor = Box.of_limits(np.full(own.shape, 1e-4), np.zeros(own.shape))
    exact = excess_within(granting(own), floor)
    monkeypatch.setattr(crowds, "CROWDED_CELLS", 0)
    assert excess_within(granting(own), floor)[0] == pytest.approx(exact[0], abs=ACCURACY)


@pytest.mark.slow
def test_sites_beside_a_crowd_keep_their_room_and_none_makes_it_worse(tmp_path, all_crowded):
    homes = pd.DataFrame(
        [(f"roof {street}{at}", f"{street}{at}", "abc"[node - 1], 5.0) for street, at, node in HOMES],
        columns=["name", "bus", "phase", "renewable_kw"],
    )
    case = gridclear.Case(
        mechanism="envelope-trading",
        feeder={"source": write(tmp_path, TWO_STREETS)},
        series=pd.DataFrame({"sun": 1.0}, pd.date_range("2026-06-21 12:00", periods=2, freq="h", name="time")),
        participants=homes.assign(renewable_profile="sun"),
        tariff={"buy_per_mwh": 200.0, "sell_per_mwh": 50.0},
    )
    for result in (gridclear.run(case), gridclear.envelopes(case, rule="max-min", import_cap_mw=0.001)):
        export_kw = 1000 * result.tables["envelopes"].set_index("bus").export_limit_mw
        assert export_kw.filter(like="long").max() < 0.01 and export_kw.filter(like="short").min() > 4.9
        assert result.summary["violations_without_schedule"] > 0 and result.summary["worsened_violations"] == 0
        assert result.summary["envelope_figures"]["violation_count"] == result.summary["violations_without_schedule"]
