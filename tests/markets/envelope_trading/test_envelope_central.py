import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import minimize

from cases.case import load_case, market_of
from markets.envelope_trading import central
from markets.market import Method
from netsim.errors import InfeasibleError, InputError
from netsim.schedule import Schedule
from netsim.solvers import Solver
from tests.feeders import street_feeder
from tests.markets.envelope_cases import CENTRAL, DAY, prosumer_table, random_market, small_case, street_market
from tests.validation.support import screened
from validation.replay import replay
from validation.search.envelopes import sample_envelopes


@pytest.fixture(scope="module")
def rooftop141():
    market = market_of(load_case("rooftop141"))
    return market, {outcome.regime: outcome for outcome in market.compare(CENTRAL)}


@pytest.fixture(scope="module")
def street():
    market = street_market()
    return market, {outcome.regime: outcome for outcome in market.compare(CENTRAL)}


def assert_sound(market, outcome):
    """The rules of the devices, the envelopes and the books, checked on the tables alone."""
    hours, batteries = market.step_hours, market.participants.batteries
    device = {
        name: column.to_numpy().reshape(market.network.shape) for name, column in outcome.tables["devices"].items()
    }
    p_mw, small = outcome.schedule.p_mw.to_numpy(), 1e-6 * market.power_unit_mw
    assert (device["charge_mw"] * device["discharge_mw"] == 0).all()
    gain = hours * (device["charge_mw"] * batteries.efficiency - device["discharge_mw"] / batteries.efficiency)
    stored = batteries.energy_mwh / 2 + gain.cumsum(axis=0)
    assert (stored > -small).all()
    assert (stored < batteries.energy_mwh + small).all()
    assert stored[-1] == pytest.approx(batteries.energy_mwh / 2, abs=small)
    balance = device["renewable_mw"] + device["discharge_mw"] - device["charge_mw"] - device["demand_mw"]
    assert p_mw == pytest.approx(balance, abs=small)
    if outcome.envelopes is not None:
        assert (p_mw <= outcome.envelopes.export_limit_mw.to_numpy()).all()
        assert (-p_mw <= outcome.envelopes.import_limit_mw.to_numpy()).all()
    bills = outcome.tables["settlement"]
    assert bills.trade_payment.sum() == pytest.approx(0, abs=1e-9)
    assert bills.grid_cost.sum() == pytest.approx(outcome.figures["cost"])


def every_corner_is_safe(market, envelopes):
    corners = np.array(list(itertools.product([False, True], repeat=len(market.network.sites))))
    low, high = -envelopes.import_limit_mw.to_numpy(), envelopes.export_limit_mw.to_numpy()
    p_mw = np.where(corners[None], high[:, None], low[:, None]).reshape(-1, corners.shape[1])
    buses = market.network.sites.get_level_values("bus").to_numpy()
    conditions = market.network.conditions[market.network.intervals.repeat(len(corners))]
    return screened(market.network.feeder, buses, p_mw, conditions)[0].safe.all()


@pytest.mark.slow
def test_rooftop141_reaches_the_reference_costs(rooftop141):
    market, outcomes = rooftop141
    assert outcomes["grid_only"].figures["cost"] == pytest.approx(-8834.23, rel=1e-6)
    assert outcomes["unconstrained"].figures["cost"] == pytest.approx(-9330.76, rel=1e-6)
    assert outcomes["envelopes"].figures["objective"] == pytest.approx(-8605.11, rel=1e-4)
    assert outcomes["envelopes"].figures["expected_loss_cost"] == pytest.approx(117.09, rel=1e-3)
    for outcome in outcomes.values():
        assert_sound(market, outcome)


@pytest.mark.slow
def test_rooftop141_is_safe_only_with_limits(rooftop141):
    market, outcomes = rooftop141
    feeder = market.network.feeder
    assert set(replay(feeder, outcomes["unconstrained"].schedule).violations.kind) == {"overvoltage", "overload"}
    assert replay(feeder, outcomes["envelopes"].schedule).status == "safe"
    for regime in ("static_limit", "site_limits", "envelopes"):
        assert sample_envelopes(feeder, outcomes[regime].envelopes).status == "safe"


def test_rooftop141_shows_what_is_earned_what_is_kept_and_who_loses(rooftop141):
    outcomes = rooftop141[1]
    figures = outcomes["envelopes"].figures
    assert figures["kept_of_unconstrained_percent"] == pytest.approx(100 * (8722 - 3150) / 9331, abs=0.1)
    assert "keeps 3,150" in outcomes["envelopes"].notes[-1]
    assert "earn 93 % and keep 60 %. Of 28 prosumers, 6 do worse than under static_l" in outcomes["envelopes"].notes[-1]
    assert outcomes["site_limits"].figures["earned_of_unconstrained_percent"] > 75


