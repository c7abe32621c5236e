"""Controls that act at a point inside a box, and not at its corners. The right answers are the bare engines'."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import gridclear
from tests.opendss.models import needs_engine, plain, write
from validation.proof import control_states, prover

BANK = """\
New Circuit.c basekv=11 pu=1.0 bus1=src MVAsc3=1e5 MVAsc1=1e5
New Line.l1 bus1=src bus2=b r1=3 x1=5 r0=3 x0=5 c1=0 c0=0 length=1 normamps=300
New Load.works bus1=b kv=11 kw=1500 kvar=1500 model=1 vminpu=0.8 vmaxpu=1.2
New Capacitor.bank bus1=b kv=11 kvar=1500
New CapControl.cc capacitor=bank element=line.l1 terminal=1 type=current ctratio=1 ONsetting=110 OFFsetting=30
Set voltagebases=[11]
Calcvoltagebases
"""
BESIDE_A_ZIP_LOAD = BANK.replace("model=1", "model=8 zipv=[0 0 1 0 0 1 0.1]")
REVERSIBLE = """\
New Circuit.c basekv=11 pu=1.025 bus1=src MVAsc3=1e5 MVAsc1=1e5
New Line.l1 bus1=src bus2=a r1=1.5 x1=2 r0=1.5 x0=2 c1=0 c0=0 length=1 normamps=300
New Transformer.reg phases=3 windings=2 buses=[a r] conns=[wye wye] kvs=[11 11] kvas=[10000 10000] xhl=0.01
~ %loadloss=0.0001
New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=52.92 reversible=yes revNeutral=yes
~ revThreshold=100
New Line.l2 bus1=r bus2=b r1=2 x1=2 r0=2 x0=2 c1=0 c0=0 length=1 normamps=300
New Load.town bus1=b kv=11 kw=2000 kvar=300 model=1 vminpu=0.8 vmaxpu=1.2
Set voltagebases=[11]
Calcvoltagebases
"""


def judged(feeder, *export_kw, **keys):
    """Each argument maps buses to their export limits in one interval."""
    times = pd.date_range("2026-06-01 12:00", periods=len(export_kw), freq="h")
    rows = [
        (time, f"at {bus}", bus, 0, kw) for time, each in zip(times, export_kw, strict=True) for bus, kw in each.items()
    ]
    limits = pd.DataFrame(rows, columns=["time", "participant", "bus", "import_limit_kw", "export_limit_kw"])
    result = gridclear.check(feeder, envelopes=limits, engine="fast", **keys)
    return result.tables["envelope_proofs"], result.summary["envelope_figures"]


def lowest_on_return(script, kw):
    """Let the controls act at this export, and take the export away before they act again."""
    engine = plain(script + "New Load.site bus1=b kv=11 kw=0 kvar=0 vminpu=0.1 vmaxpu=3")
    engine.Text.Command = f"edit load.site kw={-kw} kvar=0"
    engine.ActiveCircuit.Solution.Solve()
    engine.Text.Command = "edit load.site kw=0 kvar=0"
    engine.ActiveCircuit.Solution.SolveNoControl()
    return engine.ActiveCircuit.AllBusVmagPu.min()


@needs_engine
@pytest.mark.parametrize(
    ("script", "kw", "lowest_pu"),
    [
        pytest.param(BANK, 1400, 0.8879, id="a bank opens where the current is least"),
        pytest.param(BESIDE_A_ZIP_LOAD, 1400, 0.8879, id="also where there is no proof", marks=pytest.mark.slow),
        pytest.param(REVERSIBLE, 1950, 0.9390, id="a tap is lowest just before it reverses", marks=pytest.mark.slow),
    ],
)
def test_a_control_that_acts_inside_the_box_refutes_it(tmp_path, script, kw, lowest_pu):
    proofs, figures = judged(write(tmp_path, script), {"b": 2800})
    assert proofs.proof[0] == "refuted" and lowest_on_return(script, kw) == pytest.approx(lowest_pu, abs=1e-4)
    assert figures["v_min_pu"] == pytest.approx(min(lowest_on_return(script, each) for each in (kw, 2100)), abs=1e-5)


def two_plants():
    """Under load, the reactive losses on the way from bus 3 reverse what its export does to the controlled bus 2."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [33, 33, 11, 11, 11])
    pp.create_ext_grid(net, 0, vm_pu=1.008)
    for start, end, r, x in ((0, 1, 4.2, 8), (2, 3, 0.8, 3.0), (2, 4, 3.2, 2)):
        pp.create_line_from_parameters(net, start, end, 1, r, x, 0, 1.0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.67, "tap_pos": 0}
    pp.create_transformer_from_parameters(net, 1, 2, 25, 33, 11, 0.4, 12, 0, 0, tap_changer_type="Ratio", **taps)
    pp.create_load(net, 4, 1.3, 0.2)
    DiscreteTapControl(net, 0, 0.98, 1.031, side="lv")
    return net


