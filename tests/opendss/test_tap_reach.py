"""Envelopes beside regulators, against every state that the plain engine reaches from any corner."""

import itertools

import numpy as np
import pandas as pd
import pytest

import gridclear
from tests.opendss.models import needs_engine, plain, write
from tests.unbalanced import TIMES

pytestmark = [needs_engine, pytest.mark.slow]

STREET = """\
New Circuit.street basekv=11 bus1=grid MVAsc3=100 MVAsc1=80
New Transformer.main buses=[grid board] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] xhl=4 numtaps=16
New Linecode.cable r1=0.32 x1=0.08 r0=1.28 x0=0.32 c1=0 c0=0 units=km
{}
New Load.house bus1=end.1 phases=1 kv=0.23 kw=3 pf=0.95 vminpu=0.7 vmaxpu=1.3
Set voltagebases=[11 0.4]
Calcvoltagebases
Solve
"""
CABLE = "New Line.cable {} end linecode=cable length={} units=km\n"
GANGED = CABLE.format("board", 0.35) + "New RegControl.main transformer=main winding=2 vreg=115.5 band=2 ptratio=2 "
REMOTE = STREET.format(GANGED + "bus=end.2")
COMPENSATED = STREET.format(GANGED + "ptphase=2 ctprim=100 r=8 x=2")
SINGLE = (
    "New Transformer.r{0} phases=1 buses=[board.{0} out.{0}] kvs=[0.231 0.231] kvas=[100 100] xhl=0.1\n"
    "New RegControl.r{0} transformer=r{0} winding=2 vreg=116.5 band=3 ptratio=2 ctprim=100 r=6\n"
)
BANK = STREET.format("".join(map(SINGLE.format, (1, 2, 3))) + CABLE.format("out", 0.15))
MAIN = "New RegControl.main transformer=main winding=2 vreg=115.5 band=2 ptratio=2 ctprim=100 r=3 delay=5\n"
IN_SERIES = BANK.replace("New Load.", MAIN + "New Load.")


def judged(folder, script, sites, **keys):
    rows = [(TIMES[0], "end", phase, kw, kw) for phase, kw in sites.items()]
    limits = pd.DataFrame(rows, columns=["time", "bus", "phase", "import_limit_kw", "export_limit_kw"])
    limits["participant"] = [f"on {phase}" for phase in sites]
    return gridclear.check(write(folder, script), envelopes=limits, **keys).summary


def extremes(script, sites):
    """The lowest and highest voltage and the highest unbalance, before and after the taps react."""
    for phase in sites:
        nodes = ".".join(str("abc".index(letter) + 1) for letter in phase)
        script += f"New Load.{phase} phases=1 bus1=end.{nodes} kv=0.3 kw=0 kvar=0 vminpu=0.1 vmaxpu=3\n"
    engine = plain(script)
    circuit, volts, unbalance = engine.ActiveCircuit, [], []

    def solved(mode):
        engine.Text.Command = f"set controlmode={mode}"
        circuit.Solution.Solve()
        volts.extend(circuit.AllBusVmagPu)
        unbalance.extend(100 * bus.SeqVoltages[2] / bus.SeqVoltages[1] for bus in circuit.Buses)
        return tuple((each.Name, each.TapNumber) for each in circuit.RegControls)

    states = [solved("off")]
    for state in states:
        for signs in itertools.product((-1, 1), repeat=len(sites)):
            for name, tap in state:
                engine.Text.Command = f"edit regcontrol.{name} tapnum={tap}"
            for sign, (phase, kw) in zip(signs, sites.items(), strict=True):
                engine.Text.Command = f"edit load.{phase} kw={sign * kw} kvar=0"
            solved("off")
            if (reached := solved("static")) not in states:
                states.append(reached)
    return np.array([min(volts), max(volts), max(unbalance)])


@pytest.mark.parametrize(
    ("script", "sites"),
    [
        pytest.param(REMOTE, {"a": 6, "ab": 10}, id="a site between phases drives the tap"),
        pytest.param(COMPENSATED, {"a": 6, "ab": 12}, id="likewise by its current"),
        pytest.param(BANK, dict.fromkeys("abc", 9), id="single-phase regulators stand apart"),
        pytest.param(IN_SERIES, {"b": 7, "ab": 11, "bc": 9}, id="a tap stays while another is driven away"),
        pytest.param(IN_SERIES, {"ab": 7, "ca": 4, "a": 11}, id="a later round goes further"),
    ],
)
def test_the_search_finds_the_extremes_of_all_states_in_reach(tmp_path, script, sites):
    figures = judged(tmp_path, script, sites, v_min=0.85, v_max=1.15, max_unbalance=9)["envelope_figures"]
    found = [figures[key] for key in ("v_min_pu", "v_max_pu", "max_unbalance_percent")]
    assert found == pytest.approx(extremes(script, sites), rel=1e-4)
