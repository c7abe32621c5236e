"""Cases and results as a release stored them, less the reports, which nothing reads back."""

import gzip
import json
import pickle
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import gridclear
from cases.case import market_of
from markets.market import Method

STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module", params=sorted(STORED.glob("*.zip")), ids=lambda path: path.stem)
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(folder)
    return folder


def test_every_stored_result_opens_whole(stored, tmp_path):
    folders = [summary.parent for summary in sorted(stored.rglob("summary.json"))]
    assert {"compare", "envelopes", "region", "sweep"} <= {folder.name for folder in folders}
    for folder in folders:
        result = gridclear.load_result(folder)
        assert json.loads((folder / "summary.json").read_text()).items() <= result.summary.items(), folder
        shapes = {file.stem: pd.read_csv(file).shape for file in folder.glob("*.csv")}
        assert {key: table.shape for key, table in result.tables.items()} == shapes, folder
        assert result.summary["overall_verdict"] == result.verdict
        if folder.parent == stored:
            assert (result.save(tmp_path / folder.name) / "report.html").is_file()


def test_a_stored_case_clears_as_it_did(stored):
    then = gridclear.load_result(stored / "compare").regimes["envelopes"]
    assert gridclear.run(stored / "case").summary["objective"] == pytest.approx(then.summary["objective"], rel=1e-4)
    assert gridclear.load_case(stored / "case" / "sharing.toml").mechanism == "energy-sharing"
    assert gridclear.load_result(stored / "region").region.contains([0.5, 0.2])


def test_a_stored_network_and_schedule_give_their_verdict(stored):
    folder = stored / "compare" / "unconstrained"
    now, then = gridclear.check(folder / "network.json", folder / "schedule.csv"), gridclear.load_result(folder)
    assert now.verdict == then.verdict == "violations"
    assert now.summary["v_max_pu"] == pytest.approx(then.summary["v_max_pu"])


def test_cases_pickled_by_a_release_are_read_again_from_their_keys():
    sharing, flexibility = pickle.loads(gzip.decompress((STORED / "cases-0.2.pickle.gz").read_bytes()))
    assert (sharing.name, flexibility.mechanism) == ("sharing38", "flexibility-trading")
    assert market_of(flexibility).participants.batteries.power_mw[-1] == 0.4
    cleared = [market_of(case).clear(Method()).figures["cost"] for case in (sharing, gridclear.load_case("sharing38"))]
    assert cleared[0] == pytest.approx(cleared[1])
