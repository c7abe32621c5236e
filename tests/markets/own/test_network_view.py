"""What a user's function sees of the network, against plain pandapower, bare OpenDSS and their finite differences."""

import copy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

import gridclear
from cases.case import market_of
from gridclear import Clearing, InputError
from markets.market import Method
from tests.communities import participants, street
from tests.feeders import meshed33, random_feeder, street_feeder
from tests.markets.test_bills import NOON, cleared, pair
from tests.test_docs import blocks

pytestmark = pytest.mark.usefixtures("no_second_engine")

STREET = Path(__file__).parents[3] / "examples" / "street.dss"
TABLES = ("vm_pu", "flow_mw", "flow_mvar", "loading_percent")


def community_of(case):
    seen = []

    def look(community):
        seen.append(community)
        return community.operate()

    market_of(case.replace({"mechanism": look})).decide(Method(), None)
    return seen[0]


def on(source, buses, size_mw, **columns):
    table = {"name": ["near", "far"], "bus": buses, "renewable_mw": size_mw, "renewable_profile": "one", **columns}
    return pair(feeder={"source": source}, participants=pd.DataFrame(table))


def by_pandapower(net, buses, site_mva, control=False):
    net = copy.deepcopy(net)
    pp.create_sgens(net, buses, site_mva.real, site_mva.imag)
    pp.runpp(net, numba=False, tolerance_mva=1e-10, run_control=control)
    lines = net.res_line.rename("line {}".format)
    trafos = net.res_trafo.rename(index="trafo {}".format, columns=lambda name: name.replace("_hv_", "_from_"))
    branches = pd.concat([table for table in (lines, trafos) if len(table)])
    found = (net.res_bus.vm_pu, branches.p_from_mw, branches.q_from_mvar, branches.loading_percent)
    return dict(zip(TABLES, found, strict=True))


def by_opendss(site_mva):
    from dss import DSS

    engine = DSS.NewContext()
    script = STREET.read_text()
    for name, place, power in zip(("near", "far"), ("middle.1", "end.2"), 1000 * site_mva, strict=True):
        script += f"New Load.{name} phases=1 bus1={place} kv=0.231 kw={-power.real} kvar={-power.imag} vmaxpu=1.3\n"
    for line in [*script.splitlines(), "Set tolerance=1e-10 maxiterations=100", "Solve"]:
        engine.Text.Command = line
    circuit = engine.ActiveCircuit
    places = [(name[:-2], "abc"[int(name[-1]) - 1]) for name in circuit.AllNodeNames]
    found = {"vm_pu": dict(zip(places, circuit.AllBusVmagPu, strict=True))} | {name: {} for name in TABLES[1:]}
    for element in ("line.first", "line.second"):
        circuit.SetActiveElement(element)
        powers = circuit.ActiveCktElement.Powers / 1000
        for at, phase in enumerate("abc"):
            found["flow_mw"][element, phase], found["flow_mvar"][element, phase] = powers[2 * at : 2 * at + 2]
            found["loading_percent"][element, phase] = circuit.ActiveCktElement.CurrentsMagAng[2 * at] / 1.9
    return {name: pd.Series(values) for name, values in found.items()}


def assert_agrees(network, reference, site_mva, names=TABLES):
    flow = network.power_flow(site_mva.real[None], site_mva.imag[None])
    expected = reference(site_mva)
    step = abs(site_mva).max() / 100
    for name in names:
        labels = expected[name].index
        assert getattr(flow, name).loc[NOON, labels].tolist() == pytest.approx(expected[name].tolist(), 1e-4, 1e-6)
    for direction, slopes in ((1, flow.per_mw(NOON)), (1j, flow.per_mvar(NOON))):
        raised, lowered = (reference(site_mva + np.array([0, way * direction * step])) for way in (1, -1))
        for name in names:
            slope = (raised[name] - lowered[name]) / (2 * step)
            found = getattr(slopes, name).loc["far", slope.index]
            assert found.tolist() == pytest.approx(slope.tolist(), abs=2e-3 * slope.abs().max())


