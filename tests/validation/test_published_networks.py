"""Both engines against pandapower on published networks."""

import pandapower.networks as pn
import pytest

from tests.validation.support import ENGINES, assert_agrees, judged, run_pandapower


def simbench(code):
    return pytest.importorskip("simbench").get_simbench_net(code)


NETWORKS = {
    "case33bw": pn.case33bw,
    "cigre_mv": lambda: pn.create_cigre_network_mv(with_der="all"),
    "cigre_lv": pn.create_cigre_network_lv,
    "mv_oberrhein": pn.mv_oberrhein,
    "kerber": pn.create_kerber_landnetz_freileitung_1,
    "example_simple": pn.example_simple,
    "example_multivoltage": pn.example_multivoltage,
    "case14": pn.case14,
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
