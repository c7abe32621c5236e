import pickle
import sys
from dataclasses import replace
from functools import cache, partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import gridclear
from cases.case import keys_of, market_of
from gridclear import Clearing, InputError
from gridclear.commands.fingerprint import fingerprint
from markets.devices import Batteries
from markets.market import Method
from markets.own.rule import OwnFunction
from netsim.models import Box
from tests import unbalanced
from tests.communities import clipped, nodal, participants, series, street
from tests.feeders import meshed33
from tests.gridclear.support import command
from tests.markets.small_cases import case_of, hourly, lines

pytestmark = pytest.mark.usefixtures("no_second_engine")

TIMES = series().index


@cache
def market():
    return market_of(street(mechanism=clipped))


def decide(function):
    """With limits that hold nobody back."""
    wide = np.ones(market().network.shape)
    return replace(market(), mechanism=OwnFunction("mine", function)).decide(Method(), Box.of_limits(wide, wide))


def net(community):
    return community.renewable_mw - community.demand_mw


def changed(table, name, row, value):
    table = table.copy()
    table.loc[TIMES[row], name] = value
    return table


def trade(**changes):
    return [{"time": TIMES[2], "seller": "farm", "buyer": "shop", "p_mw": 0.002, "price_per_mwh": 90} | changes]


def test_a_rule_is_judged_and_billed_as_worked_by_hand():
    def rule(community, envelopes):
        return Clearing(clipped(community, envelopes), trade(), figures={"rounds": 3})

    result = gridclear.run(street(), mechanism=rule, engine="fast")
    assert (result.verdict, result.summary["settings"]["mechanism"], result.summary["own_rounds"]) == (
        "safe",
        "rule",
        3,
    )
    shop = result.settlement.set_index("participant").loc["shop"]
    alone = 4 * 0.006 * (series().homes * series().buy).sum()
    assert (shop.cost_before, shop.saving) == pytest.approx((alone, 4 * 0.002 * (200 - 90)))
    assert result.summary["participants_cost"] == pytest.approx(result.settlement.cost_after.sum())
    assert result.summary["curtailed_mwh"] > 0 and not result.devices[["charge_mw", "discharge_mw"]].any(axis=None)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda c: changed(net(c), "farm", 0, 0.001), "0.001 MW for farm at 2026-06-01T00:00, but its devices allow"),
        (lambda c: changed(net(c), "shop", 1, 0), "for shop at 2026-06-01T04:00, but its devices allow"),
        (lambda c: changed(net(c), "barn", 0, 0.002), "barn at 2026-06-01T00:00, but its battery is empty"),
        (lambda c: changed(net(c), "barn", 0, -0.0035), "barn at 2026-06-01T00:00, but its battery is full"),
        (lambda c: Clearing(net(c), battery_mw=changed(0 * net(c), "barn", 2, 0.004)), "its battery allows -0.003"),
        (lambda c: Clearing(net(c), battery_mw=changed(0 * net(c), "barn", 2, 0.003)), "MWh stored for barn"),
        (lambda c: Clearing(net(c), battery_mw=changed(0 * net(c), "barn", 2, -0.001)), "its plant gives 0 to 0.015"),
        (lambda c: changed(net(c), "farm", 3, np.nan), "not a finite number for farm at 2026-06-01T12:00"),
        (lambda c: net(c).drop(columns="barn"), "'barn' is missing"),
        (lambda c: net(c).assign(mill=0), "'mill' is no participant"),
        (lambda c: net(c).iloc[1:], "2026-06-01T00:00 is missing"),
        (lambda c: net(c).to_numpy().T, r"shape \(3, 6\)"),
        (lambda c: "done", "a table of numbers"),
        (lambda c: None, "must return a schedule"),
        (lambda c: c.plan().schedule_mw, "no value"),
        (lambda c: (plan := c.plan()).minimise(-cp.sum_squares(plan.schedule_mw)), "convex"),
        (lambda c: (net(c), trade(p_mw=0.003)), "do not add up for shop .* buys 0.003 MW in all, but draws 0.0024"),
        (lambda c: (net(c), trade(seller="shop", buyer="farm")), "do not add up for shop"),
        (lambda c: (net(c), trade(buyer="mill")), "trade 1, the buyer mill is no participant"),
        (lambda c: (net(c), trade(buyer="farm")), "is the seller too"),
        (lambda c: (net(c), trade(p_mw=-0.001)), "0 or more"),
        (lambda c: (net(c), trade(price_per_mwh=None)), "not a finite number"),
        (lambda c: (net(c), trade(time=pd.Timestamp("2020-01-01"))), "no time of the community"),
        (lambda c: (net(c), trade() + trade(time=str(TIMES[2]))), "trade 2, the time .* is text"),
        (lambda c: (net(c), [{"time": TIMES[0]}]), "need one column seller"),
        (lambda c: (net(c), [(TIMES[2], "farm", "shop", 0.002)]), "has 4 values, but needs .* price_per_mwh"),
        (lambda c: (net(c), [], 0 * net(c)), "or a Clearing"),
        (lambda c: (plan := c.plan()).minimise(cp.Minimize(plan.supply_cost)), "the cost itself"),
        (lambda c: (plan := c.plan()).minimise(plan.supply_cost, plan.charge_mw <= 0), "a list of constraints"),
        (lambda c: Clearing(net(c), prices_per_mwh=net(c).mean()), "'shop' is no time"),
        (lambda c: Clearing(net(c), figures={"mood": "good"}), "dictionary of numbers"),
        (lambda c: Clearing(net(c), figures={"verdict": 1}), "only a power flow"),
        (lambda c: c.terms["fee"], r"raised KeyError in line \d+ of test_own_mechanisms.py: 'fee'"),
    ],
)
def test_a_wrong_outcome_gets_one_clear_error(rule, words):
    with pytest.raises(InputError, match=f"^the mechanism mine: .*{words}"):
        decide(rule)


