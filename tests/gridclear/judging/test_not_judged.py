"""What a verdict leaves out is in `not_judged` and at the end of the headline, whichever command gave it."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.basic_controller import Controller

import gridclear

LEFT_OUT = "what 1 controller would do"
SCHEDULE = pd.DataFrame({"time": ["2026-01-01 12:00", "2026-01-01 13:00"], "bus": 1, "p_kw": 5.0})


def street(with_controller=True):
    net = pp.create_empty_network()
    head, end = pp.create_buses(net, 2, vn_kv=0.4)
    pp.create_ext_grid(net, head)
    pp.create_line_from_parameters(net, head, end, 0.2, 0.3, 0.08, 0, 0.2)
    if with_controller:
        Controller(net)
    return net


def case():
    return gridclear.Case(
        mechanism="envelope-trading",
        feeder=street(),
        series=pd.DataFrame({"time": SCHEDULE.time, "sun": [1.0, 0.5]}),
        participants=pd.DataFrame({"name": ["roof"], "bus": 1, "renewable_kw": 20, "renewable_profile": "sun"}),
        tariff={"buy_per_mwh": 300, "sell_per_mwh": 80},
    )


COMMANDS = {
    "check": lambda: gridclear.check(street(), engine="fast"),
    "repair": lambda: gridclear.repair(street(), SCHEDULE, engine="fast"),
    "compare": lambda: gridclear.compare(case(), engine="fast"),
    "mechanisms": lambda: gridclear.compare(case(), mechanisms="envelope-trading,double-auction", engine="fast"),
    "envelopes": lambda: gridclear.envelopes(case(), engine="fast"),
    "region": lambda: gridclear.region(case(), engine="fast"),
    "sweep": lambda: gridclear.sweep(case(), workers=1),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_headline_ends_with_what_was_not_judged(command):
    summary = COMMANDS[command]().summary
    assert summary["not_judged"] == [LEFT_OUT]
    assert summary["headline"].endswith(f". Not judged: {LEFT_OUT}.")
    assert summary["headline"].count("Not judged") == 1


def test_a_feeder_that_is_judged_whole_has_an_empty_list():
    summary = gridclear.check(street(with_controller=False), engine="fast").summary
    assert summary["not_judged"] == [] and "Not judged" not in summary["headline"]
