"""The search and the proof of envelopes whose sites have inverters."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from netsim.inverters import Inverter
from tests.feeders import random_feeder, street_feeder
from tests.opendss.models import needs_engine
from tests.unbalanced import envelopes_kw
from tests.validation.inverters import random_inverters
from tests.validation.inverters.references import (
    AUSTRALIA,
    CATEGORY_B,
    PlainStreet,
    Street,
    climbed,
    opendss_feeder,
    settled_in_pandapower,
    with_inverters,
)
from tests.validation.support import chain
from tests.villages import village
from validation.engines.choice import choose_engine
from validation.proof import enclosure, inverters
from validation.replay import replay
from validation.search.envelopes import BoxSeries, judge_boxes, sample_envelopes


@pytest.fixture(autouse=True)
def without_the_second_engine(monkeypatch):
    monkeypatch.setattr("validation.replay.FeederJudge.recheck", lambda *_: None)


def on_a_line(inverter, import_kw, export_kw, net=None, **band):
    feeder = with_inverters(net or chain(2, 10, 5), [inverter], **band)
    return sample_envelopes(feeder, envelopes_kw({(1, "abc"): (import_kw, export_kw)}), 0)


def vm_pu_at(power_mva, r_ohm, x_ohm, source_pu=1.0):
    """The far end of one 20 kV line, in closed form."""
    drop = np.conj(power_mva) * (r_ohm + 1j * x_ohm) / 400
    half = source_pu**2 / 2 + drop.real
    return np.sqrt(half + np.sqrt(half**2 - abs(drop) ** 2))


def test_a_power_factor_is_proved_up_to_the_rating_with_the_output_that_the_site_hides():
    """At the export limit the plant also feeds 0.5 MW of the site's own demand, and absorbs for all of it."""
    net = chain(2, 0.01, 0.01)
    net.line["rating_mva"] = 2.0
    inverter, ratio = Inverter(5.0, power_factor=-0.9, most_draw_mw=0.5), np.tan(np.arccos(0.9))
    most_kw = 1000 * max(np.roots([1 + ratio**2, ratio**2, (0.5 * ratio) ** 2 - 2.002**2]))
    found = [on_a_line(inverter, 500, factor * most_kw, net).proofs.proof[0] for factor in (0.999, 1.001)]
    assert found == ["proved", "refuted"]


@pytest.mark.parametrize("inverter", [Inverter(2.0, power_factor=-0.8), Inverter(2.0, volt_var=CATEGORY_B)])
def test_the_highest_voltage_may_be_where_a_site_neither_imports_nor_exports(inverter):
    """Behind a reactance, the inverter takes more off the voltage than the export adds."""
    net = chain(2, 2, 20)
    net.ext_grid["vm_pu"] = 1.0
    pp.create_sgen(net, 1, 0.0, 1.1)
    found = on_a_line(inverter, 1000, 1000, net)
    assert found.figures["v_max_pu"] == pytest.approx(vm_pu_at(1.1j, 2, 20), abs=1e-7)
    assert found.status == "violations" and found.worst.p_mw.iloc[0, 0] == pytest.approx(0, abs=1e-9)


def test_an_idle_inverter_may_be_on_and_the_worst_point_says_so():
    net = chain(2, 0.01, 0.01)
    net.ext_grid["vm_pu"], net.line["rating_mva"] = 1.08, 1.1
    inverter = Inverter(2.0, volt_var=CATEGORY_B)
    found = on_a_line(inverter, 1000, 0, net, v_max_pu=1.1)
    assert found.figures["max_loading_percent"] == pytest.approx(100 * np.hypot(1, 0.88) / 1.1, rel=1e-3)
    replayed = replay(with_inverters(net, [inverter], v_max_pu=1.1), found.worst, "fast")
    assert replayed.figures["max_loading_percent"] == pytest.approx(found.figures["max_loading_percent"])


def test_the_circle_gets_no_credit_and_volt_watt_only_for_the_plant():
    assert on_a_line(Inverter(1.0), 0, 3000).figures["v_max_pu"] == pytest.approx(vm_pu_at(3, 10, 5))
    cutting = Inverter(3.0, volt_watt=((1.02, 1), (1.04, 0)))
    assert 1.02 < (found := on_a_line(cutting, 0, 3000)).figures["v_max_pu"] < 1.04
    assert (found.status, found.proofs.reason[0]) == ("safe", inverters.TOO_LOOSE)
    with_battery = on_a_line(replace(cutting, most_feed_mw=2.5), 0, 3000)
    assert with_battery.figures["v_max_pu"] == pytest.approx(vm_pu_at(2.5, 10, 5))


def test_a_box_with_an_inverter_far_too_strong_for_the_feeder_is_only_sampled():
    net = chain(2, 10, 5)
    net.ext_grid["vm_pu"] = 1.04
    found = on_a_line(Inverter(100.0, volt_var=CATEGORY_B), 100, 100, net)
    assert (found.status, found.proofs.reason[0]) == ("safe", inverters.TOO_WIDE)


