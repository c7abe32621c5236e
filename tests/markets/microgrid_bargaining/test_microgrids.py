import copy

import numpy as np
import pandapower as pp
import pytest

from cases.case import Case, market_of
from markets.admm import Negotiation
from markets.market import Method
from markets.microgrid_bargaining.market import CONSTRAINED
from markets.microgrid_bargaining.operation import Operation, TrialBargains, share_gain
from markets.microgrid_bargaining.planner import Planner, shut
from markets.participant import SetPoints
from markets.settlement import Bargainer
from markets.trades import Partners
from netsim.errors import ConvergenceError, InfeasibleError
from netsim.schedule import Schedule
from netsim.solvers import Solver
from tests.feeders import random_feeder
from tests.markets.microgrid_cases import ENGINE, ERRORS, LINK, cleared, line, pair, random_microgrids, series
from validation.replay import replay
from validation.search.forecast_errors import judge_out_of_sample


def judged(market, schedule):
    feeder = market.network.feeder
    return replay(feeder, schedule, "fast")


def certain(**changes):
    return pair().replace({"uncertainty": None, **changes})


@pytest.fixture(scope="module")
def regimes():
    market = market_of(pair())
    return market, {outcome.regime: outcome for outcome in market.compare(Method())}


@pytest.mark.slow
def test_only_the_chance_constrained_study_keeps_its_promise(regimes):
    market, outcomes = regimes
    assert list(outcomes) == ["grid_only", "unconstrained", "deterministic", "constrained"]
    assert set(judged(market, outcomes["unconstrained"].schedule).violations.kind) == {"undervoltage"}
    assert judged(market, outcomes["deterministic"].schedule).figures["v_min_pu"] == pytest.approx(0.95, abs=1e-5)
    verdict = judged(market, outcomes["constrained"].schedule)
    assert verdict.status == "safe"
    assert verdict.figures["v_min_pu"] == pytest.approx(outcomes["constrained"].claimed["v_min_pu"], abs=1e-6)
    loose, hedged = (
        judge_out_of_sample(market.network.feeder, [(each.schedule, each.exposure, each.reserves)])
        for each in (outcomes["deterministic"], outcomes["constrained"])
    )
    assert loose.figures["worst_rate_percent"] > 35
    assert hedged.status == "safe" and 0 < hedged.figures["worst_rate_percent"] <= 5
    costs = [outcomes[name].figures["cost"] for name in ("unconstrained", "deterministic", "constrained", "grid_only")]
    assert costs == sorted(costs)


@pytest.mark.slow
def test_the_linear_model_alone_leaves_the_voltage_too_low():
    market, outcome = cleared(certain(**{"feeder.model": "lindistflow"}))
    assert outcome.claimed["v_min_pu"] >= 0.95
    assert set(judged(market, outcome.schedule).violations.kind) == {"undervoltage"}


def test_reactive_support_is_what_holds_the_voltage(regimes):
    market, outcomes = regimes
    planned, terminal = outcomes["constrained"].schedule, ("link", 3)
    support = [outcomes[name].schedule.q_mvar[terminal].iloc[2] for name in list(outcomes)[1:]]
    assert support[0] == 0 and 0.01 < support[1] < support[2]
    without = replay(market.network.feeder, Schedule.at_unity_power_factor(planned.p_mw), "fast")
    # The converter's losses fall with its reactive power, so its planned powers no longer balance either.
    assert set(without.violations.kind) == {"undervoltage", "power imbalance"}


