"""The proof on feeders: what it proves, what it refutes, and each reason that it gives for doing neither."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from cases.feeders import load_feeder
from netsim.errors import ConvergenceError
from netsim.feeder import Feeder, Tolerance
from tests.feeders import random_feeder
from tests.opendss.models import REGULATED, STREET, needs_engine, write
from tests.unbalanced import envelopes_kw, street, unbalance_limited
from tests.validation.search.test_phases import HOUSES
from tests.validation.support import chain, points_at
from validation.engines.choice import choose_engine
from validation.engines.control_rules import WITHOUT_STEPS
from validation.limits.table import Limits
from validation.proof import box, control_states, prover
from validation.search.box_search import BoxSearch
from validation.search.envelopes import sample_envelopes

# Through 10 + 5j ohm at 20 kV, this export gives 1.05 pu and its tolerance: the lesser root of the line's equation.
V, R, X = 1.0501, 10 / 400, 5 / 400
MOST_KW = 1000 * min(np.roots([R**2 + X**2, -2 * R * V**2, V**4 - V**2]))


@pytest.fixture(autouse=True)
def without_the_second_engine(monkeypatch):
    monkeypatch.setattr("validation.replay.FeederJudge.recheck", lambda *_: None)


def on_a_line(export_kw, net=None):
    return sample_envelopes(Feeder.from_net(net or chain(2, 10, 5)), envelopes_kw({(1, "abc"): (500, export_kw)}), 0)


def test_a_box_is_proved_up_to_its_limit_and_no_further():
    found = [on_a_line(factor * MOST_KW).proofs.iloc[0] for factor in (0.9999, 0.999999, 1.000001)]
    assert [(each.proof, each.reason) for each in found] == [
        ("proved", ""),
        ("sampled", box.TOO_CLOSE),
        ("refuted", ""),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_the_balanced_ports_give_what_the_engine_gives(seed):
    rng, net = np.random.default_rng(seed), random_feeder(seed, 12)
    buses = rng.choice(net.load.bus, 4)
    pp.create_line_from_parameters(net, *net.load.bus.iloc[[0, -1]], 2, 0.3, 0.3, 10, 0.03)
    net.load[["const_z_p_percent", "const_i_q_percent"]], net.line["rating_mva"] = (
        40.0,
        rng.uniform(0.5, 3, len(net.line)),
    )
    engine = choose_engine(Feeder.from_net(net))
    at = engine.conditions_at(envelopes_kw(HOUSES).export_limit_mw.index)[[0] * 3].scaled(rng.random(3))
    points = points_at(at, buses, rng.uniform(-0.5, 0.5, (3, 4, 2)) @ [1, 1j])
    limits = Limits(engine, points.coordinates)
    flow = engine.reduction(points.coordinates, limits.quantities, limits.phasors).at(at).solve(points.values)
    ours = limits.quantities.by_limit(limits.quantities.read(flow.phasors))
    theirs = limits.read(points, engine.solve(points, "hold")).values[:, : limits.monitored]
    assert ours == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("most_ports", [box.MOST_PORTS, 0], ids=["dense", "sparse"])
def test_unbalance_is_proved_as_tightly_as_it_is_found(monkeypatch, most_ports):
    monkeypatch.setattr(box, "MOST_PORTS", most_ports)
    feeder, envelopes = load_feeder(street(), v_min_pu=0.8, v_max_pu=1.2), envelopes_kw(HOUSES)
    worst = sample_envelopes(unbalance_limited(feeder, 50), envelopes, 0).figures["max_unbalance_percent"]
    found = [sample_envelopes(unbalance_limited(feeder, worst - gap), envelopes, 0) for gap in (0.008, 0.012)]
    assert [each.proofs.proof[0] for each in found] == ["proved", "refuted"]


def test_the_proof_finds_a_peak_that_the_search_was_kept_from(monkeypatch):
    monkeypatch.setattr(BoxSearch, "run", lambda self, *_: self.try_points([(0, np.zeros((1, 2)))]))
    feeder = Feeder.from_net(chain(2, 10, 40), v_max_pu=np.hypot(10, 40) / 40 - 2e-4)
    verdict = sample_envelopes(feeder, envelopes_kw({(1, "abc"): (0, 4200)}), 0)
    assert (verdict.status, verdict.proofs.proof[0]) == ("violations", "refuted")
    assert 0 < verdict.worst.p_mw.iloc[0, 0] < 4.2


def test_a_violation_inside_a_proved_box_is_a_fault(monkeypatch):
    monkeypatch.setattr(prover, "prove_with_inverters", lambda *_: box.Proof(box.PROVED))
    with pytest.raises(ConvergenceError, match="fault in gridclear"):
        on_a_line(1.01 * MOST_KW)


@pytest.mark.parametrize(
    ("names", "reason"),
    [(["box.MOST_STEPS"], box.OUT_OF_BUDGET), (["box.MOST_PORTS", "transfers.MOST_CELLS"], box.TOO_LARGE)],
)
def test_past_its_budget_or_size_a_box_that_is_no_tree_is_sampled(monkeypatch, names, reason):
    monkeypatch.setattr(prover, "tree_of", lambda _: None)
    for name in names:
        monkeypatch.setattr(f"validation.proof.{name}", 1)
    verdict = on_a_line(0.9999 * MOST_KW)
    assert verdict.status == "safe" and verdict.proofs.iloc[0].tolist()[1:] == ["sampled", reason, len(names) == 1]
    assert reason in verdict.notes[-1]


def test_a_generator_that_holds_its_voltage_is_not_covered():
    pp.create_gen(net := chain(3, 10, 5), 2, 0.1)
    assert "holds its voltage" in on_a_line(100, net).proofs.reason[0]


@needs_engine
def test_an_inverter_control_is_not_covered(tmp_path):
    roof = "New PVSystem.roof phases=1 bus1=End.2 kv=0.23 kva=6 pmpp=5\n"
    control = (
        "New XYcurve.vv npts=4 x=(0.5 0.95 1.05 1.5) y=(1 1 -1 -1)\nNew InvControl.droop vvc_curve1=vv mode=voltvar\n"
    )
    plain, controlled = (
        sample_envelopes(load_feeder(write(tmp_path, text)), envelopes_kw({("End", "c"): (2, 2)}), 0)
        for text in (STREET + roof, STREET + roof + control)
    )
    assert (plain.proofs.proof[0], controlled.proofs.proof[0], controlled.status) == ("proved", "sampled", "safe")
    assert "invcontrol.droop" in controlled.proofs.reason[0]


@needs_engine
@pytest.mark.parametrize("most_ports", [box.MOST_PORTS, 0], ids=["dense", "sparse"])
def test_every_tap_between_the_outermost_is_proved(tmp_path, monkeypatch, most_ports):
    monkeypatch.setattr(box, "MOST_PORTS", most_ports)
    feeder, envelopes = (
        load_feeder(write(tmp_path, REGULATED), v_min_pu=0.8, v_max_pu=1.2),
        envelopes_kw({("far", "a"): (300, 500)}),
    )
    taps, at_taps = [], prover.Prover.at_taps
    monkeypatch.setattr(
        prover.Prover, "at_taps", lambda *a: (taps.append(a[1].conditions.taps[a[2], 0]), at_taps(*a))[1]
    )
    assert sample_envelopes(feeder, envelopes, 0).proofs.proof[0] == "proved"
    assert len(taps) > 4 and sorted(taps) == list(np.arange(min(taps), max(taps) + 1))
    monkeypatch.setattr(control_states, "MOST_STATES", 4)
    assert sample_envelopes(feeder, envelopes, 0).proofs.reason[0] == control_states.MANY_STATES


def test_a_tap_that_moves_without_steps_is_not_proved():
    pp.control.ContinuousTapControl(net := street(), 0, 1.0)
    feeder = replace(load_feeder(net, v_min_pu=0.7, v_max_pu=1.3), tolerance=Tolerance(1e-4, 100))
    assert sample_envelopes(feeder, envelopes_kw({(1, "abc"): (90, 90)}), 0).proofs.reason[0] == WITHOUT_STEPS
