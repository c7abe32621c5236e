"""A PyPSA network as a feeder, against PyPSA's own power flow."""

import shutil

import numpy as np
import pandas as pd
import pypsa
import pytest

import gridclear
from cases.feeders import load_feeder
from netsim.dropped import dropped_from
from netsim.quiet import quietly
from tests.pypsa_networks import TIMES, differences, gap, small_network, solved, voltages_of

slow = pytest.mark.slow


def tables_of(network):
    return {
        (kind, name): table.drop(columns="obj", errors="ignore").copy()
        for kind, component in network.components.items()
        for name, table in {"": component.static, **component.dynamic}.items()
    }


def assert_unchanged(network, before):
    after = tables_of(network)
    assert after.keys() == before.keys()
    assert all(after[key].equals(before[key]) for key in before)


def sunny_network():
    """Its linear optimum fills the line, and lifts the far bus above the band."""
    network = pypsa.Network()
    network.set_snapshots(TIMES)
    network.add("Bus", ["sub station", "7", "Farm", "farm"], v_nom=11.0)
    ends = {"bus0": ["sub station", "7", "7"], "bus1": ["7", "Farm", "farm"]}
    network.add("Line", ["main line", "long spur", "3"], **ends, r=[1, 4, 1], x=1.0, s_nom=[5, 2, 2])
    network.add("Generator", "grid", bus="sub station", control="Slack", p_nom=9, p_min_pu=-1, marginal_cost=50)
    sun = pd.Series([0.2, 1, 0.4], TIMES)
    network.add("Generator", "roof [kW]", bus="Farm", p_nom=3, p_max_pu=sun, carrier="solar")
    network.add("Load", "Pump", bus="Farm", p_set=0.1 * sun)
    network.add("Load", "pump", bus="farm", p_set=0.2 * sun, q_set=0.02)
    network.add("StorageUnit", "battery", bus="farm", p_nom=0.1, max_hours=2, state_of_charge_initial=0.1)
    return network


@pytest.fixture(scope="module")
def optimised():
    network = sunny_network()
    with quietly():
        network.optimize(log_to_console=False)
    return network


def test_a_network_is_judged_as_its_own_power_flow_has_it_and_is_not_changed():
    network = small_network()
    before = tables_of(network)
    result = gridclear.check(network)
    assert_unchanged(network, before)
    assert result.verdict == "safe"
    assert result.summary["not_judged"] == []
    assert voltages_of(result)["b"].item() == pytest.approx(0.997928, abs=1e-6)
    assert result.branches[["element", "from_bus", "to_bus"]].to_numpy().tolist() == [["line ab", "a", "b"]]


@slow
@pytest.mark.parametrize("seed", [*range(1, 19), 1002, 1029])
def test_seeded_networks_match_their_own_power_flow_in_and_out(seed, tmp_path):
    assert all(difference < 1e-6 for difference in differences(seed, tmp_path).values())


@slow
def test_an_optimised_dispatch_is_judged_in_ac_and_its_folder_stands_alone(optimised, tmp_path, monkeypatch):
    monkeypatch.setattr("urllib.request.urlopen", lambda *_, **__: pytest.fail("PyPSA looked for an update"))
    optimised.export_to_netcdf(file := tmp_path / "sunny.nc")
    folder = gridclear.check(file).save(tmp_path / "result")
    file.unlink()
    result = gridclear.load_result(folder)
    reference = sunny_network()
    reference.generators_t.p_set = optimised.generators_t.p.copy()
    reference.storage_units_t.p_set = optimised.storage_units_t.p.copy()
    voltages, _ = solved(reference)
    assert gap(voltages_of(result), voltages) < 1e-8
    assert "overvoltage of bus Farm at 2026-06-21T10:30" in result.summary["headline"]
    assert result.summary["not_judged"] == []
    assert gap(voltages_of(gridclear.check(folder / "network.json", folder / "schedule.csv")), voltages) < 1e-8
    back = result.to_pypsa()
    assert list(back.loads.index) == ["Pump", "pump"]
    assert back.generators_t.p_set["roof [kW]"].tolist() == pytest.approx(
        optimised.generators_t.p["roof [kW]"].tolist()
    )