def test_an_enclosure_refuses_inverters_and_does_not_take_in_a_power_flow_of_another_branch():
    found = random_inverters.sampled(2, curves=True, count=1)
    with pytest.raises(ValueError, match="relaxed first"):
        enclosure.enclose(found.model.solve(found.low[None])[0], found.high - found.low)
    ((_, one), *_), _ = inverters.enclosed_relaxations(found.model, found.low, found.high)
    assert one.takes_in(one)
    assert not one.takes_in(replace(one, centre=replace(one.centre, voltage=0.05 * one.centre.voltage)))


@pytest.mark.slow
@pytest.mark.parametrize("curves", [False, True])
def test_no_real_power_flow_lies_outside_a_bound_and_no_box_is_proved_past_one(curves):
    proved = []
    for seed in range(8):
        found = random_inverters.sampled(seed, curves)
        np.testing.assert_allclose(found.model.solve(found.values).voltage, found.voltage, atol=1e-7)
        assert random_inverters.broken_claims(found) == [] and not random_inverters.wrongly_proved(found, seed)
        proved.append(random_inverters.proof_at(found, np.arange(found.size.shape[1]), 0.1).status == "proved")
    assert np.mean(proved) > 0.5


@pytest.mark.slow
def test_no_real_power_flow_lies_outside_the_sweeps_of_a_tree():
    narrowings, broken = np.transpose([random_inverters.past_the_sweeps(seed) for seed in range(25)])
    assert not broken.any() and (narrowings > 1).mean() > 0.8


@pytest.mark.slow
def test_a_sweep_proves_volt_var_behind_reactances_close_to_where_it_is_refuted():
    net = random_feeder(2, 16)
    feeder = with_inverters(net, [Inverter(1.5, volt_var=CATEGORY_B)] * len(net.load))
    boxes = (envelopes_kw({(bus, "abc"): (100, kw) for bus in net.load.bus}) for kw in (380, 420))
    assert [sample_envelopes(feeder, each, 0).proofs.proof[0] for each in boxes] == ["proved", "refuted"]


@pytest.mark.slow
def test_volt_var_is_proved_beyond_what_is_safe_without_it_and_pandapower_finds_the_same_peak():
    net, buses, every = street_feeder(), list(range(2, 10)), [Inverter(0.012, volt_var=CATEGORY_B)] * 8
    envelopes = envelopes_kw({(bus, "abc"): (2, 5) for bus in buses})
    assert sample_envelopes(with_inverters(net, []), envelopes, 0).status == "violations"
    found = sample_envelopes(with_inverters(net, every), envelopes, 0)
    assert found.proofs.proof[0] == "proved"
    peak = settled_in_pandapower(net, buses, 0, every, [0.005] * 8).res_bus.vm_pu.max()
    assert found.figures["v_max_pu"] == pytest.approx(peak, abs=1e-6)


@pytest.mark.slow
def test_the_states_of_a_tap_include_those_that_only_the_inverters_drive_it_to():
    net = village("discrete", vkr_percent=0.5)
    envelopes = envelopes_kw({(2, "abc"): (0, 60)})
    states = {}
    for power_factor in (1.0, -0.7):
        feeder = with_inverters(net, [Inverter(0.1, power_factor)], v_min_pu=0.9, v_max_pu=1.1)
        series = BoxSeries.of_envelopes(choose_engine(feeder), envelopes)
        assert judge_boxes(series, 0).proofs.proof[0] == "proved"
        states[power_factor] = set(series.reachable[0].taps[:, 0])
    pp.create_sgen(net, 2, 0.06, -0.06 * np.tan(np.arccos(0.7)))
    pp.runpp(net, numba=False, run_control=True)
    assert net.trafo.tap_pos[0] in states[-0.7] - states[1.0]


@pytest.mark.slow
@needs_engine
def test_a_separate_search_in_opendss_finds_nothing_worse_on_an_unbalanced_street(tmp_path):
    street, rng = Street.seeded(0, houses=7), np.random.default_rng(0)
    feeder = opendss_feeder(tmp_path, street.script, [Inverter(0.008, volt_var=AUSTRALIA)] * 7)
    found = sample_envelopes(feeder, envelopes_kw(dict.fromkeys(street.sites, (2, 5))), 0)
    plain, choices = PlainStreet(street, 8, AUSTRALIA), [[(-2, False), (-2, True), (0, False), (5, True)]] * 7
    for way, figure in ((1, "v_max_pu"), (-1, "v_min_pu")):
        worst = max(climbed(lambda at, k=k, w=way: (w * plain.vm_pu(at)[k::3]).max(), choices, rng) for k in range(3))
        assert way * worst == pytest.approx(found.figures[figure], abs=1e-5)
