"""Dispatchable regions and offers of exchange, against hand values, pandapower and a power flow written here."""

import re
from itertools import pairwise

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks
from scipy.optimize import brentq, linprog, minimize

import gridclear
from cases.case import load_case, market_of
from gridclear import Case, InfeasibleError, InputError
from gridclear.judging.judge import silent
from gridclear.report.sections.region import dispatchable, exchange
from gridclear.report.view import View
from markets.market import RegionRequest
from markets.redispatch import ENDS_AT_TAP
from netsim.regions.absorption import Search
from tests.communities import street
from tests.feeders import case33bw, empty_network
from tests.gridclear.commands import test_moving_taps, test_unbalanced_markets
from tests.gridclear.support import MARKUP, command, strict_json
from tests.villages import HOURS, village

pytestmark = pytest.mark.slow

QUICK = {"samples": 20, "engine": "fast"}
TARIFF = {"buy_per_mwh": 50, "sell_per_mwh": 50}
# Of each line, in per unit on 1 MVA and 10 kV.
R, X = 0.02, 0.01
GENERATOR = {"name": "engine", "bus": 1, "p_max_mw": 1, "q_min_mvar": -0.5, "q_max_mvar": 0.5, "cost_per_mwh": 60}
BATTERY = {"name": "store", "bus": 1, "battery_mw": 0.5, "battery_mwh": 0.8, "battery_efficiency": 0.9}
PLANT = {"name": "solar", "bus": 1, "renewable_mw": 1}
CASE_FILE = """
mechanism = "dispatch"
participants = "sites.csv"
generators = "units.csv"
feeder = { source = "feeder.json", v_min_pu = 0.95, v_max_pu = 1.05 }
tariff = { buy_per_mwh = 50, sell_per_mwh = 50 }
"""


def chain(buses=2):
    net = empty_network()
    pp.create_buses(net, buses, 10.0)
    pp.create_ext_grid(net, 0)
    for bus in range(1, buses):
        pp.create_line_from_parameters(net, bus - 1, bus, 1, 100 * R, 100 * X, 0, 1)
    return net


def case_on(net, v_min_pu=0.95, v_max_pu=1.05, **keys):
    feeder = {"source": net, "v_min_pu": v_min_pu, "v_max_pu": v_max_pu, "model": "ac"}
    return Case(**{"mechanism": "dispatch", "feeder": feeder, "tariff": TARIFF} | keys)


def drawn_mw(p_mw, q_mvar=0.0):
    """The closed form for two buses, with this power drawn at the second."""
    half = 0.5 - R * p_mw - X * q_mvar
    squared_voltage = half + np.sqrt(half**2 - (R**2 + X**2) * (p_mw**2 + q_mvar**2))
    return p_mw + R * (p_mw**2 + q_mvar**2) / squared_voltage


def export_at(vm_pu):
    """The output at unity power factor that takes the second bus to this voltage."""
    return min(np.roots([R**2 + X**2, -2 * R * vm_pu**2, vm_pu**4 - vm_pu**2]))


def sweep(injected_mva):
    """Return the supply and the voltages of a chain, with this power at each bus after the first."""
    voltage = np.ones(len(injected_mva), complex)
    for _ in range(40):
        current = np.conj(-injected_mva / voltage)[::-1].cumsum()[::-1]
        voltage = 1 - (R + 1j * X) * current.cumsum()
    return current[0].conj(), abs(voltage)


def share_met(centre, target, bounds, missed, voltages):
    """Return how much of the way from the centre to the target some dispatch within the bounds can meet."""
    constraints = [
        {"type": "eq", "fun": lambda x: missed(x[1:], centre + x[0] * (target - centre))},
        {"type": "ineq", "fun": lambda x: 0.05 - abs(voltages(x[1:], centre + x[0] * (target - centre)) - 1)},
    ]
    starts = np.random.default_rng(0).uniform(*np.transpose([(0, 1), *bounds]), (2, len(bounds) + 1))
    found = [minimize(lambda x: -x[0], each, bounds=[(0, 2), *bounds], constraints=constraints) for each in starts]
    return max(each.x[0] for each in found if each.success)


