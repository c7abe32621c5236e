"""Small made-up cases. Each expected.json holds the answers of a model of the paper that shares no code with ours."""

import json
from pathlib import Path

import numpy as np
import pytest

from cases.case import load_case, market_of
from markets.market import Method
from netsim.errors import InfeasibleError

HERE = Path(__file__).parent
# The answers have four decimals, and come from solvers with tolerances of their own.
MONEY, POWER = {"abs": 5e-3}, {"abs": 2e-4}


def expected(name):
    return json.loads((HERE / name / "expected.json").read_text())


def cleared(name, changes=None, solve="central"):
    return market_of(load_case(HERE / name).replace(changes or {})).clear(Method(solve))


def assert_savings(outcome, answers):
    saving = outcome.tables["settlement_methods"].pivot(index="participant", columns="method", values="saving")
    for method, values in answers["savings"].items():
        assert saving[method][answers["participants"]].tolist() == pytest.approx(values, **MONEY), method


@pytest.mark.slow
def test_virtual_power_plants():
    outcome, answers = cleared("vpp3"), expected("vpp3")
    assert outcome.tables["settlement"].cost_before.tolist() == pytest.approx(answers["cost_alone"], **MONEY)
    for key in ("cost", "saving"):
        assert outcome.figures[key] == pytest.approx(answers[key], **MONEY)
    for key in ("sold_mwh", "bought_mwh", "contribution_factor"):
        assert outcome.tables["contributions"][key].tolist() == pytest.approx(answers[key], **POWER)
    assert_savings(outcome, answers)


def test_microgrids():
    outcome, answers = cleared("microgrids2"), expected("microgrids2")
    bills = outcome.tables["settlement"]
    for column, key in (("cost_before", "cost_alone"), ("operating_cost",) * 2, ("cost_after",) * 2):
        assert bills[column].tolist() == pytest.approx(answers[key], **MONEY), key
    assert outcome.tables["soft_open_points"].link_mw.tolist() == pytest.approx(answers["link_mw"], **POWER)
    for key in ("reserve_up_mwh", "reserve_down_mwh"):
        assert outcome.figures[key] == pytest.approx(answers[key], **POWER)


def test_flexibility():
    outcome, answers = cleared("flexibility3"), expected("flexibility3")
    tables, bills = outcome.tables, outcome.tables["settlement"][:3]
    assert tables["leases"].rent.tolist() == pytest.approx(answers["rent"], **MONEY)
    lease_mw = tables["devices"].lease_mw.to_numpy().reshape(-1, 4).T[:3]
    assert lease_mw == pytest.approx(np.array(answers["lease_mw"]), **POWER)
    assert bills.cost_before.tolist() == pytest.approx(answers["cost_alone"], **MONEY)
    assert (bills.cost_after - bills.trade_payment).tolist() == pytest.approx(answers["cost_together"], **MONEY)
    assert tables["bargaining"].bargaining_factor.tolist() == pytest.approx(answers["bargaining_factor"], **POWER)
    assert_savings(outcome, answers)
    assert tables["calls"].p_mw.to_numpy().reshape(-1, 3) == pytest.approx(np.array(answers["calls_mw"]), **POWER)
    for key in ("storage_profit", "flexibility_cost"):
        assert outcome.figures[key] == pytest.approx(answers[key], **MONEY)
    assert outcome.figures["flexibility_shortfall_mwh"] == pytest.approx(answers["flexibility_shortfall_mwh"], **POWER)


def test_a_limit_on_exchange_lets_leases_and_trades_save_renewable_output():
    answers = expected("flexibility3")["with_28"]
    tables = cleared("flexibility3", {"exchange.export_limit_mw": answers["export_limit_mw"]}).tables
    sunny = tables["devices"].query("participant == 'sunny'")
    curtailed_mwh = tables["scenario_bills"].query("participant == 'sunny'").curtailed_mwh
    used = 100 * (1 - curtailed_mwh / (sunny.renewable_mw + sunny.curtailed_mw).sum())
    assert used.tolist() == pytest.approx(answers["sunny_renewable_used_percent"], abs=0.01)


@pytest.mark.slow
def test_a_negotiation_and_a_tariff_search_keep_the_limits_on_exchange():
    limits = {"exchange.export_limit_mw": 0.1, "exchange.import_limit_mw": 0.4, "partners": [["sunny", "windy"]]}
    central, negotiated = (cleared("flexibility3", limits, solve) for solve in ("central", "distributed"))
    assert negotiated.figures["cost"] == pytest.approx(central.figures["cost"], rel=1e-3)
    search = {"tariff.buy_per_mwh": None, "tariff.mean_cap_per_mwh": 110, "tariff.generations": 5}
    searched = cleared("flexibility3", limits | search)
    found = searched.tables["tariff_search"].operator_profit.iloc[-1]
    assert searched.figures["operator_profit"] == pytest.approx(found, rel=1e-3)
    for outcome in (central, negotiated, searched):
        sold_mw = outcome.tables["devices"].query("participant != 'storage'").to_operator_mw
        assert (sold_mw.min(), sold_mw.max()) == pytest.approx((-0.4, 0.1), abs=1e-4)


def test_a_limit_on_exchange_that_cannot_be_kept_is_named():
    with pytest.raises(InfeasibleError, match=r"T1\d:00: town must buy .* of 0.05 MW. Raise exchange.import_limit_mw"):
        cleared("flexibility3", {"exchange.import_limit_mw": 0.05})