def test_costs_are_those_of_pandapowers_flows_and_savings_are_equal(regimes):
    market, outcomes = regimes
    outcome, net, costs = outcomes["constrained"], copy.deepcopy(market.network.feeder.net), np.zeros(2)
    pp.create_sgens(net, outcome.schedule.buses, 0.0)
    for hour, row in series().iterrows():
        net.load["scaling"] = row.load
        net.sgen["p_mw"], net.sgen["q_mvar"] = (
            table.iloc[hour].to_numpy() for table in (outcome.schedule.p_mw, outcome.schedule.q_mvar)
        )
        pp.runpp(net, numba=False)
        costs += net.res_ext_grid.p_mw * np.where(net.res_ext_grid.p_mw > 0, row.buy, row.sell)
    for place, name in enumerate(("west engine", "east engine")):
        output = outcome.schedule.p_mw[name].to_numpy().ravel()
        costs[place] += (200 * output**2 + 116.7 * output).sum() + 10 * (np.diff(output > 0.01, prepend=0) > 0).sum()
    bills = outcome.tables["settlement"]
    assert bills.operating_cost.to_numpy() == pytest.approx(np.asarray(costs), abs=0.01)
    assert bills.saving.to_numpy() == pytest.approx([outcome.figures["saving"] / 2] * 2)
    assert bills.saving.min() > 5 and (bills.energy_payment + bills.lump_sum).sum() == pytest.approx(0, abs=1e-9)
    assert outcome.tables["trades"].set_index("time").seller[series().time[1]] == "west"