def edge_points(region):
    """The vertices, and a random point of each facet."""
    rng = np.random.default_rng(1)
    on_facets = [region.vertices[on] for on in abs(region.A @ region.vertices.T - region.b[:, None]) < 1e-6]
    return np.vstack([region.vertices, *(rng.dirichlet(np.ones(len(each))) @ each for each in on_facets)])


def test_a_battery_on_two_buses_offers_its_power_or_its_energy():
    result = gridclear.region(case_on(chain(), participants=[BATTERY]), kind="exchange", **QUICK)
    assert result.verdict == "safe" and result.region.axes == ("p_mw", "q_mvar")
    expected = [drawn_mw(-0.4 * 0.9), drawn_mw(0.4 / 0.9)]
    assert result.region.ranges.loc["p_mw"].to_numpy() == pytest.approx(expected, rel=1e-3)
    assert "reactive power cannot be chosen" in result.summary["headline"]
    assert ("the battery's stored energy at store",) in result.region.labels


def test_the_voltage_ends_the_export_on_two_buses():
    result = gridclear.region(case_on(chain(), participants=[PLANT | {"renewable_mw": 5}]), kind="exchange", **QUICK)
    assert result.region.ranges.min_mw["p_mw"] == pytest.approx(drawn_mw(-export_at(1.05)), rel=1e-3)
    assert ("the upper voltage limit of 1.05 pu at bus 1",) in result.region.labels


@pytest.mark.parametrize(
    ("keys", "reserve_mw", "expected", "cause"),
    [
        ({"participants": [PLANT, BATTERY]}, 0, [1 - 0.36, 1 + 0.4 / 0.9], "the battery's stored energy at store"),
        ({"generators": [GENERATOR | {"ramp_mw_per_hour": 0.3}]}, 0, [0.7, 1], "the least generation of engine"),
        ({}, np.inf, [0, export_at(1.05)], "zero output of solar"),
    ],
)
def test_a_dispatchable_region_on_two_buses(keys, reserve_mw, expected, cause):
    case = case_on(chain(), **{"participants": [PLANT]} | keys)
    result = gridclear.region(case, kind="dispatchable", grid_reserve_mw=reserve_mw, **QUICK)
    summary = result.summary
    assert result.verdict == "safe" and summary["operating_point_inside"]
    assert result.region.ranges.loc["solar"].to_numpy() == pytest.approx(expected, abs=2e-3)
    room_mw = [1 - expected[0], expected[1] - 1]
    assert [summary["output_may_fall_mw"], summary["output_may_rise_mw"]] == pytest.approx(room_mw, abs=2e-3)
    assert summary["distance_to_edge_mw"] == pytest.approx(min(room_mw), abs=2e-3)
    assert cause in result.region_edges.cause[0] and cause in summary["headline"]


def test_a_battery_has_only_the_energy_that_the_schedule_leaves_it():
    prices = pd.DataFrame({"price": [200.0, 50, 10]}, HOURS[:3])
    tariff = {"buy_per_mwh": "price", "sell_per_mwh": "price"}
    case = case_on(chain(), participants=[PLANT, BATTERY], series=prices, tariff=tariff)
    # The dear first interval empties the battery. In the next four hours it can take its whole capacity.
    result = gridclear.region(case, kind="dispatchable", time=HOURS[1], **QUICK)
    assert result.region.ranges.loc["solar"].to_numpy() == pytest.approx([1, 1 + 0.8 / 0.9 / 4], abs=2e-3)


def cigre_mv():
    net = networks.create_cigre_network_mv()
    net.load["scaling"] = 0.8
    return net