def test_import_limits_cover_demand_and_charging_where_there_is_room(rooftop141):
    market, outcomes = rooftop141
    needed = market.participants.demand_mw + market.participants.batteries.power_mw
    assert outcomes["envelopes"].envelopes.import_limit_mw.to_numpy() == pytest.approx(needed)


def test_static_limit_is_the_largest_safe_one(rooftop141):
    market, outcomes = rooftop141
    envelopes = outcomes["static_limit"].envelopes
    assert (envelopes.export_limit_mw == outcomes["static_limit"].figures["static_limit_mw"]).all(axis=None)
    raised = Schedule.at_unity_power_factor(1.005 * envelopes.export_limit_mw)
    assert replay(market.network.feeder, raised, "fast").status == "violations"


@pytest.mark.slow
def test_rooftop141_with_current_ratings_is_safe_in_mixed_corners():
    case = load_case("rooftop141")
    net = market_of(case).network.feeder.net
    ratings = net.line[["from_bus", "to_bus"]].assign(max_i_ka=net.line.rating_mva / (np.sqrt(3) * 12.47))
    market = market_of(case.replace({"feeder.ratings": ratings}))
    envelopes = market.clear(CENTRAL).envelopes
    verdict = sample_envelopes(market.network.feeder, envelopes)
    at_export_corner = replay(market.network.feeder, Schedule.at_unity_power_factor(envelopes.export_limit_mw), "fast")
    assert verdict.status == "safe"
    assert at_export_corner.figures["max_loading_percent"] < 99.5 < 99.99 < verdict.figures["max_loading_percent"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_every_corner_is_safe_on_random_feeders(seed):
    market = random_market(seed, tariff__loss_per_mwh=100.0 * (seed % 2))
    outcome = market.clear(CENTRAL)
    assert outcome.figures["curtailed_mwh"] > 1
    assert every_corner_is_safe(market, outcome.envelopes)
    assert_sound(market, outcome)


@pytest.mark.slow
def test_one_interval_agrees_with_a_general_optimiser_around_pandapower():
    net, buses = street_feeder(3, length_km=0.3), [2, 4]
    table = pd.DataFrame({"name": ["near", "far"], "bus": buses, "renewable_mw": 0.02})
    changes = {"series": None, "feeder__load_scale": 1.0, "envelopes__loss_scenarios": 1}
    case = small_case(net, table).replace(
        {key.replace("__", "."): value for key, value in changes.items()}
        | {"tariff.buy_per_mwh": 90, "tariff.sell_per_mwh": 10}
    )
    pp.create_sgens(net, buses, 0.0)

    def solved(kw):
        net.sgen.p_mw = kw / 1e3
        pp.runpp(net, numba=False, tolerance_mva=1e-12)
        return -10 * kw.sum() + 1e5 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()), net.res_bus.vm_pu.max()

    band = {"type": "ineq", "fun": lambda kw: 1e3 * (1.05 - solved(kw)[1])}
    best = minimize(
        lambda kw: solved(kw)[0], [10.0, 2.0], bounds=[(0, 20)] * 2, constraints=band, options={"eps": 1e-4}
    )
    outcome = market_of(case).clear(CENTRAL)
    assert outcome.figures["objective"] == pytest.approx(best.fun / 1e3, rel=1e-4)
    assert outcome.envelopes.export_limit_mw.iloc[0].to_numpy() == pytest.approx(best.x / 1e3, abs=5e-5)


