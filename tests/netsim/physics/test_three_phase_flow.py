"""The three-phase physics against OpenDSS, power-grid-model, finite differences and the radial sweep."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import gridclear
from cases.feeders import load_feeder
from gridclear import InputError
from netsim.microgrid_connections import MicrogridConnection, store_connections
from netsim.models import Network
from netsim.phases import PhaseSettings
from netsim.physics import Kind
from netsim.schedule import site_index
from netsim.timeline import Timeline
from tests.opendss import models
from tests.unbalanced import TIMES, add_line, by_phase, sites, street, unbalance_limited

PLACES = [("x", 3, "a"), ("y", 2, "bc"), ("z", 3, "abc")]
POWER_MW = np.array([[0.008 + 0.001j, -0.006, 0.004 - 0.002j]])


def network_of(feeder, places=PLACES, model="ac"):
    return Network(feeder, Timeline(TIMES[:1]), site_index(*zip(*places, strict=True)), model)


def voltages(network, power_mw):
    places = network.physics.places
    return dict(zip(places.index, network.flow(network.intervals, power_mw).voltage_pu[0, places], strict=True))


def busy_street(*transformer):
    net = street(*transformer)
    net.trafo.tap_pos, net.trafo["xn_ohm"] = -1, 0.01
    add_line(net, 1, 3)
    pp.create_load(net, 2, 0.006, 0.002, const_z_p_percent=30, const_i_q_percent=50)
    pp.create_sgen(net, 3, 0.003, type="delta")
    pp.create_asymmetric_load(net, 2, p_b_mw=0.004, q_c_mvar=0.001, type="delta")
    pp.create_shunt(net, 3, -0.002)
    pp.create_motor(net, 2, 0.002, 0.9)
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group", "shift"), [("Dyn", 150), ("YNyn", 0), ("YNyn", 180), ("Yzn", 330), ("Yyn", 0), ("YNd", 30), ("Dy", 30)]
)
def test_it_agrees_with_power_grid_model(group, shift):
    net, places = busy_street(group, shift), PLACES if group.endswith("n") else [("x", 3, "ca"), *PLACES[1:]]
    result = gridclear.check(
        net, sites(*((*place, kw) for place, kw in zip(places, 1000 * POWER_MW[0].real, strict=True)))
    )
    network = network_of(load_feeder(net), places)
    flow, expected = network.flow(network.intervals, POWER_MW.real), by_phase(result).stack().to_dict()
    assert voltages(network, POWER_MW.real) == pytest.approx(expected, abs=1e-7)
    assert flow.loss_mw()[0] == pytest.approx(result.summary["loss_mwh"], rel=1e-5)
    loading = 100 * (1 + flow.excess[0, network.limits.is_rating].max())
    assert loading == pytest.approx(result.summary["max_loading_percent"], rel=1e-6)


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        ("trafo", ["vk0_percent", "vkr0_percent"]),
        ("trafo", ["vkr0_percent"]),
        ("trafo", ["vector_group"]),
        ("trafo", ["mag0_percent"]),
        ("line", ["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]),
        ("ext_grid", ["x0x_max"]),
        ("ext_grid", ["s_sc_max_mva"]),
    ],
)
def test_it_fills_gaps_with_the_same_typical_data_as_the_judge(table, columns):
    net = street("Yyn", 0)
    net[table] = net[table].drop(columns=columns)
    result = gridclear.check(net, sites(("x", 3, "a", 8.0)), zero_sequence="typical")
    feeder = replace(load_feeder(net), phases=PhaseSettings(typical_zero_sequence=True))
    found = voltages(network_of(feeder, PLACES[:1]), np.array([[0.008]]))
    assert found == pytest.approx(by_phase(result).stack().to_dict(), abs=1e-7)


@models.needs_engine
@pytest.mark.parametrize("export_kw", [0, 32, -22])
def test_it_agrees_with_opendss_inside_and_outside_the_loads_own_ranges(tmp_path, export_kw):
    devices = [
        *(f"Load.m{model} phases=1 bus1=End.{1 + model % 3} kv=0.23 kw=2 pf=0.9 model={model}" for model in (1, 2, 5)),
        "Load.zip phases=1 bus1=End.1 kv=0.23 kw=2 pf=0.9 model=8 zipv=[.2 .3 .5 .6 .1 .3 0] vminpu=0.8 vmaxpu=1.2",
        *(
            f"Load.w{model} bus1=End conn=delta kv=0.4 kw=3 pf=0.9 model={model} vminpu=0.8 vmaxpu=1.2"
            for model in (3, 4, 6, 7)
        ),
        "PVSystem.roof phases=1 bus1=End.2 kv=0.23 kva=4 pmpp=5 irradiance=1 pf=0.98",
        "Generator.unit bus1=End kv=0.4 kw=3 pf=0.9",
        "Capacitor.bank bus1=End kv=0.4 kvar=5",
    ]
    script = models.SUPPLY + models.MAIN + "".join(f"New {each}\n" for each in devices) + models.BASES
    network = network_of(load_feeder(models.write(tmp_path, script)), [("x", "End", "a")])
    site = f"New Load.x phases=1 bus1=End.1 kv=0.23 kw={-export_kw} kvar=0 vminpu=0.1 vmaxpu=2"
    expected = [abs(volts) * 3**0.5 / 400 for volts in models.volts_at(models.plain(script + site), "End").values()]
    found = voltages(network, np.array([[export_kw / 1000]]))
    assert [found["End", phase] for phase in "abc"] == pytest.approx(expected, abs=1e-7)
    assert (abs(expected[0] - 1) > 0.04) == (export_kw != 0)


@pytest.mark.parametrize("tabulated", [True, False])
@pytest.mark.parametrize("model", ["ac", "lindistflow"])
def test_sensitivities_match_finite_differences(model, tabulated, monkeypatch):
    monkeypatch.setattr("netsim.physics.three_phase.impedances.MOST_TABULATED", 10**6 * tabulated)
    net = busy_street()
    net.line["rating_mva"] = 0.06
    store_connections(net, [MicrogridConnection("", 0, 1, 2, 3, 4)])
    network, step = network_of(unbalance_limited(load_feeder(net), 2.0), model=model), 5e-5
    flow, nodes, every = (
        network.flow(network.intervals, POWER_MW),
        network.physics.site_nodes,
        np.arange(len(network.limits)),
    )
    assert set(network.limits.kind) == set(Kind)
    for way in (1, 1j):
        up, down = (network.flow(np.zeros(3, int), POWER_MW + sign * step * way * np.eye(3)) for sign in (1, -1))
        for sensitivities, change in (
            (flow.sensitivities(0 * every, every).sites, (up.excess - down.excess).T),
            (flow.excess_sensitivities(0 * every, every)[:, nodes], (up.excess - down.excess).T),
            (flow.loss_sensitivities()[0, nodes], up.loss_mw() - down.loss_mw()),
            (flow.supply_sensitivities()[0, nodes], (up.supply_mva - down.supply_mva).real[:, 0]),
            (flow.supply_sensitivities(1j)[0, nodes], (up.supply_mva - down.supply_mva).imag[:, 0]),
        ):
            assert (sensitivities / way).real == pytest.approx(change / (2 * step), rel=1e-4, abs=1e-5)


def test_in_balance_it_is_the_balanced_physics():
    feeder = load_feeder(busy_street())
    balanced = network_of(replace(feeder, phases=PhaseSettings("balanced")), [place[:2] for place in PLACES])
    expected = voltages(balanced, POWER_MW)
    for (bus, _), pu in voltages(network_of(feeder).in_balance(), POWER_MW).items():
        assert pu == pytest.approx(expected[bus], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["street26", "dispatch15"])
def test_a_balanced_case_has_the_same_optimum_in_three_phases(name):
    by_sweeps = gridclear.run(name, model="ac", engine="fast")
    net = load_feeder(gridclear.load_case(name)._contents.feeder.net).net
    pp.create_asymmetric_load(net, net.bus.index[-1])
    changes = {"feeder.source": net, "feeder.zero_sequence": "typical", "feeder.ratings": None}
    by_phases = gridclear.run(name, model="ac", set=changes)
    assert "phase_voltages" in by_phases.tables and by_phases.verdict == "safe"
    assert by_phases.summary["objective"] == pytest.approx(by_sweeps.summary["objective"], rel=1e-4)


def test_what_it_cannot_model_is_refused_by_name():
    with pytest.raises(InputError, match=r"x is on phase a, but the bus has only ab and bc and ca"):
        _ = network_of(load_feeder(street("YNd", 30))).physics
    for model in ("socp", "dc"):
        with pytest.raises(
            InputError, match=f"three phases, which the {model} model cannot serve; choose ac or lindistflow"
        ):
            _ = network_of(load_feeder(street()), model=model).physics
    net = street()
    net.line.loc[1, "r0_ohm_per_km"] = np.nan
    with pytest.raises(InputError, match=r"line 1: it has no zero-sequence data"):
        _ = network_of(load_feeder(net)).physics
    pp.create_gen(net, 2, 0.001)
    with pytest.raises(InputError, match="gen 0: it has no three-phase model"):
        _ = network_of(load_feeder(net)).physics


@models.needs_engine
def test_a_regulator_that_reverses_is_refused(tmp_path):
    script = models.REGULATED.replace("band=3", "band=3 reversible=yes")
    with pytest.raises(InputError, match=r"regcontrol.reg: .*with reversible; .*frozen"):
        _ = network_of(load_feeder(models.write(tmp_path, script)), [("x", "far", "a")]).physics