@pytest.mark.slow
def test_negotiation_reaches_the_central_cost(regimes):
    market, outcome = cleared(pair(), "distributed")
    assert outcome.figures["cost"] == pytest.approx(regimes[1]["constrained"].figures["cost"], rel=5e-4)
    assert judged(market, outcome.schedule).status == "safe"
    assert np.ptp(outcome.tables["settlement"].saving) < 1e-3 * outcome.figures["saving"]
    assert set(outcome.tables["convergence"].topic) == {"power through link", "payments"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_negotiation_among_random_microgrids(seed):
    case = random_microgrids(seed, count=2, intervals=6)
    market, agreed = cleared(case, "distributed")
    assert agreed.figures["cost"] == pytest.approx(cleared(case)[1].figures["cost"], rel=5e-4)
    assert judged(market, agreed.schedule).status == "safe" and agreed.tables["devices"].running.any()


def test_a_trial_bargain_tells_the_joint_gain():
    trials = TrialBargains(Bargainer(Negotiation()))
    assert trials.joint_gain(np.array([5.0, -7.0, 1.9])) == pytest.approx(-0.1, abs=1e-4) and trials.messages > 0


@pytest.mark.slow
def test_a_microgrid_with_no_terminal_and_no_device_stands_alone():
    cuts = [{"from_bus": 2, "to_bus": 3}, {"from_bus": 0, "to_bus": 1}]
    microgrids = [{"name": "lone", "bus": 0}, {"name": "west", "bus": 1}, {"name": "east", "bus": 5}]
    net = line()
    pp.create_load(net, 0, 0.1)
    changes = {"feeder.source": net, "open_branches": cuts, "microgrids": microgrids, "generators": None}
    market, outcome = cleared(certain(**changes), "distributed")
    bills = outcome.tables["settlement"].set_index("participant")
    assert bills.cost_after["lone"] == pytest.approx(0.1 * series().load @ series().buy)
    assert bills.saving["west"] == pytest.approx(outcome.figures["saving"] / 2, rel=1e-3) and bills.saving["west"] > 5
    assert set(outcome.tables["devices"].participant) == {"solar", "store"}
    assert judged(market, outcome.schedule).status == "safe"


def test_microgrids_that_would_lose_by_trading_keep_to_themselves(regimes):
    idle = SetPoints.joined(regimes[0].participants, [])

    def costing(*costs):
        at_grid = {"grid_cost": np.array([costs]), "device_cost": np.zeros((1, 2))}
        return Operation({"p_mw": np.array([costs])[:, regimes[0].owner]}, at_grid, {}, None, [], idle)

    kept = costing(9.0, 5.5).or_alone(regimes[0], costing(10.0, 5.0), np.array([0, 1]))
    assert kept.cost.tolist() == [9, 5] and (kept.at_sites["p_mw"] == kept.cost[regimes[0].owner]).all()
    assert costing(9.0, 5.5).or_alone(regimes[0], costing(10.0, 5.0), np.array([0, 0])).cost.tolist() == [9, 5.5]


def test_an_agent_holds_its_own_microgrid_alone(regimes):
    east = regimes[0].one(1)
    assert east.network.feeder.net is None and set(east.network.physics.node_of_bus.index) == {3, 4, 5}
    assert list(east.network.sites) == [("store", 4), ("east engine", 4), ("link", 3)]
    assert east.network.own_load_mw.ravel() == pytest.approx([0.4, 0.6, 1.0])


def test_scip_on_the_exact_cones_finds_the_same(regimes):
    planner = Planner(regimes[0], CONSTRAINED, Method(solver=Solver("scip")))
    planner.plan()
    assert planner.solved.cost.value == pytest.approx(regimes[1]["constrained"].figures["cost"], rel=1e-5)


@pytest.mark.parametrize("bargainer", [None, Bargainer(Negotiation())])
def test_the_papers_table_5(bargainer):
    alone, together = np.array([1359.02, 2397.05, 1711.7]), np.array([1048.1, 1959.94, 1917.32])
    payment, _ = share_gain(alone - together, Partners.everyone(3), bargainer)
    assert together + payment == pytest.approx([1178.22, 2216.25, 1530.90], abs=0.005)


def test_microgrids_that_are_not_joined_share_nothing():
    two_pairs = Partners(np.kron(np.eye(2), [[0, 1], [1, 0]]) > 0)
    assert share_gain(np.array([10.0, -2, 1, 1]), two_pairs, None)[0] == pytest.approx([6, -6, 0, 0])


@pytest.mark.slow
def test_more_confidence_takes_more_reserve_and_costs_more(regimes):
    usual, low = regimes[1]["constrained"].figures, cleared(pair().replace({"uncertainty.confidence": 0.7}))[1].figures
    # The normal distribution's 97.5 % and 85 % points.
    assert usual["reserve_up_mwh"] / low["reserve_up_mwh"] == pytest.approx(1.959964 / 1.036433)
    assert usual["cost"] > low["cost"] + 0.1


SMALL_STORE = [{"name": "store", "bus": 4, "battery_mw": 0.2, "battery_mwh": 0.05, "battery_efficiency": 0.9}]


def with_surplus(mw):
    net = line()
    pp.create_sgens(net, [2, 4], mw)
    return {"feeder.source": net, "feeder.v_min_pu": 0.9, "participants": SMALL_STORE}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prices", "solve"),
    [
        ({"buy": [50, 50, 50], "sell": [-80, 0, -60]}, "central"),
        ({"buy": [-40, 50, 50], "sell": [-80, -60, 0]}, "distributed"),
    ],
)
def test_nothing_burns_a_surplus_at_negative_prices(prices, solve):
    market, outcome = cleared(certain(series=series(**prices), **with_surplus([0.7, 0.8])), solve)
    links, stored = outcome.tables["soft_open_points"], outcome.tables["devices"].query("participant == 'store'")
    true_loss = 0.02 * (np.hypot(links.p_from_mw, links.q_from_mvar) + np.hypot(links.p_to_mw, links.q_to_mvar))
    assert (links.p_from_mw + links.p_to_mw).to_numpy() == pytest.approx(true_loss.to_numpy(), abs=2e-6)
    gained = 0.9 * stored.charge_mw - stored.discharge_mw / 0.9
    assert np.diff(stored.stored_mwh, prepend=0.025) == pytest.approx(gained.to_numpy(), abs=1e-5)
    assert judged(market, outcome.schedule).status == "safe"


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ac", "socp"])
def test_no_converter_heats_the_lines_to_earn_a_negative_price(model):
    """Even a lossless one, whose own cone shows nothing. The first hour imports, and the second must export."""
    prices = series(load=[0.6, 0.1], sun=[0, 0], buy=[-50, 50], sell=[-60, -60])
    changes = {"generators": None, "participants": None, "soft_open_points": [LINK | {"loss_factor": 0}]}
    market, outcome = cleared(certain(series=prices, **with_surplus(0.2) | changes | {"feeder.model": model}))
    idle = Schedule.at_unity_power_factor(0 * outcome.schedule.p_mw)
    verdict = judged(market, outcome.schedule)
    assert verdict.figures["loss_mwh"] < replay(market.network.feeder, idle, "fast").figures["loss_mwh"]
    bought = outcome.tables["microgrids"].groupby("time").grid_mw.sum()
    assert bought.to_numpy() == pytest.approx(verdict.slack_p_mw.to_numpy(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "cause"),
    [
        ({"q_limit_mvar": 0}, "burns a surplus in the soft open point link at bus 2"),
        ({"loss_factor": 0}, r"0\.002 MW over, .* at its export_limit_mw"),
    ],
)
def test_a_surplus_that_could_only_be_burnt_is_infeasible(link, cause):
    shut_in = [{"name": "west", "bus": 0, "export_limit_mw": 0}, {"name": "east", "bus": 5}]
    changes = with_surplus([0.202, 0]) | {"soft_open_points": [LINK | link], "participants": None}
    with pytest.raises(InfeasibleError, match=f"west cannot .* {cause}"):
        cleared(certain(microgrids=shut_in, **changes))