@pytest.mark.parametrize(("build", "buses", "size_mw"), [(case33bw, [17, 24, 32], 3.0), (cigre_mv, [6, 11, 14], 4.0)])
def test_the_extremes_of_an_exchange_are_those_of_runopp(build, buses, size_mw):
    sizes = {"p_max_mw": size_mw, "q_min_mvar": -size_mw / 2, "q_max_mvar": size_mw / 2}
    generators = [GENERATOR | sizes | {"name": f"at {bus}", "bus": bus} for bus in buses]
    result = gridclear.region(case_on(build(), generators=generators), kind="exchange", **QUICK)
    assert result.verdict == "safe"
    net = build()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -99.0, 99.0, -99.0, 99.0
    limits = {"min_p_mw": 0, "max_p_mw": size_mw, "min_q_mvar": -size_mw / 2, "max_q_mvar": size_mw / 2}
    pp.create_sgens(net, buses, size_mw / 4, controllable=True, **limits)
    for axis, on_p, on_q in (("p_mw", 1, 0), ("q_mvar", 0, 1)):
        for end, sign in (("min_mw", 1), ("max_mw", -1)):
            net.poly_cost = net.poly_cost.iloc[:0]
            pp.create_poly_cost(net, 0, "ext_grid", sign * on_p, cq1_eur_per_mvar=sign * on_q)
            pp.runopp(net, init="pf", numba=False)
            assert result.region.ranges[end][axis] == pytest.approx(net.res_ext_grid[axis][0], rel=0.01), (axis, end)


def test_an_extreme_at_the_far_end_of_an_edge_that_bends_inwards_is_kept():
    keys = {"generators": [GENERATOR | {"p_max_mw": 4}], "participants": [{"name": "works", "bus": 1, "demand_mw": 1}]}
    result = gridclear.region(case_on(chain(), 0.9, 1.1, **keys), kind="exchange", **QUICK)
    # The line's own reactive power is greatest at full export, and has a lesser peak at full import.
    assert result.region.ranges.max_mw["q_mvar"] == pytest.approx(sweep(np.array([3 - 0.5j]))[0].imag, rel=0.01)


def test_an_exchange_can_be_met_to_its_edge_and_2_percent_beyond_only_where_a_note_says_so():
    generators = [GENERATOR | {"p_max_mw": 0.8}, GENERATOR | {"name": "far", "bus": 3, "p_max_mw": 1.2}]
    case = case_on(chain(4), generators=generators, participants=[{"name": "works", "bus": 2, "demand_mw": 0.9}])
    result = gridclear.region(case, kind="exchange", **QUICK)
    region = result.region

    def flow(x):
        return sweep(np.array([x[0] + 1j * x[1], -0.9, x[2] + 1j * x[3]]))

    def missed(x, point):
        supply = flow(x)[0]
        return [supply.real, supply.imag] - point

    bounds = [(0, 0.8), (-0.5, 0.5), (0, 1.2), (-0.5, 0.5)]
    centre = region.vertices.mean(axis=0)
    points = edge_points(region)
    shares = np.array([share_met(centre, point, bounds, missed, lambda x, _: flow(x)[1]) for point in points])
    # Only the losses take the feeder past its demand of 0.9 MW. They bend that edge inwards, which no polygon follows.
    by_losses = points[:, 0] > 0.9
    given_up_percent = int(re.search(r"up to (\d+) % further", " ".join(result.summary["notes"]))[1])
    assert shares.min() > 1 - 1e-4 and shares[~by_losses].max() < 1.02
    assert shares[by_losses].max() < 1 + given_up_percent / 100 < 1.06
    assert {"upper", "lower"} <= {word for label in region.labels for cause in label for word in cause.split()}


def test_outputs_can_be_made_up_for_to_the_edge_and_not_2_percent_beyond():
    plants = [PLANT | {"renewable_mw": 0.5}, PLANT | {"name": "wind", "bus": 3, "renewable_mw": 0.5}]
    case = case_on(chain(4), participants=[*plants, BATTERY | {"bus": 2}])
    region = gridclear.region(case, kind="dispatchable", **QUICK).region
    scheduled_mw = sweep(np.array([0.5, 0, 0.5]))[0].real

    def flow(x, output):
        return sweep(np.array([output[0], x[0], output[1]]))

    centre = region.vertices.mean(axis=0)
    points = [point for point in edge_points(region) if point.min() > 1e-6]
    rules = (lambda x, output: flow(x, output)[0].real - scheduled_mw), (lambda x, output: flow(x, output)[1])
    shares = [share_met(centre, point, [(-0.4 / 0.9, 0.36)], *rules) for point in points]
    assert len(shares) > 4 and min(shares) > 1 - 1e-4 and max(shares) < 1.02


