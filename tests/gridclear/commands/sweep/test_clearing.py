"""Sweeps that really clear, in this process and on Dask."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import LocalCluster

import gridclear
from cases.profiles.bundled import load_profiles
from gridclear.commands.sweep import dispatching
from gridclear.commands.sweep.local_cluster import ONE_THREAD, SETTINGS, local_cluster
from tests.gridclear.commands.sweep.support import dispatch_keys, short_days, street_keys

OUTSIDE = os.environ.get("GRIDCLEAR_OUTSIDE_DATA")
UNGUARDED_SCRIPT = """
import asyncio, sys
from distributed import Client
from gridclear.commands.sweep.local_cluster import local_cluster

async def as_in_a_notebook():
    with local_cluster(1) as local, Client(local.address) as client:
        print(client.submit(pow, 2, 5).result(), local.processes[0].pid, flush=True)
        sys.stdin.read()

asyncio.run(as_in_a_notebook())
"""


@pytest.fixture(scope="module")
def week():
    """The third day has more load than the street can carry."""
    series = short_days(6)
    series.loc["2026-06-03", "load"] = 30
    return series


def refusing(series):
    return gridclear.Case(**dispatch_keys(series)).replace({"feeder.own_violations": "refuse"})


@pytest.fixture(scope="module")
def serial(week):
    return gridclear.sweep(refusing(week), command="run", workers=1)


@pytest.mark.slow
def test_a_day_is_as_if_cleared_alone_and_an_infeasible_one_is_a_row(week, serial):
    runs = serial.runs
    assert list(runs.verdict) == ["safe", "safe", "infeasible", "safe", "safe", "safe"]
    assert "2026-06-03" in runs.cause[2] and np.isnan(runs.cost[2]) and serial.verdict == "unresolved"
    alone = gridclear.run(gridclear.Case(**dispatch_keys(week.loc["2026-06-05"]))).summary
    assert (runs.cost[4], runs.loss_mwh[4]) == pytest.approx((alone["cost"], alone["loss_mwh"]), rel=1e-9)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_serial_table(week, serial, tmp_path):
    week.to_csv(tmp_path / "series.csv")
    case = refusing(tmp_path / "series.csv")
    (tmp_path / "series.csv").unlink()
    with local_cluster(2) as cluster, dispatching._connected(cluster.address) as watcher:
        watcher.wait_for_workers(2)
        victim, busy = cluster.processes[0], []

        def kill_part_way(line):
            if line.startswith("1 of 6") and not busy:
                busy.extend(len(tasks) for tasks in watcher.processing().values())
                victim.kill()

        result = gridclear.sweep(case, command="run", scheduler=cluster.address, progress=kill_part_way)
        assert len(busy) == 2 and min(busy) > 0 and victim.poll() is not None
    pd.testing.assert_frame_equal(result.runs, serial.runs, rtol=1e-9)


@pytest.mark.slow
def test_a_script_needs_no_guard_listens_on_loopback_and_leaves_no_worker(tmp_path):
    (tmp_path / "study.py").write_text(UNGUARDED_SCRIPT)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with subprocess.Popen([sys.executable, tmp_path / "study.py"], **pipes) as script:
        answer, pid = map(int, script.stdout.readline().split())
        worker = psutil.Process(pid)
        sockets = [*psutil.Process(script.pid).net_connections(), *worker.net_connections()]
        script.kill()
    assert answer == 32 and {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    try:
        worker.wait(10)
    except psutil.TimeoutExpired:
        assert worker.status() == psutil.STATUS_ZOMBIE


@pytest.mark.slow
def test_a_run_that_ends_its_workers_is_a_failed_row(monkeypatch):
    class Fatal:
        def __reduce__(self):
            return os._exit, (1,)

    monkeypatch.setitem(SETTINGS, "distributed.scheduler.allowed-failures", 0)
    runs, records = [SimpleNamespace(pack=lambda: pickle.dumps(Fatal()))] * 3, []
    dispatching.perform_all(runs, 2, None, lambda _, record: records.append(record), lambda _: None)
    assert [record["rows"][0]["verdict"] for record in records] == ["failed"] * 3


def test_workers_that_cannot_start_end_the_sweep(three_days, monkeypatch):
    monkeypatch.setitem(ONE_THREAD, "PYTHONHASHSEED", "unusable")
    monkeypatch.setattr(dispatching, "POLL_SECONDS", 0.02)
    with pytest.raises(gridclear.GridclearError, match="the workers keep ending"):
        gridclear.sweep(three_days, workers=2)


def test_a_lost_scheduler_ends_the_sweep(three_days):
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, host="127.0.0.1", **quiet) as cluster:

        def close_it(line):
            if "waiting for a worker" in line:
                cluster.close()

        with pytest.raises(gridclear.GridclearError, match="scheduler was lost"):
            gridclear.sweep(three_days, scheduler=cluster.scheduler_address, progress=close_it)


def test_a_scheduler_that_does_not_answer_is_named(three_days, monkeypatch):
    monkeypatch.setattr(dispatching, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        with pytest.raises(gridclear.InputError, match="no Dask scheduler answers"):
            gridclear.sweep(three_days, scheduler=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")


@pytest.mark.slow
def test_hours_in_violation_and_the_cost_without_trading(three_days):
    result = gridclear.sweep(three_days, days="2026-06-01", renewable_scale=3)
    runs = result.runs.set_index("regime")
    # 30 kW of sun at 0.6 and 1.0 less 1 kW is sold, and the rest is bought, for six hours each.
    assert runs.cost.grid_only == pytest.approx(6e-3 * (200 * (2 * 1 + 4 * 2) - 50 * (17 + 29)), rel=1e-6)
    limited = dict.fromkeys(["static_limit", "site_limits", "envelopes"], 0)
    assert dict(runs.hours_in_violation) == {"grid_only": 6, "unconstrained": 6, **limited}
    assert runs.curtailed_mwh.envelopes > 0.01 and result.verdict == "safe"
    assert list(result.safe_scales.largest_safe_scale.fillna(0)) == [0, 0, 3, 3, 3]


@pytest.mark.skipif(not OUTSIDE, reason="GRIDCLEAR_OUTSIDE_DATA names no folder of real prices")
@pytest.mark.slow
def test_real_prices_with_negative_hours_and_clock_changes():
    prices = pd.read_csv(Path(OUTSIDE, "day_ahead_price_2016.csv"), index_col=0, parse_dates=True).iloc[:, 0]
    prices = prices.tz_convert("Europe/Berlin")
    sun = load_profiles().loc["2016-07-12"].pv_pv3.resample("h").mean().to_numpy()[prices.index.hour]
    series = pd.DataFrame({"buy": prices + 20, "sell": prices, "sun": sun, "load": 1.0})
    keys = street_keys(series, tariff={"buy_per_mwh": "buy", "sell_per_mwh": "sell", "loss_per_mwh": "sell"})
    days = ["2016-03-27", "2016-05-08", "2016-10-30", "2016-12-26"]
    runs = gridclear.sweep(gridclear.Case(**keys), days=days, workers=1).runs
    assert list(runs[runs.judged].hours) == [23, 24, 25, 24] and set(runs[runs.judged].verdict) == {"safe"}
    assert (series.buy.loc["2016-05-08"] < 0).any()
    for day, cost in runs[runs.regime == "grid_only"].set_index("day").cost.items():
        hours = series.loc[day]
        # Each hour's cheapest of no output, output equal to own demand, and full output.
        net_kw = 1 - np.array([0 * hours.sun, np.minimum(1, 10 * hours.sun), 10 * hours.sun])
        roof = (net_kw * np.where(net_kw > 0, hours.buy, hours.sell)).min(axis=0)
        assert cost == pytest.approx((roof.sum() + 2 * hours.buy.sum()) / 1000, abs=1e-5)