@pytest.mark.parametrize(
    ("bound", "error", "cause"),
    [
        ("problem.MOST_CHARGE", InfeasibleError, "burns a surplus in the lines"),
        ("planner.MOST_SOLVES", ConvergenceError, "did not settle"),
    ],
)
def test_a_charge_that_cannot_rise_far_enough_is_an_error(monkeypatch, bound, error, cause):
    monkeypatch.setattr(f"markets.microgrid_bargaining.{bound}", 0)
    changes = {"participants": None, "soft_open_points": [LINK | {"loss_factor": 0, "q_limit_mvar": 0}]}
    west = market_of(certain(series=series(sell=-60), **with_surplus(0.7) | changes)).one(0)
    with pytest.raises(error, match=cause):
        Planner(west, CONSTRAINED, Method()).refine(shut)


@pytest.mark.slow
def test_a_unit_that_would_idle_by_burning_stops_alone_and_runs_on_in_trade():
    """Its minimum is just above the load of the second hour, and a second start is dear."""
    engine = {"name": "engine", "bus": 1, "p_min_mw": 0.16, "p_max_mw": 0.5, "cost_per_mwh": 50, "start_cost": 30}
    shut_in = [{"name": "west", "bus": 0, "export_limit_mw": 0}, {"name": "east", "bus": 5}]
    changes = {"series": series(load=[1, 0.3, 1], buy=[400, 100, 400]), "feeder.v_min_pu": 0.9, "participants": None}
    market = market_of(certain(microgrids=shut_in, generators=[engine], **changes))
    alone, together = market.study(CONSTRAINED, Method("distributed"))
    assert alone.tables["devices"].running.tolist() == [True, False, True]
    assert together.tables["devices"].running.all() and together.figures["saving"] > 30


def test_a_limit_that_no_commitment_keeps_is_named():
    shut_in = [{"name": "west", "bus": 0, "export_limit_mw": 0}, {"name": "east", "bus": 5}]
    large = [{"name": "engine", "bus": 1, **ENGINE, "p_min_mw": 0.3, "p_max_mw": 0.6}]
    with pytest.raises(
        InfeasibleError, match=r"T00:00: with each generator .* west passes its export_limit_mw by about"
    ):
        cleared(pair().replace({"microgrids": shut_in, "generators": large}))


def test_a_grid_limit_is_named_by_its_key():
    with pytest.raises(InfeasibleError, match=r"T02:00: .* MW short, .* at its import_limit_mw"):
        cleared(certain(microgrids=[{"name": "west", "bus": 0, "import_limit_mw": 0.05}, {"name": "east", "bus": 5}]))