@pytest.mark.slow
def test_a_tap_that_only_one_of_two_plants_moves_refutes_the_box():
    proofs, figures = judged(net := two_plants(), {2: 10_000, 3: 10_000}, v_max=1.07)
    plant = pp.create_sgen(net, 2, 0.0)
    for p_mw in (10.0, 0.0):
        net.sgen.loc[plant, "p_mw"] = p_mw
        pp.runpp(net, run_control=True, numba=False)
    assert proofs.proof[0] == "refuted" and net.res_bus.vm_pu.min() == pytest.approx(0.9431, abs=1e-4)
    assert figures["v_min_pu"] <= net.res_bus.vm_pu.min() + 1e-6


@pytest.fixture
def blind_search(monkeypatch):
    """The controls act at no injection and at the corners alone."""
    monkeypatch.setattr("validation.search.envelopes.driving_points", lambda _, boxes: boxes.idle[:, None])
    monkeypatch.setattr("validation.engines.tap_range.PROBE_SHARES", [1.0])


@needs_engine
@pytest.mark.parametrize("script", [BANK, pytest.param(REVERSIBLE, marks=pytest.mark.slow)], ids=["bank", "regulator"])
def test_the_proof_does_not_rest_on_the_search(tmp_path, blind_search, script):
    proofs, _ = judged(write(tmp_path, script), {"b": 2800})
    assert (proofs.proof[0], proofs.reason[0]) == ("sampled", prover.UNSEEN_STATE)


@pytest.mark.slow
def test_nor_does_it_in_pandapower(blind_search):
    assert judged(two_plants(), {2: 10_000, 3: 10_000}, v_max=1.07)[0].reason[0] == prover.UNSEEN_STATE


@needs_engine
@pytest.mark.slow
def test_a_box_is_proved_up_to_the_export_at_which_the_bank_opens(tmp_path):
    assert lowest_on_return(BANK, 920) > 0.95 > lowest_on_return(BANK, 945)
    proofs, _ = judged(write(tmp_path, BANK), {"b": 920}, {"b": 945})
    assert proofs.proof.tolist() == ["proved", "refuted"]


@needs_engine
@pytest.mark.slow
def test_a_state_that_an_interval_may_leave_counts_in_the_next(tmp_path, blind_search):
    """Once open, this bank stays open."""
    feeder = write(tmp_path, BANK.replace("ONsetting=110", "ONsetting=200"))
    assert judged(feeder, {"b": 100}, {"b": 2800}, {"b": 100})[0].proof.tolist() == ["proved", "sampled", "sampled"]


@needs_engine
@pytest.mark.slow
def test_a_control_with_an_unknown_rule_may_stand_anywhere(tmp_path):
    feeder = write(tmp_path, BANK.replace("line.l1", "load.works"))
    assert judged(feeder, {"b": 100})[0].reason[0] == prover.UNKNOWN_RULE.format("capcontrol.cc")
    assert judged(feeder, {"b": 100}, v_min=0.85)[0].proof[0] == "proved"