@pytest.mark.parametrize("shape", ["radial", pytest.param("meshed", marks=pytest.mark.slow)])
def test_trials_and_sensitivities_are_those_of_pandapower(shape):
    net = random_feeder(3) if shape == "radial" else meshed33()
    buses = net.load.bus.iloc[[2, -1]].tolist()
    network = community_of(on(net, buses, 2.0)).network
    # The meshed feeder has no ratings, and its flows are there all the same.
    names = TABLES if shape == "radial" else TABLES[:3]
    assert_agrees(network, lambda power: by_pandapower(net, buses, power), np.array([0.7 - 0.2j, 1.5 + 0.3j]), names)
    assert network.band_pu.index.equals(net.bus.index.sort_values())


@pytest.mark.slow
def test_in_three_phases_they_are_those_of_opendss():
    network = community_of(on(STREET, ["middle", "end"], 0.01, phase=["a", "b"])).network
    assert_agrees(network, by_opendss, np.array([0.004 - 0.001j, 0.006 + 0.001j]))


@pytest.mark.slow
def test_the_taps_of_a_trial_follow_their_control():
    net = random_feeder(3)
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    buses = net.load.bus.iloc[[2, -1]].tolist()
    network = community_of(on(net, buses, 2.0)).network
    site_mva = np.array([0, 1 + 8j])
    expected = by_pandapower(net, buses, site_mva, control=True)["vm_pu"]
    assert abs(expected - by_pandapower(net, buses, site_mva)["vm_pu"]).max() > 0.01
    found = network.power_flow(site_mva.real[None], site_mva.imag[None]).vm_pu.loc[NOON, expected.index]
    assert found.tolist() == pytest.approx(expected.tolist(), abs=1e-6)


def test_distances_are_those_of_the_cables_and_a_trial_tells_what_breaks_a_limit():
    network = community_of(on(street_feeder(), [3, 8], 0.05)).network
    assert network.distance_ohm.loc["near", "far"] == pytest.approx(5 * 0.06 * abs(0.642 + 0.083j))
    within = [network.power_flow([[0, p_mw]]).within_limits[NOON] for p_mw in (0.005, 0.05, -5)]
    assert within == [True, False, False] and network.power_flow([[0, -5]]).vm_pu.isna().all(axis=None)
    flow = network.power_flow([[0, 0]])
    for wrong, words in (("noon", "give a Timestamp"), (pd.Timestamp("2020-01-01"), "no time of this power flow")):
        with pytest.raises(InputError, match=words):
            flow.per_mw(wrong)
    with pytest.raises(InputError, match="'far' is missing"):
        network.power_flow(pd.DataFrame({"near": 0.0}, [NOON]))


def test_the_gap_of_a_relaxation_is_reported():
    def most_import(community):
        plan = community.plan()
        plan.minimise(-plan.supply_mw.sum())
        return Clearing(plan.schedule_mw)

    outcome = cleared(pair(mechanism=most_import).replace({"feeder.model": "socp"}))
    # The plan draws 66.6 MW where the feeder takes 1.2. A little of that is the true loss of so large a flow.
    assert 0.9 < outcome.figures["cone_gap_mw"] / (66.6 - 1.2) < 1
    assert any("cone relaxation invents" in note for note in outcome.notes)


@pytest.mark.slow
def test_a_limit_of_the_users_on_a_voltage_binds_where_pandapower_says_and_is_in_the_prices():
    net = street_feeder()
    seen = []

    def capped(community):
        plan = community.plan()
        prices = plan.minimise(plan.supply_cost, [plan.vm_pu[:, plan.buses.get_loc(8)] <= 1.03])
        seen.append((plan, prices))
        return Clearing(plan.schedule_mw, prices_per_mwh=prices)

    for demand_mw in (0.002, 0.0021):
        outcome = cleared(on(net, [5, 8], [0, 0.05], demand_mw=[demand_mw, 0]).replace({"mechanism": capped}))
    (plan, prices), (later, _) = seen

    def flow(p_mw):
        return by_pandapower(net, [5, 8], np.array([-0.002 + 0j, p_mw]))

    most_mw = brentq(lambda p_mw: flow(p_mw)["vm_pu"][8] - 1.03, 0, 0.05, xtol=1e-8)
    assert plan.schedule_mw.value[0, 1] == pytest.approx(most_mw, rel=1e-3)
    assert plan.flow_mw.value[0] == pytest.approx(flow(most_mw)["flow_mw"][plan.branches].to_numpy(), abs=1e-5)
    assert (later.supply_cost.value - plan.supply_cost.value) / 1e-4 == pytest.approx(prices.near[NOON], rel=1e-2)
    assert "prices" not in outcome.tables and any("no prices.csv" in note for note in outcome.notes)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["balanced", "phases"])