@pytest.mark.slow
def test_grid_limits_hold_at_the_confidence():
    limited = [{"name": "west", "bus": 0, "q_limit_mvar": 0.1}, {"name": "east", "bus": 5, "import_limit_mw": 1}]
    market, outcome = cleared(pair().replace({"microgrids": limited}))
    chances = judge_out_of_sample(market.network.feeder, [(outcome.schedule, outcome.exposure, outcome.reserves)])
    assert chances.status == "safe" and "excess reactive import" in set(chances.rates.kind)
    assert 0.99 < outcome.tables["microgrids"].grid_mw.max() < 0.9999


def test_too_little_reserve_is_named():
    with pytest.raises(InfeasibleError, match=r"west cannot operate on its own.*upward and .* downward reserve"):
        cleared(pair().replace({"generators": None}))


@pytest.mark.slow
def test_a_full_converter_and_a_grid_limit_are_kept_in_negotiation():
    limited = [{"name": "west", "bus": 0, "export_limit_mw": 0.1}, {"name": "east", "bus": 5}]
    case = certain(microgrids=limited, soft_open_points=[LINK | {"rating_mva": 0.2, "q_limit_mvar": 0.15}])
    market, outcome = cleared(case, "distributed")
    verdict = judged(market, outcome.schedule)
    assert verdict.status == "safe" and verdict.figures["converter_loading_percent"] == pytest.approx(100, abs=0.05)
    assert outcome.tables["microgrids"].grid_mw.min() == pytest.approx(-0.1, abs=1e-6)


@pytest.mark.slow
def test_an_envelope_rule_holds_the_terminals_too():
    envelopes = {"rule": "proportional", "export_cap_mw": 1, "bounds": [{"name": "link", "export_cap_mw": 0.1}]}
    case = certain(**{"feeder.v_min_pu": 0.9, "envelopes": envelopes})
    outcome = cleared(case)[1]
    assert outcome.regime == "envelopes" and not outcome.schedule.q_mvar.to_numpy().any()
    assert outcome.schedule.p_mw["link", 3].max() == pytest.approx(0.1, abs=1e-5)


@pytest.mark.slow
def test_separate_random_feeders_give_a_safe_schedule():
    first, second = random_feeder(1, 6), random_feeder(2, 6)
    ends = [int(first.bus.index[-1]), int(second.bus.index[-1]) + 100]
    roots = [int(first.ext_grid.bus[0]), int(second.ext_grid.bus[0]) + 100]
    case = Case(
        mechanism="microgrid-bargaining",
        feeder={"source": first, "load_scale": "load"},
        added_feeders=[{"source": second, "bus_offset": 100}],
        series=series(),
        tariff={"buy_per_mwh": "buy", "sell_per_mwh": "sell"},
        microgrids=[{"name": "second", "bus": roots[1]}, {"name": "first", "bus": roots[0]}],
        soft_open_points=[LINK | {"from_bus": ends[0], "to_bus": ends[1]}],
        generators=[{"name": "engine", "bus": ends[1], **ENGINE}],
        participants=[{"name": "solar", "bus": ends[0], "pv_mw": 12.0, "pv_profile": "sun"}],
        uncertainty=ERRORS | {"grid_reserve_mw": 5},
    )
    market, outcome = cleared(case)
    verdict = judged(market, outcome.schedule)
    assert verdict.status == "safe" and outcome.figures["curtailed_mwh"] > 1 and outcome.figures["saving"] > 1
    bought = outcome.tables["microgrids"].groupby("time").grid_mw.sum()
    assert bought.to_numpy() == pytest.approx(verdict.slack_p_mw.to_numpy(), abs=1e-3)
    assert dict(zip(*(outcome.tables["settlement"][key] for key in ("participant", "bus")), strict=True)) == {
        "first": roots[0],
        "second": roots[1],
    }
