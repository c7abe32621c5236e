"""SimBench's, CIGRE's and pandapower's grids as they are, against pandapower's own time series."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import gridclear
from cases.feeders.simbench_grids import read_simbench
from tests.villages import solved, voltages_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
CODES = ["1-LV-rural1--2-sw", "1-LV-rural2--1-sw", "1-LV-semiurb4--2-sw", "1-LV-urban6--0-sw", "1-MV-rural--2-sw"]
YEAR = pd.date_range("2016-01-01", periods=35136, freq="15min", tz="Europe/Berlin")


def at_step(net, values, step):
    for (element, variable), table in values.items():
        if len(net[element]):
            net[element][variable] = table.iloc[step]


@pytest.mark.parametrize("code", CODES)
def test_a_simbench_grid_is_checked_and_studied_under_its_true_profiles(code, tmp_path):
    import simbench

    net = copy.deepcopy(read_simbench(code)[1])
    net.trafo["tap_changer_type"] = "Ratio"
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    checked = gridclear.check(f"simbench:{code}", days=["2016-03-27", "2016-10-30", "2016-12-31"], engine="fast")
    steps = YEAR.get_indexer(checked.voltages.time.unique())
    assert len(steps) == 92 + 100 + 96
    for row in (0, 7, 8, 50, 99, 103, 104, 150, 287):
        at_step(net, values, steps[row])
        assert voltages_of(checked)[row] == pytest.approx(solved(net)[0].to_numpy(), abs=1e-6)

    # A tap of -1 lifts the source's 1.025 pu above 1.05 with no trading. SimBench's limit at that source is 1.055.
    v_max_pu = 1.055 if (net.trafo.tap_pos < 0).any() else 1.05
    case = gridclear.init(f"simbench:{code}", tmp_path / "study", day="2016-05-26")
    result = gridclear.compare(case, set={"feeder.v_max_pu": v_max_pu}, engine="fast")
    envelopes = result.regimes["envelopes"].envelopes
    assert result.verdict == "safe" and result.summary["worsened_violations"] == 0
    for element in ("load", "sgen", "storage"):
        net[element]["in_service"] = ~net[element].bus.isin(envelopes.bus)
    for time in envelopes.time.unique()[4::12]:
        at_step(net, values, YEAR.get_loc(time))
        rows = envelopes[envelopes.time == time]
        for p_mw in (-rows.import_limit_mw, rows.export_limit_mw):
            added = pp.create_sgens(net, rows.bus, p_mw.to_numpy(), rows.q_mvar.to_numpy())
            vm_pu, loading = solved(net)
            net.sgen = net.sgen.drop(added)
            assert vm_pu.between(0.9499, v_max_pu + 1e-4).all() and loading < 100.1


def test_the_villages_own_tap_leaves_a_winter_evening_under_the_band():
    import simbench

    evening = pd.Timestamp("2016-01-18 18:00+01:00")
    schedule = pd.DataFrame({"time": [evening], "bus": 5, "p_kw": -110})
    result = gridclear.check(f"simbench:{CODES[0]}", schedule, engine="fast")

    net = copy.deepcopy(read_simbench(CODES[0])[1])
    net.trafo["tap_changer_type"] = "Ratio"
    at_step(net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True), YEAR.get_loc(evening))
    pp.create_load(net, 5, 0.11)
    lowest_pu = solved(net)[0].min()
    assert lowest_pu == pytest.approx(0.9446, abs=5e-5)
    assert result.summary["v_min_pu"] == pytest.approx(lowest_pu, abs=1e-6)
    assert set(result.violations.kind) == {"undervoltage"} and result.summary["not_judged"] == []


@pytest.mark.parametrize(
    "control",
    [lambda net, at: DiscreteTapControl(net, at, 1.01, 1.03), lambda net, at: ContinuousTapControl(net, at, 1.02)],
    ids=["discrete", "continuous"],
)
def test_taps_on_mv_oberrhein_match_run_timeseries(control):
    net, turn = pn.mv_oberrhein(), np.linspace(0, 3 * np.pi, 24)
    data = DFData(
        pd.DataFrame(
            {"load": 0.55 + 0.45 * np.cos(turn), "sun": np.maximum(np.sin(turn), 0), "v": 1 + 0.03 * np.sin(turn)}
        )
    )
    ConstControl(net, "load", "scaling", net.load.index, ["load"] * len(net.load), data)
    ConstControl(net, "sgen", "scaling", net.sgen.index, ["sun"] * len(net.sgen), data)
    ConstControl(net, "ext_grid", "vm_pu", net.ext_grid.index[0], "v", data)
    for transformer in net.trafo.index:
        control(net, transformer)
    result = gridclear.check(net, profiles="own")
    writer = OutputWriter(net, output_path=None, log_variables=[("res_bus", "vm_pu"), ("trafo", "tap_pos")])
    run_timeseries(net, range(24), verbose=False, numba=False)
    taps = writer.output["trafo.tap_pos"].to_numpy(float)
    assert np.ptp(taps, axis=0).max() > 3 and result.taps.tap_pos.to_numpy() == pytest.approx(taps.ravel(), abs=1e-3)
    assert voltages_of(result) == pytest.approx(writer.output["res_bus.vm_pu"].sort_index(axis=1).to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        pn.create_cigre_network_mv,
        lambda: pn.create_cigre_network_mv("all"),
        pn.create_cigre_network_lv,
        pn.mv_oberrhein,
    ],
    ids=["cigre_mv", "cigre_mv_der", "cigre_lv", "mv_oberrhein"],
)
def test_a_first_case_worsens_nothing(build, tmp_path):
    pp.to_json(build(), str(tmp_path / "net.json"))
    result = gridclear.compare(
        gridclear.init(tmp_path / "net.json", tmp_path / "study", day="2016-05-26"), engine="fast"
    )
    assert result.summary["worsened_violations"] == 0 and result.verdict != "unresolved"
    assert result.regimes["envelopes"].envelopes.export_limit_mw.sum() > 0
