"""Small alliances, and a check of their results that uses the input and the result tables alone."""

import numpy as np
import pandas as pd
import pytest

from cases.case import Case, market_of
from markets.market import Method
from netsim.solvers import Solver
from tests.feeders import random_feeder

START, HOUR = pd.Timestamp("2026-06-01T08:00"), pd.Timedelta(hours=1)
TINY = 1e-6


def cleared(keys, solve="central", solver="highs"):
    return market_of(Case(**keys)).clear(Method(solve, Solver(solver)))


def pair(**changes):
    """One hour, in which a farm has 0.3 MW to spare and a shop lacks 0.2 MW."""
    plants = [{"name": "farm", "bus": 3, "renewable_mw": 0.3}, {"name": "shop", "bus": 5, "demand_mw": 0.2}]
    keys = {"mechanism": "vpp-bargaining", "feeder": {"source": "feeder33", "load_scale": 0.2}, "plants": plants}
    return keys | {"tariff": {"buy_per_mwh": 100, "sell_per_mwh": 40}} | changes


def random_keys(seed, step_hours=0.5, intervals=8):
    """Three plants with every device, and a negative price, at which a battery would like to burn energy."""
    random, net = np.random.default_rng(seed), random_feeder(seed, 6)
    series = pd.DataFrame(random.uniform(0.2, 1, (intervals, 3)), columns=["use", "sun", "wind"])
    series["buy"] = random.uniform(60, 160, intervals)
    series["sell"] = np.where(np.arange(intervals) == 2, -60, 30)
    series.index = pd.date_range(START, periods=intervals, freq=step_hours * HOUR)
    plants = {
        "name": ["a", "b", "c"],
        "bus": random.choice(net.bus.index[2:], 3),
        "demand_mw": [0.4, 0.2, 0.1],
        "demand_profile": "use",
        "shiftable_share": 0.2,
        "shift_ramp_mw_per_hour": 0.04,
        "renewable_mw": [0.05, 0.3, 0.4],
        "renewable_profile": ["sun", "sun", "wind"],
        "curtailment_per_mwh": [200, 200, 20],
        "battery_mw": [0, 0.05, 0.08],
        "battery_mwh": [0, 0.05, 0.1],
        "battery_efficiency": 0.9,
        "battery_cost_per_mwh": 2,
        "battery_switches": [0, 1, 2],
        "trade_limit_mw": [0.15, 1, 1],
    }
    turbines = {"plant": ["c", "a"], "name": ["big", "small"], "p_min_mw": [0.03, 0.01], "p_max_mw": [0.1, 0.05]}
    turbines |= {"cost_quadratic": 150, "cost_per_mwh": 70, "running_cost_per_hour": 0.4, "ramp_mw_per_hour": 0.08}
    arrival = START + pd.to_timedelta(random.integers(0, 60, 3), "min")
    sessions = {"plant": ["b", "a", "b"], "vehicle": ["x", "y", "z"], "arrival": arrival}
    sessions |= {"departure": arrival + 2.7 * HOUR, "energy_mwh": random.uniform(0.01, 0.05, 3), "charger_mw": 0.03}
    return {
        "mechanism": "vpp-bargaining",
        "feeder": net,
        "series": series,
        "plants": pd.DataFrame(plants),
        "turbines": pd.DataFrame(turbines | {"start_cost": 0.3, "stop_cost": 0.1}),
        "ev_sessions": pd.DataFrame(sessions),
        "fee_per_mwh_per_distance": 3,
        "tariff": {"buy_per_mwh": "buy", "sell_per_mwh": "sell"},
    }


