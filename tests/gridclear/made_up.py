"""An outcome of no real mechanism, with every table that the report knows and one that it does not."""

from dataclasses import replace

import pandas as pd

from cases.feeders import load_feeder
from cases.schedules import read_schedule
from gridclear.judging.judge import Judge, silent
from markets.outcome import Outcome
from netsim.envelopes import Envelopes
from tests.gridclear.support import NAMES, street_schedule


def judge_and_outcome(net):
    """The schedule is safe. The envelopes allow overvoltage, although the model claims otherwise."""
    feeder = replace(load_feeder(net), name=NAMES[1], notes=("feeder note",))
    schedule, _ = read_schedule(street_schedule(0.002), feeder)
    times, nothing = schedule.p_mw.index, 0 * schedule.p_mw
    parts = {"export_voltage_per_mwh": nothing + 30, "export_loss_per_mwh": nothing - 5}
    envelopes = Envelopes(nothing + 0.0049, nothing + 0.0129999, {"export_price_per_mwh": nothing + 25, **parts})
    tables = {
        "trades": pd.DataFrame(
            {"time": times, "seller": NAMES[:3], "buyer": NAMES[1:], "p_mw": 0.002, "price_per_mwh": [80.0, 90, 100]}
        ),
        "settlement": pd.DataFrame({"cost_before": 2.0, "cost_after": 1.0}, pd.Index(NAMES, name="participant")),
        "convergence": pd.DataFrame(
            {"iteration": [1, 2], "topic": "trades", "primal_residual": 0.1, "dual_residual": 0.2, "messages": [3, 5]}
        ),
        "reserves": pd.DataFrame({"time": times, "reserve_mw": 0.5}),
    }
    figures = {"participants_cost": 4.0, "cost": 4.0, "reserve_mwh": 0.75, "gap": float("inf"), "v_max_pu": 0.0}
    outcome = Outcome("made_up", schedule, figures, envelopes, tables, {"v_max_pu": 1.05}, ("market note",))
    return Judge("run", NAMES[1], feeder, "fast", silent, ("reader note",), {"model": "socp"}), outcome
