"""`check` on an OpenDSS model, from its files to a result folder and back."""

import pickle
import shutil

import pandas as pd
import pytest
from typer.testing import CliRunner

import gridclear
from cases.feeders import load_feeder
from cases.feeders.phase_keys import with_phase_keys
from gridclear.cli.commands import app
from netsim.errors import InputError
from tests.opendss.models import REGULATED, STREET, needs_engine, plain, volts_at, write

pytestmark = needs_engine
DAY = STREET + "New Loadshape.day npts=48 interval=1 mult=[" + "1 " * 24 + "4 " * 24 + "]\nload.house.daily=day\n"
CASE = """\
mechanism = "envelope-trading"
participants = "all"
[feeder]
source = "model/Master.dss"
allow_root = "."
load_scale = 4
[tariff]
buy_per_mwh = 300
sell_per_mwh = 80
"""


def schedule(bus, phase, *kw, participant="roof"):
    times = pd.date_range("2026-01-01 23:00", periods=len(kw), freq="h")
    return pd.DataFrame({"time": times, "participant": participant, "bus": bus, "phase": phase, "p_kw": kw})


def test_one_phase_is_found_over_its_limit_under_any_name(tmp_path):
    name = 'x" kw=1 ! new load.y'
    result = gridclear.check(write(tmp_path, STREET), schedule("eND", "b", 5, 30, participant=name))
    found = result.violations[result.violations.kind == "overvoltage"]
    assert found[["element", "phase"]].to_numpy().tolist() == [["bus End", "b"]]
    assert name in found.contributors.item()
    assert gridclear.check(tmp_path / "Master.dss", schedule("End", "abc", 5, 30)).verdict == "safe"


@pytest.mark.slow
def test_numbers_are_names_and_never_positions(tmp_path):
    master = write(tmp_path, STREET.replace("Grid", "2").replace("Board", "007").replace("End", "0"))
    wide = pd.DataFrame({"time": ["2026-01-01 12:00"], "bus 0 kW": [150]})
    for table in (schedule(0, "b", 30), wide):
        assert set(gridclear.check(master, table, v_max=1.04, out=tmp_path / "out").violations.element) == {"bus 0"}
    assert gridclear.load_result(tmp_path / "out").verdict == "violations"
    with pytest.raises(InputError, match="has no bus '1'"):
        gridclear.check(master, schedule(1, "b", 30))


def test_a_site_that_cannot_deliver_is_never_safe(tmp_path):
    assert gridclear.check(write(tmp_path, STREET), schedule("End", "a", -500)).verdict == "unresolved"
    cut = write(tmp_path, STREET + "load.house.kw=0\nopen line.main 1")
    assert gridclear.check(cut, schedule("End", "a", 1)).verdict == "violations"
    spur = write(tmp_path, STREET + "New Line.spur phases=1 bus1=End.2 bus2=Barn.2")
    with pytest.raises(InputError, match="has only b"):
        gridclear.check(spur, schedule("Barn", "a", 1))


@pytest.mark.slow
def test_days_scale_slack_and_ratings_act(tmp_path):
    master = write(tmp_path, DAY)

    def figure(name="v_min_pu", **keys):
        return gridclear.check(master, **keys).summary[name]

    light, heavy = (figure(profiles="own", days=day) for day in ("2000-01-01", "2000-01-02"))
    assert light == pytest.approx(figure(), abs=1e-6)
    assert heavy == pytest.approx(figure(load_scale=4), abs=1e-6)
    assert light > heavy + 0.03
    assert figure(v_slack=1.03) == pytest.approx(light + 0.03, abs=1e-3)
    table = pd.DataFrame({"time": ["2026-01-01"], "load.HOUSE.p_kw": [20], "load.house.q_kvar": [20 * 0.328684]})
    assert figure(profiles=table) == pytest.approx(heavy, abs=1e-6)
    ratings = pd.DataFrame({"from_bus": ["board"], "to_bus": ["END"], "max_i_a": [10]})
    amps = 5 / 0.95 / (0.23094 * light)
    assert figure("max_loading_percent", ratings=ratings) == pytest.approx(10 * amps, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "table", "keys"),
    [
        (DAY, schedule("End", "ab", 3, -4), {"profiles": "own", "load_scale": 1.2, "v_slack": 1.01, "v_min": 0.97}),
        pytest.param(
            REGULATED, schedule("far", "a", 0, -400), {"controllers": "frozen", "v_min": 0.97}, marks=pytest.mark.slow
        ),
        pytest.param(REGULATED, None, {"v_min": 0.99}, marks=pytest.mark.slow),
    ],
)
def test_a_result_folder_repeats_its_verdict_without_the_model(tmp_path, text, table, keys):
    out = tmp_path / "out"
    first = gridclear.check(write(tmp_path / "model", text), table, **keys, out=out)
    shutil.rmtree(tmp_path / "model")
    again = gridclear.check(out / "network.json", out / "schedule.csv")
    assert again.verdict == first.verdict == "violations"
    for name in ("v_min_pu", "v_max_pu", "loss_mwh", "violation_count"):
        assert again.summary[name] == pytest.approx(first.summary[name], rel=1e-9)