def check_every_rule(keys, outcome):
    series, tables = keys["series"], outcome.tables
    hours, bills = (series.index[1] - series.index[0]) / HOUR, tables["settlement"].set_index("participant")
    for plant in keys["plants"].itertuples():
        own = tables["devices"].query("participant == @plant.name").set_index("time")
        bill, p_mw = bills.loc[plant.name], outcome.schedule.p_mw[plant.name].iloc[:, 0]
        demand = plant.demand_mw * series[plant.demand_profile]
        assert (own.shift_mw.abs() <= plant.shiftable_share * demand + TINY).all() and abs(own.shift_mw.sum()) < TINY
        assert own.shift_mw.diff().abs().max() <= plant.shift_ramp_mw_per_hour * hours + TINY
        curtailed = plant.renewable_mw * series[plant.renewable_profile] - own.renewable_mw
        assert min(curtailed.min(), own.renewable_mw.min()) > -TINY
        assert bill.curtailment_cost == pytest.approx(plant.curtailment_per_mwh * hours * curtailed.sum(), abs=1e-4)
        check_battery(plant, own, bill, hours)
        made = check_turbines(keys["turbines"].query("plant == @plant.name"), tables["turbines"], bill, hours)
        charging = check_vehicles(keys["ev_sessions"].query("plant == @plant.name"), tables["charging"], series.index)
        balance = own.renewable_mw + own.discharge_mw - own.charge_mw + made - demand - own.shift_mw
        assert np.allclose(p_mw, balance - charging, atol=3e-5)
        trades = tables["trades"]
        sold, bought = (
            trades[trades[side] == plant.name].groupby("time").p_mw.sum().reindex(p_mw.index).fillna(0)
            for side in ("seller", "buyer")
        )
        assert (sold <= p_mw.clip(0, plant.trade_limit_mw) + 1e-12).all()
        assert (bought <= (-p_mw).clip(0, plant.trade_limit_mw) + 1e-12).all()
        to_grid = p_mw - sold + bought
        assert bill.grid_cost == pytest.approx(-hours * to_grid @ np.where(to_grid > 0, series.sell, series.buy))
    assert bills.cost_after.sum() == pytest.approx(outcome.figures["cost"])


def check_battery(plant, own, bill, hours):
    assert np.minimum(own.charge_mw, own.discharge_mw).abs().max() < TINY
    assert max(own.charge_mw.max(), own.discharge_mw.max()) <= plant.battery_mw + TINY
    gained = hours * (plant.battery_efficiency * own.charge_mw - own.discharge_mw / plant.battery_efficiency).cumsum()
    assert gained.abs().max() <= plant.battery_mwh / 2 + TINY and abs(gained.iloc[-1]) < TINY
    net = own.charge_mw - own.discharge_mw
    assert np.count_nonzero(np.diff(np.sign(net[net.abs() > TINY]))) <= plant.battery_switches
    assert bill.battery_cost == pytest.approx(plant.battery_cost_per_mwh * hours * net.abs().sum(), abs=1e-5)


def check_turbines(units, table, bill, hours):
    total, cost = 0.0, 0.0
    for unit in units.itertuples():
        rows = table.query("turbine == @unit.name")
        on, p_mw = rows.running.to_numpy(), rows.p_mw.to_numpy()
        assert (p_mw >= on * unit.p_min_mw - TINY).all() and (p_mw <= on * (unit.p_max_mw + TINY)).all()
        assert abs(np.diff(p_mw, prepend=0)).max() <= unit.ramp_mw_per_hour * hours + TINY
        change = np.diff(on * 1, prepend=0)
        cost += unit.start_cost * (change > 0).sum() + unit.stop_cost * (change < 0).sum()
        cost += (
            hours * (unit.cost_quadratic * p_mw**2 + unit.cost_per_mwh * p_mw + unit.running_cost_per_hour * on).sum()
        )
        total += p_mw
    assert bill.turbine_cost == pytest.approx(cost, abs=1e-4)
    return total


def check_vehicles(sessions, table, times):
    """Second by second, each charges at full power from its start until it has its energy."""
    seconds = np.arange(len(times) * (times[1] - times[0]).seconds)
    total = np.zeros(len(seconds))
    for session in sessions.itertuples():
        start = table.set_index("vehicle").start[session.vehicle]
        end = start + session.energy_mwh / session.charger_mw * HOUR
        assert session.arrival <= start and end <= session.departure + pd.Timedelta(seconds=1)
        total += session.charger_mw * ((seconds >= (start - START).seconds) & (seconds < (end - START).seconds))
    return total.reshape(len(times), -1).mean(axis=1)