@needs_engine
@pytest.mark.slow
def test_a_rule_that_the_engine_contradicts_proves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("validation.proof.triggers.TriggerBounds.may_hold", lambda *_: False)
    assert judged(write(tmp_path, BANK), {"b": 2800}, v_min=0.85)[0].reason[0] == control_states.UNFORESEEN


@needs_engine
@pytest.mark.slow
def test_a_violation_in_a_state_between_the_searched_ones_refutes_the_box(tmp_path, monkeypatch):
    monkeypatch.setattr("validation.engines.tap_range._outermost", lambda states: states[[states.argmax()]])
    proofs, figures = judged(write(tmp_path, BANK), {"b": 2800})
    assert proofs.proof[0] == "refuted" and figures["v_min_pu"] == pytest.approx(0.8879, abs=1e-4)


@needs_engine
@pytest.mark.slow
def test_after_too_many_states_the_next_interval_starts_anywhere(tmp_path, monkeypatch):
    monkeypatch.setattr(control_states, "MOST_STATES", 2)
    proofs, _ = judged(write(tmp_path, REVERSIBLE), {"b": 1950}, {"b": 10}, v_min=0.9)
    assert proofs.reason.tolist() == [control_states.MANY_STATES, control_states.UNKNOWN_START]


@needs_engine
@pytest.mark.slow
@pytest.mark.parametrize("script", [BANK, BESIDE_A_ZIP_LOAD], ids=["proved", "sampled"])
def test_a_rule_stops_short_of_opening_a_bank_that_is_switched_by_current(tmp_path, script):
    case = gridclear.Case(
        mechanism="envelope-trading",
        feeder=write(tmp_path, script),
        participants=[{"name": "farm", "bus": "b", "renewable_kw": 4000}],
        tariff={"buy_per_mwh": 300, "sell_per_mwh": 80},
    )
    result = gridclear.envelopes(case, rule="equal")
    kw = 1000 * result.envelopes.export_limit_mw[0]
    assert result.verdict == "safe" and any("were shrunk in 1 of 1" in note for note in result.summary["notes"])
    assert lowest_on_return(script, kw) > 0.95 > lowest_on_return(script, 1.02 * kw)


@needs_engine
@pytest.mark.slow
@pytest.mark.parametrize(("off_volts", "highest_pu"), [(130, 1.05), (122, 122 / 120)], ids=["the band", "the bank"])
def test_a_rule_forbids_no_room_for_a_bank_that_cannot_open(tmp_path, off_volts, highest_pu):
    """The feeder is below its band without the bank. Export ends at the band, or else where the bank would open."""
    by_voltage = f"2 type=voltage ptratio={11_000 / 3**0.5 / 120} ONsetting=110 OFFsetting={off_volts}"
    script = BANK.replace("1 type=current ctratio=1 ONsetting=110 OFFsetting=30", by_voltage).replace(
        "pu=1.0", "pu=1.01"
    )
    case = gridclear.Case(
        mechanism="envelope-trading",
        feeder={"source": write(tmp_path, script)},
        participants=[{"name": "farm", "bus": "b", "renewable_kw": 4000, "renewable_profile": "sun"}],
        series=pd.DataFrame({"sun": 1.0}, pd.date_range("2026-06-01 12:00", periods=2, freq="h")),
        tariff={"buy_per_mwh": 300, "sell_per_mwh": 80},
    )
    result = gridclear.envelopes(case, rule="equal")
    limits = result.envelopes.iloc[0]
    assert result.summary["envelope_proof"] == "proved"
    for mw, expected_pu in ((limits.import_limit_mw, 0.95), (-limits.export_limit_mw, highest_pu)):
        engine = plain(script + f"New Load.site bus1=b kv=11 kw={1000 * mw} kvar=0 vminpu=0.1 vmaxpu=3")
        assert engine.ActiveCircuit.AllBusVmagPu[-1] == pytest.approx(expected_pu, abs=1e-4)
