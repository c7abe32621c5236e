"""Each wire and each winding is held to its own rating."""

import numpy as np
import pandas as pd
import pytest

from tests.opendss.models import BASES, SUPPLY, engine_of, needs_engine, plain, solve

pytestmark = needs_engine
CABLE = "runits=km radunits=mm gmrunits=mm rac=0.3 gmrac=5 diam=14 inslayer=5 diains=27 diacable=33 epsr=2.3"
WIRES = f"""\
New Wiredata.big rac=0.3 runits=km gmrac=5 gmrunits=mm diam=14 radunits=mm normamps=600
New Wiredata.thin like=big normamps=100
New CNData.fat {CABLE} rstrand=9 gmrstrand=0.6 diastrand=1.6 k=13 normamps=260
New CNData.lean like=fat normamps=130
New TSData.taped {CABLE} diashield=28 tapelayer=0.1 tapelap=20 normamps=165
New Linespacing.pole nconds=4 nphases=3 x=[0 0.3 0.6 0.9] h=[8 8 8 8] units=m
New Linespacing.trench nconds=3 nphases=3 x=[0 0.3 0.6] h=[-1 -1 -1] units=m
New Linespacing.pair nconds=2 nphases=1 x=[0 0.3] h=[-1 -1] units=m
New Linegeometry.thinb nconds=4 nphases=3 reduce=y spacing=pole wires=[big thin big big]
New Linegeometry.thina nconds=4 nphases=3 reduce=y spacing=pole wires=[thin big big big]
New Linegeometry.thinn nconds=4 nphases=3 reduce=y spacing=pole wires=[big big big thin]
New Linegeometry.buried nconds=3 nphases=3 cond=1 cncable=fat x=0 h=-1 units=m
~ cond=2 cncable=fat x=0.3 h=-1 cond=3 cncable=lean x=0.6 h=-1
"""
LINES = {
    "geometry=thinb": [600, 100, 600, 600],
    "geometry=thina": [100, 600, 600, 600],
    "geometry=thinn": [600, 600, 600, 100],
    "geometry=thinb normamps=300": [300, 100, 300, 600],
    "geometry=thinb normamps=50": [50, 50, 50, 600],
    "geometry=buried": [260, 260, 130, 130],
    "spacing=pole wires=[big thin big thin]": [600, 100, 600, 100],
    "spacing=trench cncables=[fat lean fat]": [260, 130, 260, 130],
    "phases=1 spacing=pair tscables=[taped] wires=[thin]": [165, 100],
}
MODEL = SUPPLY + WIRES + "".join(f"New Line.{k} Board b{k} {how} length=0.01\n" for k, how in enumerate(LINES)) + BASES


def amps(engine, element):
    return (1000 * engine.conductors.from_ka[engine.conductors.element == element]).round(6).tolist()


def test_each_wire_has_its_own_rating(tmp_path):
    engine = engine_of(tmp_path, MODEL)
    assert {how: amps(engine, f"line.{k}") for k, how in enumerate(LINES)} == LINES


def test_a_table_of_ratings_overrules_the_wires_that_it_names(tmp_path):
    table = pd.DataFrame(
        {"from_bus": "Board", "to_bus": ["b0", "b2"], "max_i_a": [300, np.nan], "neutral_max_i_a": [np.nan, 250]}
    )
    engine = engine_of(tmp_path, MODEL, ratings=table)
    assert (amps(engine, "line.0"), amps(engine, "line.2")) == ([300, 300, 300, 600], [600, 600, 600, 250])


@pytest.mark.parametrize("control", ["", "New Regcontrol.r transformer=step winding=2 vreg=127 band=20 ptratio=100"])
def test_an_autotransformer_joins_its_two_buses(tmp_path, control):
    text = (
        "New Circuit.c basekv=33 bus1=high\n"
        "New Autotrans.step buses=[high low] conns=[s w] kvs=[33 22] kvas=[1000 1000] xhx=1 %rs=[.1 .1]\n"
        "New Load.town bus1=low kv=22 kw=1500 kvar=0\n"
    ) + control
    engine = engine_of(tmp_path, text)
    solution, wires = solve(engine), engine.conductors
    assert wires[["from_bus", "to_bus", "phase"]].to_numpy().tolist() == [["high", "low", each] for each in "abc"]
    loading = np.abs(solution.current_ka[0]) / wires[["from_ka", "to_ka"]].to_numpy().T
    assert loading == pytest.approx(np.full((2, 3), 1.5), rel=0.01)
    assert 1e6 * solution.power_mva.real.sum() == pytest.approx(plain(text).ActiveCircuit.Losses[0], rel=1e-4)