@pytest.mark.slow
def test_quarter_hours_cost_the_same(street):
    quarters = DAY.reindex(pd.date_range(DAY.index[0], periods=24, freq="15min", name="time"), method="ffill")
    for outcome in street_market(series=quarters).compare(CENTRAL):
        for figure in ("cost", "objective"):
            assert outcome.figures[figure] == pytest.approx(street[1][outcome.regime].figures[figure], rel=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loss_per_mwh", [0.0, -20.0])
def test_negative_prices_burn_no_energy_and_stay_safe(loss_per_mwh):
    series = DAY.assign(buy=DAY.buy - 130, sell=DAY.sell - 90)
    market = street_market(series=series, tariff__loss_per_mwh=loss_per_mwh)
    outcomes = market.compare(CENTRAL)
    for outcome in outcomes:
        assert_sound(market, outcome)
    assert every_corner_is_safe(market, outcomes[-1].envelopes)
    assert any("negative" in note for note in outcomes[-1].notes) == (loss_per_mwh < 0)


def test_trades_are_the_least_squares_ones_at_the_marginal_tariff(street):
    outcome = street[1]["unconstrained"]
    trades, p_mw = outcome.tables["trades"], outcome.schedule.p_mw.droplevel("bus", axis=1) * 1e3
    assert trades.time.nunique() >= 3
    for time, rows in trades.groupby("time"):
        long, short = p_mw.loc[time][lambda p: p > 1e-5], -p_mw.loc[time][lambda p: p < -1e-5]
        kw = cp.Variable((len(long), len(short)), nonneg=True)
        within = [
            cp.sum(kw, 1) <= long.values,
            cp.sum(kw, 0) <= short.values,
            cp.sum(kw) >= min(long.sum(), short.sum()),
        ]
        cp.Problem(cp.Minimize(cp.sum_squares(kw)), within).solve(solver=cp.CLARABEL)
        found = rows.pivot(index="seller", columns="buyer", values="p_mw").reindex(
            index=long.index, columns=short.index
        )
        assert found.fillna(0).to_numpy() * 1e3 == pytest.approx(kw.value, abs=1e-3)
        if abs(long.sum() - short.sum()) > 1e-3:
            assert rows.price_per_mwh.to_numpy() == pytest.approx(
                DAY.loc[time, "sell" if long.sum() > short.sum() else "buy"]
            )
    assert (outcome.tables["settlement"].saving > -1e-6).all()


def test_only_partners_trade(street):
    pairs = pd.DataFrame({"first": ["site0", "site1"], "second": ["site1", "site2"]})
    outcomes = street_market(partners=pairs).compare(CENTRAL)
    traded = {frozenset(pair) for pair in outcomes[1].tables["trades"][["seller", "buyer"]].to_numpy()}
    assert traded == {frozenset(pair) for pair in pairs.to_numpy()}
    assert street[1]["unconstrained"].figures["cost"] < outcomes[1].figures["cost"] < outcomes[0].figures["cost"]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "cause"), [(0, "congestion"), (3, "voltage")])
def test_price_is_the_cost_of_one_more_mw_to_everyone_else(seed, cause):
    """Against the same market with a small limit set aside, at the same bus, for a site that does not use it."""
    noon = {"series": DAY.iloc[[3]]}
    market = random_market(seed, **noon)
    outcome = market.clear(CENTRAL)
    prices = {name: table.iloc[0].to_numpy() for name, table in outcome.envelopes.prices.items()}
    parts = [prices[f"{part}_price_per_mwh"] for part in ("congestion", "voltage", "energy", "loss")]
    assert sum(parts) == pytest.approx(prices["price_per_mwh"])
    assert prices[f"{cause}_price_per_mwh"].max() > 10 > prices["loss_price_per_mwh"].max() > 1
    limits, step = outcome.envelopes.export_limit_mw.iloc[0].to_numpy(), 0.01
    table = prosumer_table(market.network.sites.get_level_values("bus"), 4.0, seed)
    for site in np.flatnonzero(limits > 0.1)[:2]:
        idle = pd.DataFrame({"name": ["idle"], "bus": table.bus[site]})
        bounds = idle[["name"]].assign(export_floor_mw=step, export_cap_mw=step)
        changes = {"prosumers": pd.concat([table, idle]), "envelopes__bounds": bounds, **noon}
        slope = (
            random_market(seed, **changes).clear(CENTRAL).figures["objective"] - outcome.figures["objective"]
        ) / step
        assert prices["price_per_mwh"][site] == pytest.approx(slope, rel=2e-3)
    paid = outcome.tables["settlement"].envelope_payment
    imports = outcome.envelopes.import_limit_mw.iloc[0].to_numpy()
    assert paid.to_numpy() == pytest.approx(prices["price_per_mwh"] * limits + prices["import_price_per_mwh"] * imports)


def test_scarce_import_is_shared_and_safe():
    market = street_market(feeder__v_min_pu=0.999)
    outcome = market.clear(CENTRAL)
    granted = outcome.envelopes.import_limit_mw.to_numpy()
    assert (granted < 0.95 * market.import_request_mw).any()
    assert every_corner_is_safe(market, outcome.envelopes)
    assert_sound(market, outcome)


@pytest.mark.slow
def test_cones_claim_a_safe_voltage_that_the_replay_refutes():
    market = random_market(5, feeder__model="socp", tariff__loss_per_mwh=20.0)
    outcome = market.clear(CENTRAL)
    assert outcome.claimed["v_max_pu"] <= 1.05
    assert replay(market.network.feeder, outcome.schedule).figures["v_max_pu"] > 1.055
    assert outcome.figures["cone_gap_mw"] > 0.1
    exact = replace(market, network=replace(market.network, model="ac")).clear(CENTRAL)
    assert outcome.figures["lower_bound"] < exact.figures["objective"]


