"""Published feeders against voltages from OpenDSS itself, and from the IEEE reports."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridclear
from cases.feeders import load_feeder
from tests.opendss.models import bare_run, needs_engine, solve, voltages_of, write
from validation.engines.opendss.engine import OpenDssEngine

ROOT = Path(__file__).parents[2]
OUTSIDE = os.environ.get("GRIDCLEAR_OUTSIDE_DATA") or ROOT.parent / "shared" / "data" / "outside"
FEEDERS = Path(OUTSIDE) / "opendss"
NAMES = ["ieee13", "ieee34", "ieee123", "ieee8500", "european_lv", "nev_4wire", "nando_lv28", "csiro_g", "csiro_n"]
pytestmark = [
    needs_engine,
    pytest.mark.slow,
    pytest.mark.skipif(not FEEDERS.is_dir(), reason="needs OpenDSS feeders that are not ours to ship"),
]


def reference(name):
    return json.loads((FEEDERS / name / "reference.json").read_text())


def solved(folder, name, commands):
    """Of the reference's commands, those that change the circuit. Solving it is the engine's part."""
    changes = [line for line in commands if line.startswith(("batchedit", "edit", "set voltagebases", "calcv"))]
    master = FEEDERS / name / reference(name)["master"]
    feeder = load_feeder(
        write(folder, "\n".join([f'redirect "{master.resolve()}"', *changes])), allow_root=master.parent
    )
    engine = OpenDssEngine(feeder)
    return engine, solve(engine, controls="hold" if any("tap=" in line for line in changes) else "follow")


@pytest.mark.parametrize("name", NAMES)
def test_every_voltage_matches_the_reference(tmp_path, name):
    figures, nodes = reference(name), pd.read_csv(FEEDERS / name / "reference.csv", dtype={"bus": str})
    engine, solution = solved(tmp_path, name, figures["commands_after_master"])
    nodes = nodes.set_index(["bus", "node"])
    volts, terminals = (nodes.v_volts * np.exp(1j * np.radians(nodes.angle_deg))).to_dict(), engine.terminals
    expected = [
        (volts[each.bus.lower(), each.node] - (volts[each.bus.lower(), each.back] if each.back else 0))
        / (nodes.base_v[each.bus.lower(), each.node] * (3**0.5 if len(each.phase) == 2 else 1))
        for each in terminals.itertuples()
    ]
    assert solution.resolved.all()
    assert np.abs(solution.voltage_pu[0] - expected).max() < 1e-6
    assert terminals.bus.nunique() == figures["buses"]
    assert set(zip(terminals.bus.str.lower(), terminals.node, strict=True)) >= set(nodes.index[nodes.v_pu > 0.5])
    assert np.abs(solution.voltage_pu).min() > 0.5, "a neutral was taken for a phase"
    assert 1000 * solution.power_mva.real.sum() == pytest.approx(figures["loss_kw"], rel=1e-5)
    assert 1000 * solution.source_mva.sum(axis=1).real.item() == pytest.approx(figures["source_kw"], rel=1e-5)
    taps = dict(zip(engine.changers, solution.taps[0], strict=True))
    assert {name: taps[f"transformer.{name}"] for name in figures["regulator_taps"]} == figures["regulator_taps"]


@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
def test_the_published_voltages_are_matched(tmp_path, name):
    engine, solution = solved(tmp_path, name, reference(name)["published"]["commands_after_master"])
    found = engine.terminals.assign(bus=engine.terminals.bus.str.lower(), found=np.abs(solution.voltage_pu[0]))
    published = pd.read_csv(FEEDERS / name / "published.csv", dtype={"bus": str})
    both = published.assign(bus=published.bus.str.lower()).merge(found, on=["bus", "node"])
    assert len(both) == len(published)
    assert (both.found - both.v_pu).abs().max() < 0.002


def test_a_script_full_of_reports_opens_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FEEDERS / "ieee123", tmp_path / "ieee123"))
    before = set(tmp_path.rglob("*"))
    engine = OpenDssEngine(feeder := load_feeder("Run_IEEE123Bus.DSS"))
    assert solve(engine).taps[0].tolist() == list(reference("ieee123")["published"]["taps"].values())
    assert feeder.net.bus.geo.notna().sum() > 120
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("name", ["ckt5", "ckt7"])
def test_a_week_of_a_utilitys_feeder_matches_the_bare_engine(name, tmp_path):
    master = FEEDERS / name / f"Master_{name}.dss"
    result = gridclear.check(master, profiles="own", days="2000-01-01..2000-01-07")
    found, volts = voltages_of(result), bare_run(f'redirect "{master}"\nset mode=yearly', 1, 168, in_volts=True)
    kv = load_feeder(master).net.bus.set_index("engine_name").vn_kv[found.columns.get_level_values("bus")]
    expected = volts[found.columns].to_numpy() / (1000 * kv.to_numpy() / 3**0.5)
    assert found.shape == volts.shape and np.abs(found.to_numpy() - expected).max() < 1e-5
    assert np.ptp(expected, axis=0).max() > 0.01
    # One wire of ckt5 has a normal rating of 224 A and an emergency rating of 169 A.
    assert [phrase[:16] for phrase in result.summary["not_judged"]] == ["the emergamps of"] * (name == "ckt5")
    sites = pd.read_csv(gridclear.init(master, tmp_path / "case") / "participants.csv")
    assert len(sites) == 20 and sites.renewable_kw.max() < 500


def test_init_and_compare_run_on_ieee37_as_shipped(tmp_path):
    folder = gridclear.init(
        FEEDERS / "ieee37" / "37Bus" / "ieee37.dss", tmp_path / "case", allow_root=FEEDERS / "ieee37"
    )
    series = pd.read_csv(folder / "series.csv")
    series[10:14].to_csv(folder / "series.csv", index=False)
    result = gridclear.compare(folder)
    assert result.regimes["envelopes"].summary["worsened_violations"] == 0


def test_the_loads_are_read_whatever_the_engines_spare_memory_holds(tmp_path):
    """With this setting, glibc fills the memory that is freed with bytes that read as NaN."""
    program = (
        "import pathlib, sys; from tests.opendss.published_boxes import feeder_of;"
        "print(feeder_of(pathlib.Path(sys.argv[1]), 'csiro_n')[0].net.load.p_mw.mean())"
    )
    environment = os.environ | {"MALLOC_PERTURB_": "255"}
    mean_mw = subprocess.check_output([sys.executable, "-c", program, tmp_path], env=environment, cwd=ROOT)
    assert float(mean_mw) == pytest.approx(0.0005)
