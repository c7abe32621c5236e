"""Both engines against pandapower on published networks."""

import pandapower.networks as pn
import pandas as pd
import pytest

from cases.feeders import load_feeder
from cases.feeders.bundled import BUNDLED_FOLDER
from tests.validation.support import ENGINES, assert_agrees, judged, run_pandapower, schedule_of
from validation.replay import replay

REFERENCE = pd.read_csv(BUNDLED_FOLDER / "reference.csv", index_col="name")


def simbench(code):
    return pytest.importorskip("simbench").get_simbench_net(code)


NETWORKS = {
    "case33bw": pn.case33bw,
    "cigre_mv": lambda: pn.create_cigre_network_mv(with_der="all"),
    "cigre_lv": pn.create_cigre_network_lv,
    "mv_oberrhein": pn.mv_oberrhein,
    "kerber": pn.create_kerber_landnetz_freileitung_1,
    "example_simple": pn.example_simple,
    "simbench_lv": lambda: simbench("1-LV-rural1--0-sw"),
    "simbench_mv": lambda: simbench("1-MV-rural--0-sw"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", NETWORKS)
def test_both_engines_agree_with_pandapower(name):
    net = NETWORKS[name]()
    solved = run_pandapower(net)
    for engine in ENGINES:
        verdict = judged(net, engine=engine)
        assert_agrees(verdict, solved)
        assert not any("PyPSA solved them" in note for note in verdict.notes)


@pytest.mark.parametrize("name", REFERENCE.index)
def test_bundled_feeder_matches_its_reference_in_pypsa(name):
    verdict, expected = replay(load_feeder(name), schedule_of()), REFERENCE.loc[name]
    assert verdict.figures["loss_mwh"] * 1000 == pytest.approx(expected.loss_kw, abs=1e-4)
    assert verdict.figures["v_min_pu"] == pytest.approx(expected.vmin_pu, abs=1e-6)
    assert verdict.voltages.iloc[0][expected.vmin_bus] == pytest.approx(expected.vmin_pu, abs=1e-6)
