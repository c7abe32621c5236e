"""Schedules for tests, and pandapower's own power flow as the independent answer."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from netsim.feeder import Feeder
from netsim.schedule import Schedule, site_index
from validation.replay import replay

ENGINES = ("pypsa", "fast")


def hours(count, **options):
    return pd.date_range("2026-06-01", periods=count, **{"freq": "h", **options})


def site_table(values, count=1, **options):
    """`values` maps (participant, bus) to a value for each interval."""
    columns = site_index([name for name, _ in values], [bus for _, bus in values])
    data = np.array(list(values.values()), float).T if values else np.zeros((count, 0))
    return pd.DataFrame(data, hours(len(data), **options), columns)


def schedule_of(values=None, count=1, **options):
    return Schedule.at_unity_power_factor(site_table(values or {}, count, **options))


def judged(net, values=None, engine="pypsa", **band):
    return replay(Feeder.from_net(net, **band), schedule_of(values), engine)


def run_pandapower(net, schedule=None, interval=0):
    net = copy.deepcopy(net)
    if schedule is not None and len(schedule.buses):
        pp.create_sgens(net, schedule.buses, schedule.p_mw.iloc[interval].values, schedule.q_mvar.iloc[interval].values)
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=100, calculate_voltage_angles=True)
    return net


def assert_agrees(verdict, solved, interval=0):
    """To 1e-6 pu, and to 0.01 % on losses, loadings and the slack's power."""
    np.testing.assert_allclose(
        verdict.voltages.iloc[interval], solved.res_bus.vm_pu.loc[solved.bus.index], atol=1e-6, rtol=0
    )
    loss = sum(solved[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
    loss += solved.res_switch.reindex(columns=["p_from_mw", "p_to_mw"])[solved.switch.et == "b"].sum().sum()
    assert verdict.loss_mw.iloc[interval].sum() == pytest.approx(loss, rel=1e-4)
    slack = solved.res_ext_grid.p_mw.sum() + solved.res_gen.p_mw[solved.gen.slack].sum()
    assert verdict.slack_p_mw.iloc[interval] == pytest.approx(slack, rel=1e-4, abs=1e-8)
    loading = verdict.loading_percent.iloc[interval]
    by_element = loading.groupby(lambda name: " ".join(name.split()[:2])).max()
    for table in ("line", "trafo", "trafo3w"):
        expected = solved[f"res_{table}"].loading_percent.fillna(0)
        found = by_element.reindex([f"{table} {element}" for element in expected.index]).fillna(0)
        rated = solved.line.max_i_ka.loc[expected.index].to_numpy() < 9999 if table == "line" else slice(None)
        np.testing.assert_allclose(found.to_numpy()[rated], expected.to_numpy()[rated], rtol=1e-4, atol=1e-5)
