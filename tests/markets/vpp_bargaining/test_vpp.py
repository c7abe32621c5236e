"""Virtual power plants against hand arithmetic, pandapower, and the devices' rules."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridclear
from benchmarks.vpp import copies
from cases.case import Case, market_of
from gridclear.report.blocks import Bullets
from gridclear.report.sections.settlements import side_by_side
from gridclear.report.view import View
from markets.market import Method
from netsim.errors import ConvergenceError, InfeasibleError
from tests.feeders import random_feeder
from tests.markets.vpp_cases import check_every_rule, cleared, pair, random_keys

BOTH_WAYS = pytest.mark.parametrize("solve", ["central", "distributed"])
FEE = {"fee_per_mwh_per_distance": 5, "distances": [{"plant": "farm", "partner": "shop", "distance": 2}]}
THREE_HOURS = {"time": pd.date_range("2026-06-01T08:00", periods=3, freq="h")}


def savings(outcome):
    return outcome.tables["settlement_methods"].groupby("method").saving.agg(list).to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "step_hours", "agrees"), [(12, 0.5, True), (1, 1.0, True), (0, 0.5, False)])
def test_both_solves_keep_every_rule_and_agree_or_say_how_far_apart_they_may_be(seed, step_hours, agrees):
    """Seed 1 has a small net cost, so its last agreement is tightened. Seed 0 ends on worse binaries, as some do."""
    keys = random_keys(seed, step_hours) | {"settlement": {"shapley_samples": 0}}
    central, agreed = cleared(keys), cleared(keys, "distributed")
    if agrees:
        assert agreed.figures["cost"] == pytest.approx(central.figures["cost"], rel=1e-3)
    else:
        most = float(re.search(r"lower the cost by about (\S+) at most", " ".join(agreed.notes))[1])
        assert central.figures["cost"] <= agreed.figures["cost"] <= central.figures["cost"] + most
    assert central.figures["saving"] > 0 and agreed.figures["iterations"] > 0
    for outcome in (central, agreed):
        check_every_rule(keys, outcome)
        methods = outcome.tables["settlement_methods"]
        assert methods.groupby("method").payment.sum().abs().max() < 1e-9
        assert methods[methods.method.str.endswith("nash")].saving.min() >= 0
        assert outcome.tables["turbines"].running.any()


@pytest.mark.slow
def test_thirty_plants_with_fees_come_to_an_agreement():
    figures = market_of(copies(30)).clear(Method("distributed")).figures
    assert figures["saving"] > 0 and figures["iterations"] < 600


@pytest.mark.slow
def test_scip_agrees_with_highs():
    keys = random_keys(2, 1.0, 4) | {"settlement": {"shapley_samples": 0}}
    assert cleared(keys, solver="scip").figures["cost"] == pytest.approx(cleared(keys).figures["cost"], rel=2e-4)


@BOTH_WAYS
def test_five_settlements_by_hand(solve):
    """0.2 MWh is traded. It saves 60 less a fee of 10 per MWh, and the farm's spare output is worth 40."""
    outcome = cleared(pair(**FEE), solve)
    seller = (np.e - 1) / (np.e - 1 / np.e)
    expected = {"general-nash": [10 * seller, 10 - 10 * seller], "shadow-price": [0, 10]}
    expected |= dict.fromkeys(["symmetric-nash", "mid-market", "shapley"], (5, 5))
    assert savings(outcome) == {name: pytest.approx(list(each), abs=5e-3) for name, each in expected.items()}
    assert outcome.tables["settlement"].network_fee.tolist() == pytest.approx([1, 1], abs=1e-3)
    assert outcome.tables["trades"].price_per_mwh.item() == pytest.approx(45 + 50 * seller, abs=0.01)


@BOTH_WAYS
def test_a_plant_that_does_not_trade_is_left_as_it_was(solve):
    keys = pair(**FEE)
    keys["plants"].append({"name": "far", "bus": 20, "demand_mw": 0.1})
    keys["distances"] = [*FEE["distances"], {"plant": "far", "partner": "shop", "distance": 50}]
    outcome = cleared(keys, solve)
    assert [each[2] for each in savings(outcome).values()] == pytest.approx([0] * 5, abs=1e-3)
    assert not outcome.tables["coalitions"].would_leave.any() and not outcome.notes[1:]


@BOTH_WAYS
@pytest.mark.parametrize(
    "changes",
    [
        {"tariff": {"buy_per_mwh": 70, "sell_per_mwh": 70}},
        {"plants": [{"name": "one", "bus": 3, "demand_mw": 0.1}]},
        {"plants": {"name": ["a", "b"], "bus": [3, 4], "demand_mw": [0.1, 0.2]}},
    ],
    ids=["no spread", "one plant", "only buyers"],
)
def test_nothing_to_gain(changes, solve):
    outcome = cleared(pair(**changes), solve)
    assert outcome.tables["trades"].empty and not np.any(list(savings(outcome).values()))


