"""`envelopes` over many days, and what it and `sweep` say of each participant."""

import importlib

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridclear
from gridclear import InputError
from gridclear.cli.figures import show
from gridclear.report.sections.key_figures import key_figures
from gridclear.report.view import View
from tests.stressed_feeders import street
from tests.validation.support import chain

SUN = [0.0, 0.2, 1.0, 0.5]
# At 0.4 kV and 1 pu, the line carries 10 kW.
RATING_KA = 0.01 / (0.4 * 3**0.5)


def one_line():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 0.001, 0.01, 0.01, 0, RATING_KA)
    return net


def days_of(count, **columns):
    times = pd.date_range("2026-06-01", periods=4 * count, freq="6h", name="time")
    return pd.DataFrame({name: np.resize(values, len(times)) for name, values in columns.items()}, times)


def two_roofs(days, **keys):
    roofs = [
        {"name": "barn", "bus": 1, "renewable_kw": 20, "renewable_profile": "sun", "demand_kw": 1},
        {"name": "shop", "bus": 1, "renewable_kw": 4, "renewable_profile": "sun", "demand_kw": 5.5},
    ]
    keys = {"mechanism": "envelope-trading", "tariff": {"buy_per_mwh": 250, "sell_per_mwh": 50}, **keys}
    return gridclear.Case(feeder=one_line(), series=days_of(days, sun=SUN), participants=roofs, **keys)


def test_each_participants_curtailment_matches_a_hand_calculation(tmp_path):
    result = gridclear.envelopes(two_roofs(3), rule="equal", engine="fast", out=tmp_path / "out")
    barn, shop = pd.read_csv(tmp_path / "out" / "participants.csv").to_dict("records")
    # Each may export 5 kW. The barn has 19 and 9 kW to spare, for six hours each.
    assert barn["renewable_mwh"] == pytest.approx(3 * 6 * 1.7 * 0.020)
    assert barn["curtailed_mwh"] == pytest.approx(3 * 6 * (0.014 + 0.004), rel=1e-3)
    assert (barn["hours_limited"], barn["hours_short_of_import"]) == (36, 0)
    assert (shop["curtailed_mwh"], shop["hours_limited"], shop["hours_short_of_import"]) == (0, 0, 18)
    assert result.summary["curtailed_mwh"] == pytest.approx(barn["curtailed_mwh"])
    report = (tmp_path / "out" / "report.html").read_text()
    assert "Limits by day and hour" in report and "Output is curtailed at 1 of 2 sites" in report


def test_the_worst_points_are_not_shown_as_if_they_were_a_schedule(tmp_path, capsys):
    case = two_roofs(1).replace({"feeder": chain(2, 10, 5), "feeder.v_min_pu": 0.9, "feeder.v_max_pu": 1.02})
    result = gridclear.envelopes(case, rule="equal", engine="fast", out=tmp_path / "out", import_cap_mw=0.5)
    lowest = f"{result.summary['envelope_figures']['v_min_pu']:.4f}"
    assert result.summary["loss_mwh"] > 0 and result.summary["v_min_pu"] > float(lowest) + 0.01
    show(result, None)
    for text in (capsys.readouterr().out, (tmp_path / "out" / "report.html").read_text()):
        assert lowest in text and "Losses" not in text and "Sent upstream" not in text
    assert key_figures(View(result))[0].value == lowest


def test_days_take_the_place_of_the_cases_day_and_may_leave_gaps():
    case = two_roofs(5, day="2026-06-03")
    result = gridclear.envelopes(case, rule="equal", days="2026-06-01,2026-06-04..2026-06-05", engine="fast")
    assert result.envelopes.time.dt.day.unique().tolist() == [1, 4, 5]
    assert result.participants.hours_limited.tolist() == [36, 0]
    assert set(result.csip_aus.duration_seconds) == {6 * 3600}
    with pytest.raises(InputError, match="days: the case has no day 2026-07-01"):
        gridclear.envelopes(case, rule="equal", days="2026-07-01")


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["equal", "proportional-fair"])
def test_blocks_give_the_limits_of_the_whole_series_while_a_tap_moves(rule, monkeypatch):
    net, _ = street(np.random.default_rng(3), 4, "discrete")
    sites = [{"name": f"roof{bus}", "bus": bus, "renewable_kw": 60, "renewable_profile": "sun"} for bus in (3, 5)]
    series = days_of(4, sun=SUN, own=[0.3, 1.0, 0.5, 1.2, 0.2])
    feeder = {"source": net, "load_scale": "own"}
    case = two_roofs(1).replace({"feeder": feeder, "series": series, "participants": sites})
    whole = gridclear.envelopes(case, rule=rule, engine="fast")
    blocks = importlib.import_module("netsim.allocation.allocate")
    monkeypatch.setattr(blocks, "BLOCK_LIMITS", 1)
    monkeypatch.setattr(blocks, "SHORTEST_BLOCK", 3)
    in_blocks = gridclear.envelopes(case, rule=rule, engine="fast")
    pd.testing.assert_frame_equal(in_blocks.envelopes, whole.envelopes, rtol=1e-3)
    assert in_blocks.verdict == whole.verdict == "safe"
    skipping = gridclear.envelopes(case, rule="equal", days="2026-06-01,2026-06-03", engine="fast")
    assert "how the taps move on the days left out" in skipping.summary["not_judged"]


@pytest.mark.slow
def test_a_series_too_long_for_a_market_is_judged_by_the_fast_engine():
    result = gridclear.envelopes(two_roofs(300), rule="equal")
    assert result.summary["settings"]["engine"] == "fast"
    assert (result.verdict, result.summary["envelope_proof"]) == ("safe", "proved")
    assert result.participants.hours_limited.tolist() == [300 * 12, 0]


@pytest.mark.slow
def test_a_sweep_sums_each_participants_curtailment_over_its_days():
    case = two_roofs(2, envelopes={"rule": "equal"})
    result = gridclear.sweep(case, command="run", renewable_scale=[0.25, 1], workers=1, engine="fast")
    barn = result.participants.query("participant == 'barn'").set_index("renewable_scale")
    assert barn.curtailed_mwh.tolist() == pytest.approx([0, 2 * 6 * (0.014 + 0.004)], rel=1e-3, abs=1e-6)
    assert barn.hours_limited.tolist() == [0, 24]
    assert barn.renewable_mwh[1] == pytest.approx(2 * 6 * 1.7 * 0.020)


def test_the_headline_gives_the_end_of_the_band_that_the_worst_points_leave_out():
    net = one_line()
    net.line[["length_km", "r_ohm_per_km", "max_i_ka"]] = 1.0, 0.5, 1.0
    case = two_roofs(1).replace({"feeder.source": net, "envelopes.import_cap_mw": 0.008})
    headline = gridclear.envelopes(case.replace({"envelopes.export_cap_mw": 0.001}), rule="equal").summary["headline"]
    # The 2 kW of export raise 400 V over 0.5 ohm to v, where v (v - 400) = 1000.
    assert headline.endswith(f"Other points inside the envelopes go up to {(200 + 41_000**0.5) / 400:.4f} pu.")
    one_way = gridclear.envelopes(case.replace({"envelopes.export_cap_mw": 0}), rule="equal")
    assert "Other points" not in one_way.summary["headline"]