@slow
def test_init_writes_a_case_that_clears_within_the_limits(optimised, tmp_path):
    before = tables_of(optimised)
    case = gridclear.init(optimised, tmp_path / "case")
    assert_unchanged(optimised, before)
    result = gridclear.run(case)
    assert result.verdict == "safe"
    assert "bus Farm" in set(result.schedule.participant)
    assert gap(voltages_of(result), solved(result.to_pypsa())[0]) < 1e-8
    assert gridclear.envelopes(case, set={"margins.load_percent": 10}, engine="fast").verdict == "safe"


@slow
def test_a_schedule_is_repaired_on_a_csv_folder(tmp_path):
    small_network(TIMES).export_to_csv_folder(folder := tmp_path / "feeder")
    shutil.copy(folder / "loads.csv", folder / "load.csv")
    result = gridclear.repair(folder, pd.DataFrame({"time": TIMES, "participant": "mill", "bus": "b", "p_mw": 4.0}))
    assert result.verdict == "safe"
    assert result.summary["not_judged"] == ["load.csv as a part of the feeder"]
    assert solved(result.to_pypsa())[1].max(axis=None) == pytest.approx(1, abs=0.01)


@slow
def test_microgrids_are_cut_from_named_buses():
    network = small_network()
    network.add("Bus", "c", v_nom=11.0)
    network.add("Line", "bc", bus0="b", bus1="c", r=0.5, x=0.4, s_nom=2)
    network.add("Load", "e", bus="c", p_set=0.3)
    case = gridclear.Case(
        mechanism="microgrid-bargaining",
        feeder=network,
        microgrids=pd.DataFrame({"name": ["west", "east"], "bus": ["a", "c"], "import_limit_mw": 2}),
        open_branches=pd.DataFrame({"from_bus": ["b"], "to_bus": ["c"]}),
        soft_open_points=pd.DataFrame(
            {"name": ["tie"], "from_bus": "b", "to_bus": "c", "rating_mva": 1, "loss_factor": 0.02}
        ),
        participants=pd.DataFrame({"name": ["sun"], "bus": ["b"], "renewable_mw": [0.9]}),
        tariff={"buy_per_mwh": 100, "sell_per_mwh": 20},
    )
    result = gridclear.run(case)
    back = result.to_pypsa()
    assert back.generators_t.p_set["tie at bus c"].item() > 0.2
    assert gap(voltages_of(result), solved(back)[0]) < 1e-8


def test_what_is_neither_applied_nor_harmless_is_named():
    network = small_network(TIMES)
    network.add("Bus", ["tank", "island"], v_nom=11.0, carrier=["heat", "AC"])
    network.add("Link", "boiler", bus0="b", bus1="tank", p_set=0.1, delay=1)
    network.add("Generator", ["diesel", "idle"], bus=["island", "b"], control=["PQ", "PV"], active=[True, False])
    network.add("Generator", "wind", bus="b", p_nom=1)
    network.add("ShuntImpedance", "bank", bus="b", b=1e-4, active=False)
    network.lines[["v_ang_max", "ampacity", "owner"]] = [30, 200, "us"]
    network.lines_t.s_max_pu["ab"] = [1, 0.5, 1]
    network.loads_t["p_sett"] = pd.DataFrame({"d": 1.0}, TIMES)
    feeder = load_feeder(network)
    named = "; ".join(dropped_from(feeder.net))
    for phrase in (
        "Bus tank, outside", "delay of Link boiler", "Generator grid, Generator diesel can each supply",
        "without Generator idle", "power of Generator wind", "without ShuntImpedance bank", "v_ang_max of Line ab",
        "ampacity of Line ab", "s_max_pu of Line ab", "p_sett in time of Load d",
    ):  # fmt: skip
        assert phrase in named
    assert "owner" not in named
    assert feeder.net.line.rating_mva["ab"] == 1
    assert feeder.net.storage.p_mw.to_dict() == {"boiler (link, bus0)": 0.1}


@slow
def test_a_plant_that_is_the_slack_by_default_is_named():
    network = sunny_network()
    network.remove("Generator", "grid")
    network.add("Generator", "grid", bus="sub station", p_set=0)
    assert "another slack than Generator roof [kW]" in "; ".join(dropped_from(load_feeder(network).net))


def _gap_in_a_load(network):
    network.loads_t.p_set["d"] = [1, np.nan, 1]


def _unknown_series(network):
    network.loads_t.p_set["e"] = 1.0


def _moving_set_point(network):
    network.add("Generator", "g", bus="b", control="PV", p_set=0)
    network.buses_t.v_mag_pu_set["b"] = [1, 1.01, 1]


