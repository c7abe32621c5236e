"""The envelope search against every corner, closed forms and pandapower."""

import itertools
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from netsim.envelopes import Envelopes
from netsim.errors import ConvergenceError, InputError
from netsim.feeder import Feeder
from tests.feeders import random_feeder, scaled
from tests.validation.support import chain, hours, run_pandapower, schedule_of, screened, site_table, skew_fast_engine
from validation.engines.choice import choose_engine
from validation.limits.table import extremes, status_of
from validation.search.envelopes import sample_envelopes
from validation.search.regions import RegionJudge


def envelopes_of(limits):
    """`limits` maps (participant, bus) to the import and export limit of each interval."""
    return Envelopes(*(site_table({site: pair[way] for site, pair in limits.items()}) for way in (0, 1)))


def region_verdict(feeder, bus, p_mw, times=None):
    sites = site_table({("farm", bus): [0]}).columns
    return RegionJudge(choose_engine(feeder), sites, hours(1) if times is None else times, 0).verdict(np.array(p_mw), 1)


def test_a_mixed_corner_breaks_a_current_limit_that_both_extremes_keep():
    net = chain(3, r_ohm=8, max_i_ka=[1, 0.0285])
    feeder = Feeder.from_net(net)
    limits = {("farm", 2): ([0], [1.0])} | {(f"home {k}", 1): ([0.1], [0.01]) for k in range(20)}
    envelopes = envelopes_of(limits)
    ends = np.vstack([-envelopes.import_limit_mw, envelopes.export_limit_mw])
    assert screened(feeder, [bus for _, bus in limits], ends)[0].safe.all()
    verdict = sample_envelopes(feeder, envelopes, mixed_corners=0)
    assert verdict.status == "violations"
    assert verdict.worst.p_mw.iloc[0].tolist() == [1.0] + [-0.1] * 20
    assert verdict.violations.element.tolist() == ["line 1 (1-2)"]
    expected = run_pandapower(net, verdict.worst).res_line.loading_percent[1]
    assert verdict.violations.value[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("is_proved", [False, True], ids=["alone", "briefly, in a proved box"])
def test_the_search_finds_the_worst_of_all_corners(monkeypatch, no_second_engine, seed, is_proved):
    rng, net = np.random.default_rng(seed), random_feeder(seed, 16)
    buses = rng.choice(net.load.bus, 9, replace=False)
    if seed % 2:
        pp.create_line_from_parameters(net, *buses[:2], 2, 0.3, 0.3, 10, 0.03)
    net.line["max_i_ka"] = rng.uniform(0.03, 0.1, len(net.line))
    feeder = Feeder.from_net(net)
    if is_proved:
        net.line["max_i_ka"] *= 10
        feeder = Feeder.from_net(net, v_min_pu=0.8, v_max_pu=1.2)
    else:
        monkeypatch.setattr("validation.proof.prover.Prover.obstacle", lambda *_: "left to the search")
    low, high = rng.uniform(0, 0.4, 9), rng.uniform(0, 1.2, 9)
    every, _ = screened(feeder, buses, list(itertools.product(*zip(-low, high, strict=True))))
    limits = {(f"site {k}", bus): ([low[k]], [high[k]]) for k, bus in enumerate(buses)}
    verdict = sample_envelopes(feeder, envelopes_of(limits), mixed_corners=0)
    assert verdict.status == status_of(every.summary)
    assert (verdict.proofs.proof[0] == "proved") == is_proved
    assert verdict.figures["points"] < len(every.summary) / (30 if is_proved else 3)
    for name, value in extremes(every.summary).items():
        assert verdict.figures[name] == pytest.approx(value, rel=1e-5)


def test_a_voltage_peak_inside_the_box_is_found():
    r_ohm, x_ohm = 10, 40
    peak_pu = np.hypot(r_ohm, x_ohm) / x_ohm
    feeder = Feeder.from_net(chain(2, r_ohm, x_ohm), v_max_pu=peak_pu - 2e-4)
    assert screened(feeder, [1], [[0], [4.2]])[0].safe.all()
    verdict = sample_envelopes(feeder, envelopes_of({("farm", 1): ([0], [4.2])}), mixed_corners=0)
    assert verdict.status == "violations"
    assert verdict.figures["v_max_pu"] == pytest.approx(peak_pu, abs=2e-5)


def test_each_interval_has_its_own_box_and_load_and_a_seed_repeats(monkeypatch):
    monkeypatch.setattr("validation.points.BLOCK_CELLS", 1000)
    net = chain(3, r_ohm=4)
    pp.create_load(net, 2, 1.0)
    feeder = replace(Feeder.from_net(net), load_scale=pd.Series([0, 1, 0], hours(3)))
    envelopes = envelopes_of({(f"home {k}", 2): ([0.15, 0.15, 0], [0.1, 0.1, 0.3]) for k in range(12)})
    first, second = (sample_envelopes(feeder, envelopes, mixed_corners=600, seed=3) for _ in range(2))
    assert first.violations[["time", "kind"]].values.tolist() == [
        [hours(3)[1], "undervoltage"],
        [hours(3)[2], "overvoltage"],
    ]
    assert first.figures == second.figures
    assert 0 < first.figures["unsafe_points"] < first.figures["points"]
    assert first.figures["points"] > 400


@pytest.mark.slow
def test_a_box_beyond_what_the_feeder_can_carry_is_unresolved():
    feeder = Feeder.from_net(chain(2, r_ohm=10), v_min_pu=0.1)
    verdict = sample_envelopes(feeder, envelopes_of({("plant", 1): ([11], [0])}), mixed_corners=0)
    assert verdict.status == "unresolved"
    assert verdict.worst.p_mw.iloc[0, 0] == -11
    assert "No trustworthy power flow" in verdict.notes[-1]


def test_an_envelope_on_a_dead_bus_is_a_violation():
    net = chain(3)
    net.line.loc[1, "in_service"] = False
    verdict = sample_envelopes(Feeder.from_net(net), envelopes_of({("home", 2): ([0.1], [0])}))
    assert (verdict.status, verdict.violations.kind.tolist()) == ("violations", ["unsupplied"])


def test_envelopes_without_sites_judge_the_feeder_alone():
    verdict = sample_envelopes(Feeder.from_net(chain(2, max_i_ka=0.1)), envelopes_of({}))
    assert (verdict.status, verdict.figures["points"]) == ("safe", 1)


@pytest.mark.parametrize(
    ("limits", "options", "message"),
    [
        ({("home", 1): ([-1.1], [1])}, {}, "home at bus 1.*no injection keeps both limits"),
        ({("home", 1): ([0], [np.inf])}, {}, "export_limit_mw is not a finite number"),
        ({("home", 9): ([0], [1])}, {}, "bus 9 is not in"),
        ({("home", 1): ([0], [1])}, {"mixed_corners": -1}, "mixed_corners must be"),
        ({("home", 1): ([0], [1])}, {"seed": 0.5}, "seed must be"),
    ],
)
def test_unusable_envelopes_are_refused(limits, options, message):
    with pytest.raises(InputError, match=message):
        sample_envelopes(Feeder.from_net(chain(2)), envelopes_of(limits), **options)


def test_sampling_stops_when_the_engines_disagree(monkeypatch):
    skew_fast_engine(monkeypatch)
    feeder = Feeder.from_net(chain(2))
    with pytest.raises(ConvergenceError, match=r"2026-06-01T00:00.*disagree"):
        sample_envelopes(feeder, envelopes_of({("home", 1): ([0.1], [0.1])}))
    with pytest.raises(ConvergenceError, match=r"point 0.*disagree"):
        region_verdict(feeder, 1, [[0.1]])


def test_points_tell_which_limits_they_break():
    net = chain(2, r_ohm=10, max_i_ka=0.08)
    pp.create_load(net, 1, 1.0)
    p_mw, q_mvar = [[0], [4], [0], [0], [-50]], [[0], [0], [0], [2.8], [0]]
    result, limits = screened(Feeder.from_net(net), [1], p_mw + 1j * np.array(q_mvar), scaled(1, 1.5, 3, 0, 1))
    assert result.resolved.tolist() == [True, True, True, True, False]
    assert result.safe.tolist() == [True, False, False, False, False]
    broken = [set(limits.kind[row]) for row in result.broken.toarray()]
    assert broken == [set(), {"overvoltage"}, {"undervoltage", "overload"}, {"overload"}, set()]
    rates = limits.assign(rate=result.broken.mean(axis=0)).query("rate > 0").set_index("kind").rate
    assert rates.to_dict() == {"overvoltage": 0.2, "undervoltage": 0.2, "overload": 0.4}
    expected = run_pandapower(net, schedule_of({("farm", 1): [4 - 0.5]})).res_bus.vm_pu[1]
    assert result.summary.v_max_pu[1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("bus", "p_mw", "message"),
    [
        (7, [[1]], "bus 7 is not in"),
        (1, [[1], [np.nan]], "point 1 has a value"),
        (1, [[1, 2]], "a column for each site"),
    ],
)
def test_unusable_points_are_refused(bus, p_mw, message):
    with pytest.raises(InputError, match=message):
        region_verdict(Feeder.from_net(chain(2)), bus, p_mw)


def test_points_need_a_load_scale_for_their_interval_where_the_feeders_varies():
    feeder = replace(Feeder.from_net(chain(2)), load_scale=pd.Series([1.0], hours(1)))
    with pytest.raises(InputError, match="load_scale does not cover every interval"):
        region_verdict(feeder, 1, [[0]], hours(2))