def test_the_corners_of_a_region_with_too_many_axes_to_list_them_can_be_met():
    plants = [{"name": f"plant {bus}", "bus": bus, "renewable_mw": 0.05} for bus in range(1, 9)]
    case = case_on(chain(9), participants=plants)
    result = gridclear.region(case, kind="dispatchable", grid_reserve_mw=0.1, **QUICK)
    edges = result.region._half_spaces("edges")[:2]
    ways = np.random.default_rng(7).normal(size=(200, 8))
    flows = [sweep(linprog(way, *edges).x + 0j) for way in ways]
    scheduled_mw = sweep(np.full(8, 0.05 + 0j))[0].real
    assert max(abs(supply.real - scheduled_mw) for supply, _ in flows) < 0.1 * 1.01
    assert max(vm_pu.max() for _, vm_pu in flows) < 1.05 + 1e-4
    least_mw = brentq(lambda mw: sweep(np.full(8, mw / 8 + 0j))[0].real - scheduled_mw - 0.1, 0, 0.4)
    assert result.summary["output_may_fall_mw"] == pytest.approx(0.4 - least_mw, rel=0.01)


def test_fresh_vertices_of_twelve_houses_with_batteries_can_be_met():
    request = RegionRequest(None, None, Search("rays", 20, 0, silent))
    (found,) = market_of(load_case("street26")).dispatchable_region(request, 0.0).intervals
    edges = found.survey.region._half_spaces("edges")[:2]
    vertices = np.array([linprog(way, *edges).x for way in np.random.default_rng(7).normal(size=(100, 12))])
    points = vertices + 0.01 * (vertices.mean(axis=0) - vertices)
    assert found.dispatch_for(points)[:, found.freedom.moves.is_plant] == pytest.approx(points, abs=1e-6)


def test_a_schedule_on_an_inverters_circle_is_inside_its_region():
    """The plant absorbs all the reactive power that it can, to hold the voltage at its limit."""
    case = case_on(chain(), v_max_pu=1.012, participants=[PLANT | {"inverter_mva": 1}, BATTERY])
    scheduled = gridclear.run(case, engine="fast").schedule.set_index("participant").loc["solar"]
    assert np.hypot(scheduled.p_mw, scheduled.q_mvar) == pytest.approx(1, abs=1e-5) and scheduled.q_mvar < -0.1
    result = gridclear.region(case, kind="dispatchable", **QUICK)
    assert result.verdict == "safe" and result.summary["operating_point_inside"]
    assert result.summary["output_may_fall_mw"] == pytest.approx(0.36, abs=0.02)


@pytest.mark.parametrize(("sites", "has_battery"), [([PLANT], False), ([PLANT, BATTERY], True)])
def test_notes_speak_only_of_batteries_and_later_intervals_that_there_are(sites, has_battery):
    case = case_on(chain(), participants=sites, series=pd.DataFrame({"unused": 1.0}, HOURS[:2]))
    for time, has_later in zip(HOURS[:2], (True, False), strict=True):
        notes = " ".join(gridclear.region(case, kind="exchange", time=time, **QUICK).summary["notes"])
        assert ("battery" in notes, "Later intervals" in notes) == (has_battery, has_later)


def test_a_region_that_ends_at_a_taps_range_says_so():
    generator = GENERATOR | {"p_max_mw": 0.001, "q_min_mvar": -0.1, "q_max_mvar": 0.1}
    case = case_on(village("discrete"), 0.9, 1.1, generators=[generator])
    acting, frozen = (
        gridclear.region(case, kind="exchange", set={"feeder.controllers": each}, **QUICK) for each in ("run", "frozen")
    )
    assert np.ptp(acting.region.ranges.loc["q_mvar"]) < 0.8 * np.ptp(frozen.region.ranges.loc["q_mvar"])
    assert ENDS_AT_TAP in acting.summary["notes"] and ENDS_AT_TAP not in frozen.summary["notes"]


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_a_model_that_is_not_used_is_named(model):
    result = gridclear.region(case_on(chain(), participants=[BATTERY]), kind="exchange", model=model, **QUICK)
    assert any("not on the model" in note for note in result.summary["notes"]) == (model == "dc")