def _fed_by_a_link(network):
    network.add("Bus", ["c", "e"], v_nom=11.0)
    network.add("Line", "ce", bus0="c", bus1="e", x=1)
    network.add("Link", "dc", bus0="b", bus1="c")


@slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (_gap_in_a_load, "Load d: its p_set is no number"),
        (_unknown_series, "Load e: it has a time series of p_set, but is not in the network"),
        (_moving_set_point, "Generator g: it holds a v_mag_pu_set that varies"),
        (_fed_by_a_link, "Bus c: only a link feeds"),
        (lambda network: network.add("Load", "e", bus="z"), "Load e: its bus is not a bus"),
        (lambda network: network.add("Line", "l", bus0="a", bus1="b"), "Line l: it has no impedance"),
        (lambda network: network.add("Line", "l", bus0="a", bus1="b", type="?"), "Line l: its type is not"),
        (lambda network: network.add("Transformer", "t", bus0="a", bus1="b", x=0.1), "Transformer t: s_nom"),
        (lambda network: network.add("Process", "p", bus0="a", bus1="b"), "Process p: this kind"),
        (lambda network: network.set_investment_periods([2030, 2040]), "investment periods"),
        (lambda network: network.set_scenarios({"low": 0.5, "high": 0.5}), "has scenarios"),
    ],
)
def test_what_cannot_be_a_feeder_is_refused_by_name(change, message):
    network = small_network(TIMES)
    with quietly():
        change(network)
    with pytest.raises(gridclear.InputError, match=message):
        load_feeder(network)


@slow
@slow
@pytest.mark.parametrize("buses", [["source", "1.1", "1.10"], ["00", "007", "NA"], ["1", "2", "3"]])
def test_names_that_look_like_numbers_stay_as_they_are_in_a_csv_folder(buses, tmp_path):
    source, near, far = buses
    network = pypsa.Network()
    network.set_snapshots(TIMES)
    network.add("Bus", buses, v_nom=11.0)
    network.add("Line", ["01", "1"], bus0=[source, near], bus1=[near, far], r=[0.5, 8], x=1.0, s_nom=5)
    network.add("Generator", "0", bus=source, control="Slack")
    network.add("Load", "02", bus=far, p_set=pd.Series([0.2, 1.2, 0.4], TIMES))
    network.add("Link", ["1", "2"], bus0=source, bus1=near, bus2=[far, ""], efficiency2=0.5, p_set=0.1)
    with quietly():
        network.export_to_csv_folder(tmp_path / "feeder")
    loads = tmp_path / "feeder" / "loads.csv"
    loads.write_text(loads.read_text().removeprefix("name,"))  # R writes no header above the names.
    result = gridclear.check(tmp_path / "feeder", engine="fast")
    assert result.verdict == "violations"
    assert gap(voltages_of(result), solved(network)[0]) < 1e-6
    assert set(result.branches.element) == {"line 01", "line 1"}


def test_a_damaged_file_is_one_error(tmp_path):
    (file := tmp_path / "feeder.nc").write_text("no netCDF")
    with pytest.raises(gridclear.InputError, match=r"feeder\.nc: PyPSA cannot read"):
        load_feeder(file)


@slow
def test_an_island_with_no_generator_is_lost_load_and_own_bounds_hold():
    network = small_network(TIMES[:2].append(TIMES + pd.Timedelta(days=40)))
    network.add("Bus", "c", v_nom=11.0)
    network.add("Load", "e", bus="c", p_set=pd.Series(0.1, network.snapshots))
    network.buses.loc["b", "v_mag_pu_min"] = 0.999
    result = gridclear.check(network)
    assert set(zip(result.violations.kind, result.violations.element, strict=True)) == {
        ("unsupplied", "bus c"),
        ("undervoltage", "bus b"),
    }
    assert result.to_pypsa().snapshots.tolist() == network.snapshots.tolist()


@slow
def test_an_optimised_capacity_is_the_rating_and_snapshots_with_no_dispatch_are_named():
    network = small_network(TIMES)
    network.lines[["s_nom_extendable", "capital_cost"]] = [True, 1.0]
    network.generators[["p_nom", "marginal_cost"]] = [9.0, 1.0]
    with quietly():
        network.optimize(TIMES[:2], log_to_console=False)
    net = load_feeder(network).net
    assert net.line.rating_mva["ab"] == pytest.approx(0.5)
    assert dropped_from(net) == ["a dispatch for the 1 of 3 snapshots that have none"]