@pytest.mark.slow
def test_cones_agree_with_the_ac_model_where_they_are_exact():
    relaxed, exact = (
        street_market(feeder__model=model, tariff__loss_per_mwh=600.0).clear(CENTRAL) for model in ("socp", "ac")
    )
    assert relaxed.figures["cone_gap_mw"] < 1e-6
    assert relaxed.figures["objective"] == pytest.approx(exact.figures["objective"], rel=1e-4)
    for name, prices in exact.envelopes.prices.items():
        assert relaxed.envelopes.prices[name].to_numpy() == pytest.approx(prices.to_numpy(), abs=0.1)


@pytest.mark.slow
def test_linear_models_hold_what_they_can_see():
    blind, linear = (random_market(5, feeder__model=model) for model in ("dc", "lindistflow"))
    assert set(replay(blind.network.feeder, blind.clear(CENTRAL).schedule, "fast").violations.kind) == {"overvoltage"}
    outcome = linear.clear(CENTRAL)
    assert outcome.claimed["v_max_pu"] == pytest.approx(1.05, abs=2e-6)
    assert 1.045 < replay(linear.network.feeder, outcome.schedule, "fast").figures["v_max_pu"] < 1.05


@pytest.mark.skipif("ECOS" not in cp.installed_solvers(), reason="ECOS has no wheel here")
def test_ecos_finds_the_same(street):
    for outcome in street[0].compare(Method(solver=Solver("ecos"))):
        assert outcome.figures["objective"] == pytest.approx(street[1][outcome.regime].figures["objective"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ac", "lindistflow", "socp"])
@pytest.mark.parametrize("demand_mw", [0.04, 0.4])
def test_demand_that_cannot_be_served_names_interval_and_limit(model, demand_mw):
    table = pd.DataFrame({"name": ["mill"], "bus": 9, "demand_mw": demand_mw, "demand_profile": "sun"})
    case = small_case(street_feeder(), table, series=DAY.assign(sun=[0, 0, 1, 0, 0, 0]), feeder__model=model)
    with pytest.raises(InfeasibleError, match=r"T11:00: no schedule meets the .* own load is within its limits"):
        market_of(case).clear(CENTRAL)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"feeder__v_min_pu": 1.012, "feeder__own_violations": "refuse"},
            r"T13:00 \(and 1 more interval\): the feeder's own load .* 1.012 pu at bus 9",
        ),
        ({"envelopes__export_floor_mw": 0.02}, "no envelope that grants every floor meets the upper voltage limit"),
        ({"envelopes__import_cap_mw": 1e-4}, r"T09:00: site\d cannot keep within its import limit of 0.0001 MW"),
    ],
)
def test_other_infeasible_cases_name_their_cause(changes, message):
    with pytest.raises(InfeasibleError, match=message):
        street_market(**changes).clear(CENTRAL)


def test_a_site_that_nothing_supplies_is_named():
    net = street_feeder()
    net.line.loc[7, "in_service"] = False
    with pytest.raises(InputError, match="bus 9"):
        market_of(small_case(net, prosumer_table([5, 9], 0.01))).clear(CENTRAL)


def test_a_feeder_that_idles_on_its_lower_limit_still_clears():
    net = street_feeder(2)
    net.ext_grid["bus"], net.ext_grid["vm_pu"] = pp.create_bus(net, 20), 0.95
    pp.create_line(net, net.ext_grid.bus[0], 0, 0.001, "NA2XS2Y 1x95 RM/25 12/20 kV")
    net.trafo["tap_pos"] = -2
    market = market_of(small_case(net, prosumer_table([2, 3], 0.1), series=DAY.iloc[[3]]))
    assert every_corner_is_safe(market, market.clear(CENTRAL).envelopes)


@pytest.mark.slow
@pytest.mark.parametrize("batteries", [False, True])
def test_a_series_is_cleared_in_parts_only_where_that_changes_nothing(monkeypatch, batteries):
    sites = prosumer_table(range(4, 10), 0.015).assign(renewable_mw=0.03)
    sites = sites if batteries else sites.drop(columns=sites.filter(like="battery").columns)
    series = DAY.assign(sell=[40.0, 130, 50, 45, 210, 70])
    market = market_of(small_case(street_feeder(), sites, series=series))
    whole = central.clear_centrally(market, CENTRAL)
    monkeypatch.setattr(central, "LIMITS_IN_A_PART", 1)
    monkeypatch.setattr(central, "SHORTEST_PART", 2)
    assert len(central._parts(market)) == (1 if batteries else 3)
    parts = central.clear_centrally(market, CENTRAL)
    assert whole.envelope_payment.sum() > 0.1
    assert parts.limits.high_mw == pytest.approx(whole.limits.high_mw, rel=1e-3, abs=2e-5)
    assert parts.limits.low_mw == pytest.approx(whole.limits.low_mw, rel=1e-3, abs=2e-5)
    assert parts.envelope_payment == pytest.approx(whole.envelope_payment, rel=1e-3, abs=1e-3)
    assert parts.claimed == pytest.approx(whole.claimed, rel=1e-4)
