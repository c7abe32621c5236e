"""Both engines against pandapower on each single feature. Starting PyPSA is slow, so all are islands of one network."""

import pandapower as pp
import pytest

from tests.validation.features import FEATURES, add_island
from tests.validation.support import ENGINES, assert_agrees, assert_part_agrees, judged, run_pandapower

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def islands():
    net = pp.create_empty_network(sn_mva=10)
    buses = {name: add_island(net, build) for name, build in FEATURES.items()}
    return buses, run_pandapower(net), [judged(net, engine=engine) for engine in ENGINES]


@pytest.mark.parametrize("name", FEATURES)
def test_feature_agrees_with_pandapower(islands, name):
    buses, solved, verdicts = islands
    for verdict in verdicts:
        assert_part_agrees(verdict, solved, buses[name])


def test_all_together_balance_at_the_slacks_and_need_no_fallback(islands):
    _, solved, verdicts = islands
    for verdict in verdicts:
        assert_agrees(verdict, solved)
        assert not any("PyPSA solved them" in note for note in verdict.notes)
