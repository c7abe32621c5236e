"""A site returns its current by the neutral wire of its bus, whatever else is connected there."""

import numpy as np
import pytest

from tests.opendss.models import BASES, SUPPLY, engine_of, needs_engine, plain, solve, voltages, volts_at

pytestmark = needs_engine
CODE = """\
New Linecode.four nphases=4 units=km normamps=150 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .7] xmatrix=[.78|.7 .78|.7 .7 .78|.7 .7 .7 .78]
"""
FOUR_WIRES = "New Line.main Board.1.2.3.0 End.1.2.3.4 linecode=four length=0.3 units=km\n"
TWO_WIRES = "phases=2 rmatrix=[0.2|0 0.2] xmatrix=[0.02|0 0.02] cmatrix=[0|0 0]\n"
ONE_WIRE = "phases=1 rmatrix=[0.2] xmatrix=[0.02] cmatrix=[0]\n"


@pytest.mark.parametrize(
    ("lines", "neutral"),
    [
        (FOUR_WIRES, 4),
        (FOUR_WIRES.replace("Board.1.2.3.0 End.1.2.3.4", "End.1.2.3.4 Board.1.2.3.0"), 4),
        (FOUR_WIRES + "New Load.earthed bus1=End kv=0.4 kw=1\n", 4),
        ("New Line.main Board.1.0 End.1.2 " + TWO_WIRES, 2),
        ("New Line.live Board.1 End.1 " + ONE_WIRE + "New Line.main Board.0 End.4 " + ONE_WIRE, 4),
    ],
)
def test_a_neutral_wire_counts_with_no_load_on_it(tmp_path, lines, neutral):
    text = SUPPLY + CODE + lines + BASES
    engine = engine_of(tmp_path, text)
    solution = solve(engine, {("End", "a"): [12]})
    theirs = plain(text + f"new load.x phases=1 bus1=End.1.{neutral} kv=0.23 kw=-12 kvar=0 vmaxpu=2")
    volts = volts_at(theirs, "End")
    across = abs(volts[1] - volts[neutral])
    assert across > abs(volts[1]) + 4
    assert voltages(engine, solution)["End", "a"].item() == pytest.approx(across / (400 / 3**0.5), abs=1e-6)
    wire = (engine.conductors.element == "line.main") & (engine.conductors.phase == "n")
    assert 1000 * np.abs(solution.current_ka[0, 0, wire]) == pytest.approx([12_000 / across], rel=1e-5)


def test_the_earth_does_not_stand_in_for_a_broken_neutral(tmp_path):
    engine = engine_of(tmp_path, SUPPLY + CODE + FOUR_WIRES + "Open Line.main 1 4\n" + BASES)
    solution = solve(engine, {("End", "a"): [12]})
    assert not (solution.resolved.item() and abs(solution.delivered_mva.item() - 0.012) < 1e-4)


def test_loads_to_earth_are_not_held_against_a_wire_that_floats(tmp_path):
    lines = FOUR_WIRES.replace("1.2.3.0", "1.2.3.4") + "New Load.earthed bus1=End kv=0.4 kw=1\n"
    terminals = engine_of(tmp_path, SUPPLY + CODE + lines + BASES).terminals
    assert terminals.back[terminals.bus == "End"].tolist() == [0, 0, 0]