def test_a_load_with_a_fixed_energy_has_no_room_in_an_offer_over_all_its_time():
    site = {"name": "pump", "bus": 1, "elastic_max_kw": 100, "elastic_energy_kwh": 400}
    case = case_on(chain(), participants=[site], series=pd.DataFrame({"unused": 1.0}, HOURS[:2]))
    assert gridclear.region(case, kind="exchange", **QUICK).region_offer.p_max_mw[0] == pytest.approx(
        drawn_mw(0.1), 1e-3
    )
    with pytest.raises(InputError, match="A load with a fixed energy has none"):
        gridclear.region(case, kind="exchange", intervals=2, **QUICK)


@pytest.mark.parametrize("output_mw", [0.001, 0.005])
def test_a_region_that_the_losses_bend_into_a_crescent_has_a_part_that_can_be_met(output_mw):
    """The losses of the reactive range are far more than the active range."""
    generator = GENERATOR | {"p_max_mw": output_mw, "q_min_mvar": -1, "q_max_mvar": 1}
    result = gridclear.region(case_on(chain(), generators=[generator]), kind="exchange", **QUICK)
    # A chord fits in the crescent where its losses rise by no more than the output, as R q^2.
    assert result.verdict == "safe" and np.ptp(result.region.ranges.loc["q_mvar"]) > np.sqrt(output_mw / R)
    for p_mw, q_mvar in edge_points(result.region):
        squared_current = p_mw**2 + q_mvar**2
        assert -1e-6 <= R * squared_current - p_mw <= output_mw + 1e-6


def test_forecast_errors_are_named_as_left_out():
    result = gridclear.region("chance69", kind="exchange", **QUICK)
    assert any("no room for the forecast errors" in note for note in result.summary["notes"])


def test_the_nearest_point_that_a_refusal_names_is_delivered():
    case = case_on(chain(), generators=[GENERATOR])
    with pytest.raises(InputError, match="outside the region") as refusal:
        gridclear.region(case, kind="exchange", point=[-3, 2], **QUICK)
    nearest = np.array(str(refusal.value).split("inside is ")[1].split(","), float)
    result = gridclear.region(case, kind="exchange", point=nearest * (1 + 2e-6), **QUICK)
    assert result.schedule[["p_mw", "q_mvar"]].sum().to_numpy() == pytest.approx([1, -0.5], abs=2e-3)


def test_any_path_of_an_offer_is_a_schedule_that_keeps_the_stores_and_passes_check(tmp_path):
    hours = pd.date_range("2026-06-01 12:00", periods=4, freq="h")
    stay = {"participant": "store", "arrival": hours[0], "departure": hours[3], "energy_kwh": 300, "charger_kw": 200}
    keys = {"participants": [BATTERY], "generators": [GENERATOR | {"ramp_mw_per_hour": 0.4}], "ev_sessions": [stay]}
    case = case_on(chain(), series=pd.DataFrame({"unused": 1.0}, hours), **keys)
    options = {"kind": "exchange", "intervals": 2, **QUICK}
    offer = gridclear.region(case, **options)
    regions = [region for name, region in offer.regions.items() if name != "central"]
    assert offer.verdict == "safe" and len(regions) == len(offer.region_offer) == 2
    for ways in ((1, 1), (-1, -1), (1, -1)):
        path = [each.vertices[(way * each.vertices[:, 0]).argmax()] for each, way in zip(regions, ways, strict=True)]
        folder = tmp_path / str(ways)
        result = gridclear.region(case, point=path, out=folder, **options)
        assert gridclear.check(folder / "network.json", folder / "schedule.csv", engine="fast").verdict == "safe"
        sites = result.schedule.query("participant != 'background'")
        totals = sites.groupby("time")[["p_mw", "q_mvar"]].sum().to_numpy()
        supply = np.array([sweep(np.array([p + 1j * q]))[0] for p, q in totals])
        assert np.c_[supply.real, supply.imag] == pytest.approx(np.array(path), abs=1e-4)
        store = result.region_devices.query("participant == 'store'")
        assert (store.discharge_mw - store.charge_mw - store.ev_mw).to_numpy() == pytest.approx(
            sites.query("participant == 'store'").p_mw.to_numpy(), abs=1e-8
        )
        stored_mwh = 0.4 + (0.9 * store.charge_mw - store.discharge_mw / 0.9).cumsum()
        assert stored_mwh.between(-1e-6, 0.8 + 1e-6).all() and 0.1 - 1e-6 <= store.ev_mw.sum() <= 0.3 + 1e-6
        assert abs(sites.query("participant == 'engine'").p_mw.diff().iloc[1]) <= 0.4 + 1e-6
        if ways[0] == ways[1]:
            assert stored_mwh.iloc[1] == pytest.approx(0.4 + 0.4 * ways[0], abs=0.01)