def test_a_plan_that_flattens_the_voltages_with_reactive_power_is_what_the_judge_finds(where):
    seen = []

    def flat(community):
        plan = community.plan()
        spread = 1e3 * cp.sum_squares(plan.vm_pu - 1) + 1e3 * plan.curtailed_mw.sum()
        plan.minimise(spread + community.terms["reactive"] * cp.sum_squares(plan.q_mvar) if seen else spread)
        seen.append(pd.Series(plan.vm_pu.value[0], plan.buses))
        return Clearing(plan.schedule_mw)

    places = (street_feeder(), [5, 8]) if where == "balanced" else (STREET, ["middle", "end"])
    phases = {} if where == "balanced" else {"phase": ["a", "b"]}
    case = on(*places, 0.004, inverter_mva=0.005, **phases).replace({"mechanism": flat, "terms.reactive": 1})
    assert not cleared(case).schedule.q_mvar.any(axis=None)
    result = gridclear.run(case, engine="fast" if where == "balanced" else "pypsa")
    far = result.schedule.set_index("participant").loc["far"]
    assert np.hypot(far.p_mw, far.q_mvar) == pytest.approx(0.005, rel=1e-3)
    assert ((seen[1] - 1) ** 2).sum() < ((seen[0] - 1) ** 2).sum()
    judged = result.voltages.set_index("bus") if not phases else result.phase_voltages.set_index(["bus", "phase"])
    assert judged.vm_pu[seen[1].index].tolist() == pytest.approx(seen[1].tolist(), abs=1e-5)


@pytest.mark.parametrize(
    ("rule", "room"),
    [
        (lambda community: Clearing([[0, 0.004]], q_mvar=[[0, 0.0031]]), "0.003"),
        (lambda community, envelopes: Clearing([[0, 0.004]], q_mvar=[[0, 0.0031]]), "0"),
    ],
)
def test_reactive_power_outside_an_inverters_circle_or_under_envelopes_is_refused(rule, room):
    with pytest.raises(InputError, match=f"q_mvar is 0.0031 for far .* has room for {room}\\. "):
        cleared(on(street_feeder(), [5, 8], 0.004, inverter_mva=0.005).replace({"mechanism": rule}))


@pytest.mark.slow
def test_the_manuals_approval_and_fees_are_short_and_do_what_they_say():
    rules = {}
    for text in [text for language, _, text in blocks("docs/how-to/own-mechanism.md") if language == "python"][:2]:
        assert len(text.splitlines()) < 30 and text.count("import ") == text.count("import gridclear\n") == 1
        exec(text.rsplit("\n\n\n", 1)[0], rules)
    case = street(participants=participants().assign(battery_kw=0, battery_kwh=0))
    result = gridclear.run(case, mechanism=rules["approved"], engine="fast")
    assert result.verdict == "safe" and 1.045 < result.summary["v_max_pu"] <= 1.05 and result.summary["traded_mwh"] > 0
    trades = cleared(case.replace({"mechanism": rules["nearest_first"]})).tables["trades"]
    cables = trades.seller.map({"barn": 2, "farm": 3})
    assert len(trades) and trades.fee_per_mwh.tolist() == pytest.approx(
        (0.2 * 0.08 * abs(0.642 + 0.083j) * cables).tolist()
    )


def test_voltages_that_do_not_settle_or_do_not_exist_are_an_error(monkeypatch):
    def flat(community):
        plan = community.plan()
        plan.minimise(plan.supply_cost + cp.sum_squares(plan.vm_pu - 1))
        return Clearing(plan.schedule_mw)

    monkeypatch.setattr("markets.own.plan.MOST_ROUNDS", 1)
    case = on(street_feeder(), [5, 8], 0.02).replace({"mechanism": flat})
    with pytest.raises(gridclear.ConvergenceError, match="did not agree within 1 rounds"):
        cleared(case)
    heavy = on(street_feeder(), [5, 8], 0, demand_mw=0.15).replace({"mechanism": flat})
    with pytest.raises(gridclear.ConvergenceError, match="the plan's power flow has no solution"):
        market_of(heavy).decide(Method(), None, on_network=False)
