"""The networks that come back from a result, solved by plain PyPSA and pandapower."""

import zipfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.networks import example_multivoltage

import gridclear
from tests import unbalanced, villages
from tests.pypsa_networks import solved, voltages_of

pytestmark = pytest.mark.slow


def assert_comes_back(result, time, labels=None):
    """`labels` are the buses' names in PyPSA, by default their numbers."""
    expected = voltages_of(result).loc[time].dropna()
    pp.runpp(net := result.to_pandapower(time), tolerance_mva=1e-9, numba=False)
    assert net.res_bus.vm_pu[expected.index].tolist() == pytest.approx(expected.tolist(), abs=1e-6)
    found = solved(network := result.to_pypsa(time))[0].iloc[0]
    names = expected.index.astype(str) if labels is None else labels[expected.index]
    assert found[names].tolist() == pytest.approx(expected.tolist(), abs=1e-6)
    return net, network


def test_taps_inverters_and_voltage_dependence_are_as_replayed():
    net = villages.village("discrete")
    net.load["const_z_p_percent"] = 60.0
    times = pd.date_range("2026-06-21", periods=2, freq="12h")
    case = gridclear.Case(
        mechanism="envelope-trading",
        feeder=net,
        series=pd.DataFrame({"time": times, "sun": [0, 1.0]}),
        participants=pd.DataFrame({"name": ["barn"], "bus": [5], "renewable_kw": [90], "renewable_profile": ["sun"]}),
        inverters={"volt_var": [[0.98, 0.4], [1.03, -0.4]]},
        tariff={"buy_per_mwh": 100, "sell_per_mwh": 20},
    )
    schedule = pd.DataFrame({"time": times, "participant": "barn", "bus": 5, "p_kw": [-70, 85]})
    result = gridclear.check(case, schedule)
    assert result.taps.tap_pos.nunique() == 2
    assert result.schedule.inverter_mvar.abs().max() > 0.005
    for time in times:
        back, _ = assert_comes_back(result, time)
    assert "barn" in set(back.sgen.name)
    assert_comes_back(gridclear.repair(case, schedule, engine="fast"), times[1])
    with pytest.raises(gridclear.InputError, match="the tap of trafo 0 moves at 2026-06-21T12:00"):
        result.to_pypsa()
    with pytest.raises(gridclear.InputError, match="one of the 2 intervals"):
        result.to_pandapower()
    with pytest.raises(gridclear.InputError, match="noon is not the start of an interval"):
        result.to_pandapower("noon")


def test_switches_windings_equivalents_shifts_and_a_second_slack_come_back():
    net = example_multivoltage()
    net.trafo.loc[1, "shift_degree"] = 150
    net.gen.in_service = False
    pp.create_ext_grid(net, net.line.to_bus[0], vm_pu=1.01, va_degree=-2)
    result = gridclear.check(net)
    assert_comes_back(result, result.voltages.time[0], net.bus.name)


def test_a_result_of_an_earlier_release_comes_back(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[2] / "stored" / "format-1.zip") as archive:
        archive.extractall(tmp_path)
    comparison = gridclear.load_result(tmp_path / "compare")
    result = comparison.regimes["unconstrained"]
    assert_comes_back(result, result.voltages.time.iloc[-1])
    with pytest.raises(gridclear.InputError, match="take one of its regimes"):
        comparison.to_pypsa()
    with pytest.raises(gridclear.InputError, match="a result of sweep has no schedule"):
        gridclear.load_result(tmp_path / "sweep").to_pandapower()


def test_three_phases_go_to_pandapower_alone():
    result = gridclear.check(unbalanced.one_line(), unbalanced.sites(("roof", 1, "b", 8), ("pump", 1, "abc", -3)))
    assert np.abs(unbalanced.runpp_3ph(result.to_pandapower()) - unbalanced.by_phase(result)).max(axis=None) < 1e-6
    with pytest.raises(gridclear.InputError, match="in three phases"):
        result.to_pypsa()


def test_an_opendss_model_is_refused(tmp_path):
    pytest.importorskip("dss")
    (file := tmp_path / "master.dss").write_text(
        "new circuit.c basekv=11\nnew line.l bus1=sourcebus bus2=b length=1\nnew load.d bus1=b kv=11 kw=10\n"
        "set voltagebases=[11]\ncalcvoltagebases\n"
    )
    result = gridclear.check(file)
    for export in (result.to_pypsa, result.to_pandapower):
        with pytest.raises(gridclear.InputError, match=r"an OpenDSS model .* cannot be a"):
            export()