def two_microgrids(rating_mva, loss_factor=0.0):
    tie = {"name": "tie", "from_bus": 2, "to_bus": 4, "rating_mva": rating_mva, "loss_factor": loss_factor}
    return case_on(
        chain(5),
        mechanism="microgrid-bargaining",
        open_branches=[{"from_bus": 2, "to_bus": 3}],
        microgrids=[{"name": "town", "bus": 0}, {"name": "works", "bus": 3}],
        soft_open_points=[tie],
        participants=[PLANT | {"bus": 2, "renewable_mw": 2}, BATTERY, BATTERY | {"name": "other", "bus": 4}],
        generators=[GENERATOR | {"cost_per_mwh": 90}],
    )


def test_a_lossless_soft_open_point_never_shrinks_an_exchange():
    regions = [gridclear.region(two_microgrids(mva), kind="exchange", **QUICK).region for mva in (1e-4, 0.05, 0.5)]
    for smaller, larger in pairwise(regions):
        assert min(map(larger.distance_to_edge, smaller.vertices)) > -1e-3 and larger.volume > 1.05 * smaller.volume


def test_a_lossless_soft_open_point_never_shrinks_a_dispatchable_region():
    options = {"kind": "dispatchable", "grid_reserve_mw": np.inf, **QUICK}
    ends = [gridclear.region(two_microgrids(mva), **options).region.ranges.iloc[0] for mva in (1e-4, 0.05, 0.5)]
    assert (np.diff([end.max_mw for end in ends]) > 0.04).all() and not any(end.min_mw for end in ends)


def test_a_soft_open_point_with_losses_passes_check(tmp_path):
    result = gridclear.region(two_microgrids(0.5, 0.03), kind="exchange", out=tmp_path / "out", **QUICK)
    assert result.verdict == "safe" and any("soft open point" in each for each in sum(result.region.labels, ()))
    assert gridclear.check(tmp_path / "out/network.json", tmp_path / "out/schedule.csv").verdict == "safe"


@pytest.mark.parametrize("kind", ["exchange", "dispatchable"])
def test_single_phase_houses_are_judged_in_three_phases(kind, tmp_path):
    roofs = [roof | {"bus": 3, "battery_kw": 5, "battery_kwh": 20} for roof in test_unbalanced_markets.ROOFS]
    case = test_unbalanced_markets.case((test_unbalanced_markets.houses(), 3), participants=roofs)
    result = gridclear.region(case, kind=kind, out=tmp_path / "out", **QUICK)
    assert result.verdict == "safe" and "balanced_only" not in result.summary
    assert any("phase a" in cause for label in result.region.labels for cause in label)
    assert " kW " in result.summary["headline"] and "MW" not in result.summary["headline"]
    again = gridclear.check(tmp_path / "out/network.json", tmp_path / "out/schedule.csv")
    assert again.verdict == "safe" and again.summary["v_max_pu"] == pytest.approx(1.05, abs=1e-3)


@pytest.mark.parametrize("kind", ["exchange", "dispatchable"])
def test_moving_taps_are_judged(kind, tmp_path):
    result = gridclear.region(test_moving_taps.case(village("discrete")), kind=kind, out=tmp_path / "out", **QUICK)
    assert result.verdict == gridclear.check(tmp_path / "out/network.json", tmp_path / "out/schedule.csv").verdict
    assert result.verdict == "safe"