@pytest.mark.slow
def test_frozen_regulators_stay(tmp_path):
    master, table = write(tmp_path, REGULATED), schedule("far", "a", 0, -400)
    run, frozen = (gridclear.check(master, table, controllers=choice) for choice in ("run", "frozen"))
    assert run.tables["taps"].tap_pos.is_monotonic_increasing and run.tables["taps"].tap_pos.min() > 0
    assert "taps" not in frozen.tables


@pytest.mark.slow
def test_a_case_needs_no_file_afterwards(tmp_path):
    write(tmp_path, STREET, "common.dss")
    master = write(tmp_path, "redirect ../common.dss", "model/Master.dss")
    statuses = [
        CliRunner().invoke(app, ["check", str(master), *more]) for more in ([], ["--allow-root", str(tmp_path)])
    ]
    assert [each.exit_code for each in statuses] == [2, 0]
    case = gridclear.load_case(write(tmp_path, CASE, "case.toml"))
    shutil.rmtree(tmp_path / "model")
    case = pickle.loads(pickle.dumps(case))
    assert set(gridclear.check(case).violations.kind) == {"undervoltage"}
    assert gridclear.check(case, v_min=0.9).violations.empty
    assert gridclear.envelopes(case, rule="equal", set={"feeder.v_min_pu": 0.9}).verdict == "safe"
    with pytest.raises(InputError, match="OpenDSS model"):
        gridclear.check(write(tmp_path, STREET, "plain.dss"), balanced=True)


SERVICES = """\
New Circuit.c basekv=12.47 pu=1.04 bus1=pole
New Transformer.can phases=1 windings=3 buses=[pole.2 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]
~ xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]
New Line.drop x.1.2 home.1.2 phases=2 rmatrix=[0.08|0.02 0.08] xmatrix=[0.03|0.02 0.03] cmatrix=[0|0 0]
New Transformer.pad buses=[pole block] conns=[delta wye] kvs=[12.47 0.208] kvas=[150 150]
New Line.riser block.1.2 flat.1.2 phases=2 r1=0.01 x1=0 r0=0.01 x0=0
"""


def test_limits_in_volts_tell_the_two_kinds_of_120_volt_service_apart(tmp_path):
    feeder = load_feeder(write(tmp_path, SERVICES), v_min_pu=0.8, v_max_pu=1.2)

    def limited(**keys):
        band = with_phase_keys(feeder, keys).net.bus[["min_vm_pu", "max_vm_pu"]]
        return {bus: (round(low, 2), round(high, 2)) for bus, low, high in band.itertuples() if high - low < 0.39}

    assert limited(v_min_volts=228, v_max_volts=252) == dict.fromkeys(["x", "home"], (0.95, 1.05))
    assert limited(v_min_volts=197, v_max_volts=218) == dict.fromkeys(["block", "flat"], (0.95, 1.05))
    assert limited(v_min_volts=114, v_max_volts=126) == dict.fromkeys(["x", "home", "block", "flat"], (0.95, 1.05))
    assert limited(v_min_volts=220) == dict.fromkeys(["x", "home"], (0.92, 1.2))
    assert limited(v_max_volts=226) == dict.fromkeys(["block", "flat"], (0.8, 1.09))


@pytest.mark.slow
def test_a_limit_between_legs_holds_and_its_folder_repeats_it(tmp_path):
    legs = volts_at(plain(SERVICES + "new load.x phases=1 bus1=home.1.2 kv=0.24 kw=-20 kvar=0 vmaxpu=2"), "home")
    volts, master, out = abs(legs[1] - legs[2]), write(tmp_path, SERVICES), tmp_path / "out"
    table = schedule("home", "ab", 20)
    first = gridclear.check(master, table, v_min_volts=228, v_max_volts=volts - 0.1, out=out)
    files = out / "network.json", out / "schedule.csv"
    assert set(first.violations.element) == set(gridclear.check(*files).violations.element) == {"bus home"}
    assert gridclear.check(*files, v_max_volts=volts + 0.1).verdict == "safe"
