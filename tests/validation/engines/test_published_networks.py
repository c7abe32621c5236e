"""Both engines against pandapower on published networks."""

import shutil
from functools import partial
from pathlib import Path

import pandapower.networks as pn
import pandas as pd
import pytest

from cases.feeders import load_feeder
from cases.feeders.bundled import BUNDLED_FOLDER
from tests.feeders import case33bw
from tests.validation.support import ENGINES, assert_agrees, judged, run_pandapower, schedule_of
from validation.replay import replay

REFERENCE = pd.read_csv(BUNDLED_FOLDER / "reference.csv", index_col="name")


@pytest.fixture(scope="module")
def simbench_net(tmp_path_factory):
    """Reads SimBench's own tables, with the 95 MB of yearly profiles, which no power flow uses, cut to one row."""
    simbench, folder = pytest.importorskip("simbench"), tmp_path_factory.mktemp("simbench")
    for table in Path(simbench.complete_data_path(0)).glob("*.csv"):
        if table.stem.endswith("Profile"):
            with table.open("rb") as rows:
                (folder / table.name).write_bytes(rows.readline() + rows.readline())
        else:
            shutil.copy(table, folder)
    return partial(simbench.get_simbench_net, input_path=str(folder))


NETWORKS = {
    "case33bw": case33bw,
    "cigre_mv": lambda: pn.create_cigre_network_mv(with_der="all"),
    "cigre_lv": pn.create_cigre_network_lv,
    "mv_oberrhein": pn.mv_oberrhein,
    "kerber": pn.create_kerber_landnetz_freileitung_1,
    "example_simple": pn.example_simple,
}
SIMBENCH_CODES = {"simbench_lv": "1-LV-rural1--0-sw", "simbench_mv": "1-MV-rural--0-sw"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*NETWORKS, *SIMBENCH_CODES])
@pytest.mark.slow
def test_both_engines_agree_with_pandapower(name, request):
    net = NETWORKS[name]() if name in NETWORKS else request.getfixturevalue("simbench_net")(SIMBENCH_CODES[name])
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