def test_tables_are_matched_by_label_and_a_rule_cannot_change_the_case():
    def vandal(community):
        schedule = net(community).iloc[::-1, ::-1]
        community.demand_mw.iloc[:], community.tariff.iloc[:], community.participants["battery_mw"] = 0.0, 0.0, 0.0
        return schedule

    assert np.array_equal(decide(vandal).schedule_mw, decide(net).schedule_mw)
    assert market().tariff.buy_per_mwh[0] == 100 and market().participants.batteries.power_mw[1] == 0.003


def test_a_battery_is_found_to_have_stored_what_the_schedule_later_draws():
    def rule(community):
        return changed(changed(net(community), "barn", 2, 0.005), "barn", 4, 0.0015)

    assert decide(rule).battery_mw[:, 1] == pytest.approx([0, 0, -0.0015 / 0.81, 0, 0.0015, 0])


@pytest.mark.parametrize("seed", range(20))
def test_steering_finds_a_path_between_any_bounds_that_hold_one(seed):
    rng, sites = np.random.default_rng(seed), 8
    start = rng.uniform(size=sites)
    batteries = Batteries(np.ones(sites), rng.uniform(1, 4, sites), rng.uniform(0.7, 1, sites), start_share=start)
    free = np.full((12, sites), np.inf)
    known = batteries.steer(rng.normal(size=free.shape), -free, free, 0.5)
    low, high = known - rng.exponential(0.1, free.shape), known + rng.exponential(0.1, free.shape)
    found = batteries.steer(rng.normal(size=free.shape), low, high, 0.5)
    share = batteries.stored_mwh(found, 0.5) / batteries.energy_mwh
    assert ((found >= np.maximum(low, -1) - 1e-9) & (found <= np.minimum(high, 1) + 1e-9)).all()
    assert (abs(share - 0.5) <= 0.5 + 1e-9).all() and share[-1] == pytest.approx(0.5)


def test_further_columns_and_terms_reach_the_rule_and_a_misspelt_device_does_not():
    seen = []

    def rule(community, factor=1):
        return seen.append(community) or net(community)

    table = participants().assign(**{"Bid (per kWh)": [0.1, 0.2, None], "Street": list("aab")})
    case = street(mechanism=partial(rule, factor=2), participants=table, terms={"fee": 3})
    market_of(case.replace({"terms.fee": 4})).decide(Method(), None)
    assert seen[0].participants.bid_per_mwh.tolist()[:2] == pytest.approx([100, 200]) and seen[0].terms == {"fee": 4}
    assert seen[0].participants.street.tolist() == list("aab") and keys_of(case)["terms"] == {"fee": 3}
    with pytest.raises(InputError, match="did you mean renewable_kw"):
        street(mechanism=rule, participants=participants().rename(columns={"renewable_kw": "renewble_kw"}))
    with pytest.raises(InputError, match="seems to hold phases"):
        street(mechanism=rule, participants=participants().assign(connection=list("abc")))
    with pytest.raises(InputError, match=r"must take \(community, envelopes\)"):
        street(mechanism=lambda: None)