@pytest.mark.parametrize("mechanism", ["envelope-trading", "flexibility-trading", "vpp-bargaining"])
def test_the_scheduled_output_needs_no_redispatch(mechanism):
    case = street().replace({"mechanism": mechanism})
    found = gridclear.region(case, kind="dispatchable", axes="farm", **QUICK)
    result = gridclear.region(case, kind="dispatchable", axes="farm", point=[found.region_ranges.output_mw[0]], **QUICK)
    cleared = gridclear.run(case, engine="fast").schedule
    both = result.schedule.merge(cleared, on=["time", "participant", "bus"])
    assert len(both) >= 3 and both.p_mw_x.to_numpy() == pytest.approx(both.p_mw_y.to_numpy(), abs=1e-5)


def test_the_command_writes_a_point_and_the_report_draws_each_kind(tmp_path):
    sites = [PLANT | {"name": MARKUP}, BATTERY]
    (tmp_path / "case").mkdir()
    pp.to_json(chain(), str(tmp_path / "case/feeder.json"))
    pd.DataFrame(sites).to_csv(tmp_path / "case/sites.csv", index=False)
    pd.DataFrame([GENERATOR]).to_csv(tmp_path / "case/units.csv", index=False)
    (tmp_path / "case/case.toml").write_text(CASE_FILE)
    options = "--samples", 20, "--engine", "fast", "--out", tmp_path / "out"
    done = command("region", tmp_path / "case", "--kind", "exchange", "--point", "-0.5,0.2", *options)
    assert done.exit_code == 0 and strict_json(tmp_path / "out/region.json")["axes"] == ["p_mw", "q_mvar"]
    result = gridclear.load_result(tmp_path / "out")
    p_mw, q_mvar = result.schedule[["p_mw", "q_mvar"]].sum()
    assert sweep(np.array([p_mw + 1j * q_mvar]))[0] == pytest.approx(-0.5 + 0.2j, abs=1e-4)
    assert result.region.contains([-0.5, 0.2]) and exchange(View(result)) and not dispatchable(View(result))
    result = gridclear.region(tmp_path / "case", kind="dispatchable", out=tmp_path / "second", **QUICK)
    report = (tmp_path / "second/report.html").read_text()
    assert "Dispatchable region" in report and "Absorbable region" not in report and MARKUP not in report


def test_a_point_that_misses_its_exchange_is_not_safe(monkeypatch):
    from netsim.regions.outline import Outline

    honest = Outline.dispatch_for
    monkeypatch.setattr(Outline, "dispatch_for", lambda self, points: 0.9 * honest(self, points))
    result = gridclear.region(case_on(chain(), generators=[GENERATOR]), kind="exchange", **QUICK)
    assert result.verdict == "violations" and "another exchange than the region promises" in result.summary["headline"]


@pytest.mark.parametrize(
    ("sites", "options", "error", "message"),
    [
        ([{"name": "works", "bus": 1, "demand_mw": 1}], {"kind": "exchange"}, InputError, "nothing to move"),
        ([PLANT], {"kind": "dispatchable"}, InputError, "nothing to move.*make up for solar"),
        ([PLANT | {"bus": 0}], {"kind": "dispatchable", "grid_reserve_mw": np.inf}, InputError, "unbounded.*solar"),
        ([BATTERY | {"demand_mw": 4}], {"kind": "exchange"}, InfeasibleError, "empty.*lower voltage limit.*bus 1"),
        ([BATTERY], {"kind": "exchange", "point": [3, 0]}, InputError, "outside the region"),
        ([BATTERY], {"kind": "exchange", "point": ["a,b"]}, InputError, "one finite number"),
        ([BATTERY], {"kind": "exchange", "point": [[0, 0], [0, 0]]}, InputError, "one point for each interval"),
        ([BATTERY], {"kind": "exchange", "intervals": 2}, InputError, "only 1 run from"),
        ([BATTERY], {"kind": "exchange", "axes": "store"}, InputError, "axes is for the kind"),
        ([PLANT], {"kind": "dispatchable", "grid_reserve_mw": -1}, InputError, "from 0 up"),
        ([PLANT], {"kind": "flexible"}, InputError, "absorbable, dispatchable, exchange"),
    ],
)
def test_each_refusal_gives_its_cause(sites, options, error, message):
    with pytest.raises(error, match=message):
        gridclear.region(case_on(chain(), participants=sites), **options, **QUICK)