def test_price_limits_bind_on_a_small_trader_unless_lifted():
    keys = pair(settlement={"method": "symmetric-nash"})
    keys["plants"].append({"name": "kiosk", "bus": 4, "demand_mw": 0.01})
    held = cleared(keys)
    assert held.tables["settlement"].saving.tolist() == pytest.approx([6, 6, 0.6], abs=1e-4)
    assert held.figures["price_limits_bind"] and any("symmetric-nash" in note for note in held.notes)
    free = cleared(keys | {"settlement": {"method": "symmetric-nash", "price_limits": False}})
    assert free.tables["settlement"].saving.tolist() == pytest.approx([4.2] * 3, abs=1e-4)
    assert free.tables["settlement"].lump_sum.iloc[2] == pytest.approx(-3.6, abs=1e-4)
    assert "farm + shop" in free.tables["coalitions"].query("method == 'symmetric-nash' & would_leave").coalition.values


def test_many_plants_get_a_sampled_shapley_value():
    plants = {"name": list("abcdef"), "bus": [3] * 6, "demand_mw": [0.1] * 3 + [0] * 3}
    outcome = cleared(pair(plants=plants | {"renewable_mw": [0] * 3 + [0.1] * 3}, settlement={"method": "shapley"}))
    shapley = outcome.tables["settlement_methods"].query("method == 'shapley'")
    assert shapley.saving.sum() == pytest.approx(18) and shapley.standard_error.max() > 0
    assert outcome.tables["settlement"].saving.tolist() == pytest.approx(shapley.saving.tolist())
    assert "coalitions" not in outcome.tables


def test_a_vehicle_does_not_pause_for_a_dear_hour():
    session = {"plant": "shop", "arrival": "2026-06-01T08:00", "departure": "2026-06-01T11:00"}
    keys = pair(series=THREE_HOURS | {"buy": [50, 200, 60]}, tariff={"buy_per_mwh": "buy", "sell_per_mwh": 0})
    keys |= {"plants": keys["plants"][1:], "ev_sessions": [session | {"energy_kwh": 15, "charger_kw": 10}]}
    assert cleared(keys).tables["devices"].ev_mw.tolist() == [0.01, 0.005, 0]


def test_thevenin_distances_match_the_impedance_matrix():
    net = random_feeder(3)
    net.line.c_nf_per_km, net.trafo.tap_pos, net.shunt.in_service = 0.0, 0, False
    buses = net.bus.index[[2, 5, 8, 12]]
    market = market_of(Case(**pair(feeder=net, plants={"name": list("abcd"), "bus": list(buses)})))
    pp.runpp(net, numba=False)
    admittance, rows = net._ppc["internal"]["Ybus"].toarray(), net._pd2ppc_lookups["bus"][buses]
    impedance = np.linalg.inv(admittance[1:, 1:])[np.ix_(rows - 1, rows - 1)] * 20**2 / net.sn_mva
    own = impedance.diagonal()
    assert market.fees.distance(market.network) == pytest.approx(
        abs(own[:, None] + own - impedance - impedance.T), rel=1e-6, abs=1e-9
    )


@pytest.mark.slow
def test_envelopes_mend_what_ignoring_the_network_breaks(tmp_path):
    keys = pair()
    keys["plants"][0] |= {"bus": 18, "renewable_mw": 2.0}
    gridclear.compare(Case(**keys), out=tmp_path / "out")
    result = gridclear.load_result(tmp_path / "out")
    verdicts = {name: regime.verdict for name, regime in result.regimes.items()}
    assert verdicts == {"grid_only": "violations", "unconstrained": "violations", "envelopes": "safe"}
    assert result.regimes["envelopes"].summary["curtailed_mwh"] > 0.5
    (lines,) = (each.lines for each in side_by_side(View(result))[0].options["envelopes"] if isinstance(each, Bullets))
    assert lines[0] == "general-nash: worse off than alone: nobody. Would gain by leaving: no coalition."


def test_a_plant_that_cannot_keep_its_envelope_is_named():
    with pytest.raises(InfeasibleError, match=r"shop cannot keep within its import limit of 0\.(1|09)"):
        cleared(pair(envelopes={"import_cap_mw": 0.1}))


def test_a_negotiation_cut_short_issues_nothing():
    with pytest.raises(ConvergenceError, match=r"the trades of (farm|shop)"):
        cleared(pair(negotiation={"max_rounds": 2}), "distributed")


def test_the_example_in_the_manual_runs():
    page = (Path(__file__).parents[3] / "docs/methods/mechanisms/vpp-bargaining.md").read_text("utf-8")
    assert cleared(tomllib.loads(page.split("```toml")[1].split("```")[0])).figures["saving"] > 0