@pytest.mark.slow
def test_a_rule_that_ignores_its_envelopes_gets_a_verdict_and_not_an_error(tmp_path):
    result = gridclear.compare(street(), mechanism=lambda community, envelopes: net(community), out=tmp_path / "own")
    assert list(result.regimes) == ["grid_only", "unconstrained", "envelopes"] and result.verdict == "violations"
    assert any("leaves its envelope for barn at 2026-06-01T08:00" in note for note in result.summary["notes"])
    assert gridclear.load_result(tmp_path / "own").summary["participants_cost"] == result.summary["participants_cost"]


@pytest.mark.slow
@pytest.mark.parametrize("where", ["street", "mesh", "lindistflow", "phases"])
def test_a_problem_on_the_network_is_safe_and_its_prices_are_the_cost_of_more_demand(where):
    costs, table = [], participants()
    keys = {"feeder": {"source": meshed33(), "load_scale": 0.3}} if where == "mesh" else {}
    if where == "mesh":
        table = table.assign(bus=[5, 30, 17], **{name: 200 * table[name] for name in table.filter(like="_kw")})
    if where == "phases":
        table = table.assign(bus=[2, 3, 3], phase=list("abc"))
        keys = {"feeder": {"source": unbalanced.street()}}

    def rule(community):
        plan = community.plan()
        prices = plan.minimise(plan.supply_cost)
        costs.append((plan.supply_cost.value, prices))
        return Clearing(plan.schedule_mw, battery_mw=plan.battery_mw, prices_per_mwh=prices)

    case = street(mechanism=rule, participants=table, **keys)
    case = case.replace({"feeder.model": where}) if where == "lindistflow" else case
    result = gridclear.run(case, engine="fast")
    assert result.verdict == "safe" and result.summary["curtailed_mwh"] > 0
    assert result.summary["v_max_pu"] == pytest.approx(1.05, abs=3e-3 if where == "lindistflow" else 1e-5)
    more = table.assign(demand_kw=table.demand_kw * [1.01, 1, 1])
    market_of(case.replace({"participants": more})).decide(Method(), None)
    added_mwh = 4 * 0.01 * table.demand_kw[0] / 1000 * series().homes
    assert costs[1][0] - costs[0][0] == pytest.approx(added_mwh @ costs[0][1].shop, rel=2e-3)
    at_bus = result.prices.merge(table[:1].filter(["bus", "phase"])).price_per_mwh
    assert at_bus.tolist() == pytest.approx(costs[0][1].shop.tolist())


