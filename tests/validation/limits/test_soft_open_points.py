import numpy as np
import pandas as pd
import pytest

from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.schedule import Schedule, site_index
from netsim.soft_open_points import TABLE, SoftOpenPoint, soft_open_points_of, store_soft_open_points
from tests.markets.microgrid_cases import line
from tests.validation.support import schedule_of
from validation.replay import replay


@pytest.fixture(scope="module")
def feeder():
    net = line()
    net.load["scaling"] = 0.1
    store_soft_open_points(net, [SoftOpenPoint("link", 1, 2, 0.5, 0.3, 0.02)])
    return Feeder.from_net(net)


def judged(feeder, p_mw, q_mvar):
    times, sites = pd.date_range("2030-01-01", periods=1, freq="h"), site_index(["link"] * 2, [1, 2])
    schedule = Schedule(pd.DataFrame([p_mw], times, sites), pd.DataFrame([q_mvar], times, sites))
    return replay(feeder, schedule, "fast")


def drawn_for(p_mw, q_mvar):
    return -(p_mw + 0.02 * np.hypot(p_mw, q_mvar)) / 0.98


def test_true_losses_pass(feeder):
    verdict = judged(feeder, [drawn_for(0.3, 0.25), 0.3], [0.0, 0.25])
    assert verdict.status == "safe"
    assert verdict.figures["converter_loss_mwh"] == pytest.approx(-drawn_for(0.3, 0.25) - 0.3)


@pytest.mark.parametrize(
    ("p_mw", "q_mvar", "kind", "value"),
    [
        ([drawn_for(0.3, 0) - 0.001, 0.3], [0.0, 0.0], "power imbalance", 0.00098),
        ([-0.3, 0.3], [0.0, 0.0], "power imbalance", -0.012),
        ([drawn_for(0.45, 0.25), 0.45], [0.0, 0.25], "converter overload", 200 * np.hypot(0.45, 0.25)),
        ([drawn_for(0, -0.31), 0.0], [0.0, -0.31], "reactive overload", 0.31),
    ],
)
def test_burning_making_and_overloading_are_violations(feeder, p_mw, q_mvar, kind, value):
    verdict = judged(feeder, p_mw, q_mvar)
    assert (verdict.status, list(verdict.violations.kind)) == ("violations", [kind])
    assert verdict.violations.value[0] == pytest.approx(value) and verdict.figures["intervals_in_violation"] == 1


def test_a_rating_that_stands_for_no_limit_excuses_no_imbalance():
    net = line()
    net.load["scaling"] = 0.1
    store_soft_open_points(net, [SoftOpenPoint("link", 1, 2, 99999, 0.3, 0.02)])
    verdict = judged(Feeder.from_net(net), [0.0, 0.05], [0.0, 0.35])
    assert (verdict.status, set(verdict.violations.kind)) == ("violations", {"power imbalance", "reactive overload"})


@pytest.mark.parametrize(
    ("p_mw", "status", "judged", "said"),
    [
        ({("Link", 1): 0.1, ("link", 2): 0.1}, "violations", True, ""),
        ({("link", 1): 0.1}, "violations", True, ""),
        ({("link_1", 1): 0.1, ("link_2", 2): 0.1}, "unresolved", False, "power at bus 1 and bus 2"),
        ({("link", 1): 0.1, ("other", 2): -0.1}, "unresolved", False, "power at bus 2,"),
        ({("link", 1): 0.6, ("other", 2): -0.6}, "violations", False, "not judged"),
        ({("background", 1): -0.1, ("solar", 2): 0, ("solar", 3): 0.1}, "safe", True, "taken as idle"),
        ({("link", 1): 0, ("link", 2): 0, ("solar", 2): 0.1, ("Link", 3): 0.1}, "safe", True, ""),
    ],
)
def test_terminals_are_found_by_name_or_else_idle_or_unjudged(feeder, p_mw, status, judged, said):
    verdict = replay(feeder, schedule_of({site: [value] for site, value in p_mw.items()}), "fast")
    assert (verdict.status, verdict.figures["converter_imbalance_mw"] is not None) == (status, judged)
    assert said in "".join(verdict.notes) if said else not verdict.notes


@pytest.mark.parametrize(("column", "value"), [("rating_mva", "big"), ("to_bus", 77), ("loss_factor", -0.1)])
def test_a_damaged_table_is_refused(column, value):
    net = line()
    store_soft_open_points(net, [SoftOpenPoint("link", 1, 2, 0.5, 0.3, 0.02)])
    net[TABLE][column] = value
    with pytest.raises(InputError, match=r"network\.json, soft_open_point 0"):
        soft_open_points_of(net, "network.json")
