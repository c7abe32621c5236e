"""A transformer with SimBench's columns has its tap applied, though its changer has no type."""

import pandapower as pp
import pytest

from cases.feeders import load_feeder
from tests.feeders import street_feeder
from tests.validation.support import schedule_of
from validation.replay import replay


def tapped_street(**columns):
    net = street_feeder(2)
    net.trafo = net.trafo.assign(tap_pos=1.0, tap_changer_type=None, **columns)
    return net


def lowest_in_pandapower(changer_type):
    net = tapped_street()
    net.trafo["tap_changer_type"] = changer_type
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.min()


@pytest.mark.parametrize("form", ["memory", "json", pytest.param("xlsx", marks=pytest.mark.slow)])
def test_the_tap_acts_however_the_grid_arrives(form, tmp_path):
    source = net = tapped_street(autoTap=0, voltLvl=6)
    if form != "memory":
        source = tmp_path / f"grid.{form}"
        (pp.to_json if form == "json" else pp.to_excel)(net, str(source))
    verdict = replay(load_feeder(source), schedule_of(), "fast")
    assert verdict.figures["v_min_pu"] == pytest.approx(lowest_in_pandapower("Ratio"), abs=1e-6)
    assert any("SimBench's tap positions are applied" in note for note in verdict.notes)
    assert net.trafo.tap_changer_type[0] is None


def test_a_transformer_that_was_added_to_the_grid_stays_as_in_pandapower():
    verdict = replay(load_feeder(tapped_street(autoTap=float("nan"))), schedule_of(), "fast")
    assert verdict.figures["v_min_pu"] == pytest.approx(lowest_in_pandapower(None), abs=1e-6)
    assert verdict.figures["v_min_pu"] > lowest_in_pandapower("Ratio") + 0.02