@pytest.mark.slow
def test_no_battery_burns_energy_at_a_negative_price():
    case = street(mechanism=nodal, tariff={"buy_per_mwh": -40, "sell_per_mwh": -60})
    assert gridclear.compare(case, engine="fast").verdict == "safe"


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A package with two mechanisms, one of them broken, and a claim on a bundled name."""
    (tmp_path / "tiny_rules.py").write_text("def idle(community):\n    return -community.demand_mw\n")
    (info := tmp_path / "tiny_rules-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: tiny-rules\nVersion: 1\n")
    entries = ["No_Sun = tiny_rules:idle", "broken = tiny_rules:gone", "double-auction = tiny_rules:idle"]
    (info / "entry_points.txt").write_text("\n".join(["[gridclear.mechanisms]", *entries]))
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop("tiny_rules", None)


def test_a_name_is_looked_up_among_entry_points_and_never_imported(installed):
    for name in ("tiny_rules:idle", "tiny_rules.idle", "tiny_rules"):
        with pytest.raises(InputError, match="is not known"):
            street(mechanism=name)
    assert keys_of(street(mechanism="double-auction"))["mechanism"].function.__name__ == "double_auction"
    assert "tiny_rules" not in sys.modules
    with pytest.raises(InputError, match="broken cannot be loaded from tiny_rules:gone"):
        street(mechanism="broken")
    before = fingerprint(keys_of(case := street(mechanism="no-sun"))["mechanism"])
    assert pickle.loads(pickle.dumps(case)).mechanism == "no-sun"
    (installed / "tiny_rules.py").write_text("def idle(community):\n    return 0 - community.demand_mw\n")
    assert fingerprint(keys_of(street(mechanism="no-sun"))["mechanism"]) != before


@pytest.mark.slow
def test_a_registered_rule_runs_from_the_command_line(installed):
    ran = command("run", "rooftop15", "--mechanism", "no-sun", "--engine", "fast", "--out", installed / "out")
    assert ran.exit_code in (0, 1) and not gridclear.load_result(installed / "out").devices.renewable_mw.any()
    assert (
        "no distributed form" in command("run", "rooftop15", "--mechanism", "no-sun", "--solve", "distributed").stderr
    )


@pytest.mark.slow
def test_a_rule_that_exists_only_here_is_swept_over_its_terms_and_is_run_again_once_changed(tmp_path):
    def swept(factor):
        def rule(community):
            return factor * community.terms["share"] * community.renewable_mw - community.demand_mw

        options = {"command": "run", "workers": 1, "engine": "fast", "out": tmp_path / "sweep"}
        return gridclear.sweep(street(), mechanism=rule, set={"terms.share": [0.2, 1]}, **options).runs

    assert swept(1).verdict.tolist() == ["safe", "violations"] and swept(0.1).verdict.tolist() == ["safe", "safe"]


def test_a_unit_that_divides_is_converted_the_other_way():
    expected = {
        "Ask (EUR/kWh)": ("ask_eur_per_mwh", 2000),
        "Levy [$/kW]": ("levy_per_mw", 2000),
        "wear_eur_kwh": ("wear_eur_per_mwh", 2000),
        "Price (kWh)": ("price_per_mwh", 2000),
        "Preis pro kWh": ("preis_per_mwh", 2000),
        "CO2 (kg/MWh)": ("co2_kg_per_mwh", 2),
        "toll_per_kwh": ("toll_per_mwh", 2000),
        "Cap (kW)": ("cap_mw", 0.002),
        "contract_kwh": ("contract_mwh", 0.002),
    }
    case = street(mechanism=net, participants=participants().assign(**dict.fromkeys(expected, 2)))
    assert market_of(case).columns.iloc[0].to_dict() == pytest.approx(dict(expected.values()))


def test_a_series_by_time_is_one_price_for_all():
    decision = decide(lambda c: Clearing(net(c), prices_per_mwh=c.tariff.buy_per_mwh[::-1]))
    assert (series()[["buy"]].to_numpy() == decision.prices_per_mwh).all()


@pytest.mark.slow
def test_the_default_battery_rule_does_not_overload_a_line_by_refilling():
    """An idle battery leaves the home's 2 kW on a line of 8 kW, at the same bill."""
    home = {"name": "home", "bus": 2, "demand_kw": 2, "battery_kw": 10, "battery_kwh": 20}
    case = case_of("envelope-trading", [home], lines(ohm=0.01, rating_kw=8), series=hourly(any=[1] * 6))
    free = gridclear.compare(case, mechanism="double-auction", engine="fast").regimes["unconstrained"]
    assert free.verdict == "safe" and free.summary["max_loading_percent"] == pytest.approx(25, abs=0.1)


@pytest.mark.parametrize(
    ("start", "needed", "low", "expected"),
    [
        (0.5, [2, -3, 2, 2], -9, [2, -3, 1, 0]),  # It gives only what its own surplus restores.
        (0.5, [-3, -3, 1, 1], -9, [-2, 0, 1, 1]),  # It stores only what its owner will use.
        (0.1, [2, 2, 2, 2], -9, [-2, -2, -2, -2]),  # It lacks 8 MWh, and takes them evenly.
        (0.5, [3, 0, 0, 0], [3, -9, -9, -9], [3, -1, -1, -1]),  # The envelope makes it discharge.
    ],
)
def test_a_battery_deals_with_the_grid_as_gently_as_it_can(start, needed, low, expected):
    battery = Batteries(np.array([10.0]), np.array([20.0]), np.ones(1), start_share=start)
    needed_mw = np.array(needed, float)[:, None]
    low_mw = 0 * needed_mw + np.reshape(low, (-1, 1))
    assert battery.serve(needed_mw, low_mw, 0 * low_mw + 9, 1.0)[:, 0] == pytest.approx(expected, abs=3e-3)
