"""A rule's envelopes leave each site of a market the import that it cannot do without."""

import pandapower as pp
import pytest

from cases.case import market_of
from netsim.allocation import RULES, allocate
from netsim.errors import InfeasibleError
from netsim.solvers import Solver
from tests.markets.dispatch_cases import NORMAL_LOAD
from tests.markets.small_cases import TABLES, case_of, clear, hourly, lines

HOME = {"name": "home", "bus": 2, "demand_kw": 3}
STORE = {"name": "store", "bus": 1, "battery_kw": 40, "battery_kwh": 80}
NOTE = "firm demand is served first"


def case_with(mechanism, sites, rule="proportional", **keys):
    net = lines(2 if mechanism == "microgrid-bargaining" else 1, rating_kw=10)
    return case_of(mechanism, sites, net, **{"envelopes": {"rule": rule}} | keys)


def import_kw(envelopes, name):
    return 1000 * envelopes.import_limit_mw[name].to_numpy()[:, 0]


@pytest.mark.parametrize("mechanism", TABLES)
def test_a_home_is_not_starved_by_an_idle_neighbour(mechanism):
    idle = {"name": "store", "bus": 1, "elastic_max_kw": 40, "disutility_quadratic": 1}
    outcome = clear(case_with(mechanism, [HOME, idle if mechanism == "energy-sharing" else STORE]))
    assert outcome.schedule.p_mw["home"].sum().sum() == pytest.approx(-0.003)
    assert import_kw(outcome.envelopes, "home") == pytest.approx(3, rel=1e-5)
    assert any("would leave home too little import in 1 of 1" in note and NOTE in note for note in outcome.notes)


@pytest.mark.parametrize("rule", [*RULES[:2], *(pytest.param(rule, marks=pytest.mark.slow) for rule in RULES[2:])])
def test_only_the_intervals_that_fall_short_change_and_they_stay_safe(rule):
    sites = [HOME | {"demand_kw": 7, "demand_profile": "use"}, STORE]
    case = case_with("envelope-trading", sites, rule, series=hourly(use=[1, 0]))
    market, envelopes = market_of(case), clear(case).envelopes
    by_rule = allocate(market.network, market.connections, rule, Solver()).envelopes
    assert import_kw(by_rule, "home")[0] < 7 <= import_kw(envelopes, "home")[0]
    assert envelopes.import_limit_mw.iloc[1].tolist() == by_rule.import_limit_mw.iloc[1].tolist()
    net = lines(rating_kw=10)
    pp.create_loads(net, [2, 1], envelopes.import_limit_mw.iloc[0].to_numpy())
    pp.runpp(net, numba=False)
    assert 99.9 < net.res_line.loading_percent.max() <= 100.001


def test_a_site_that_its_own_plant_serves_keeps_the_rules_limit():
    outcome = clear(case_with("envelope-trading", [HOME | {"pv_kw": 2.5}, STORE]))
    assert import_kw(outcome.envelopes, "home") == pytest.approx(10 * 3 / 43, rel=0.02)
    assert not any(NOTE in note for note in outcome.notes)


CHARGE = {
    "plant": "home",
    "arrival": "2026-06-01T10:00",
    "departure": "2026-06-01T12:00",
    "energy_kwh": 4,
    "charger_kw": 4,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mechanism", "home", "keys", "kwh"),
    [
        ("vpp-bargaining", {}, {"ev_sessions": [CHARGE]}, 10),
        ("flexibility-trading", {"shiftable_share": 0.5}, {}, 6),
        ("dispatch", {"elastic_max_kw": 4, "elastic_energy_kwh": 4}, {}, 10),
        ("dispatch", {}, {"uncertainty": {"errors": NORMAL_LOAD, "grid_reserve_mw": 1}}, 6),
    ],
)
def test_demand_that_can_wait_or_may_err_is_served_too(mechanism, home, keys, kwh):
    outcome = clear(case_with(mechanism, [HOME | home, STORE], series=hourly(any=[1, 1]), **keys))
    assert outcome.schedule.p_mw["home"].sum().sum() == pytest.approx(-kwh / 1000, rel=1e-5)


def test_more_firm_demand_than_the_feeder_carries_is_an_error():
    with pytest.raises(InfeasibleError, match=r"home cannot keep within its import limit of .* and needs 0\.011 MW"):
        clear(case_with("vpp-bargaining", [HOME | {"demand_kw": 11}, STORE]))
