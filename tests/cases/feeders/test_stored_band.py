"""A result's network keeps its band, but only for the buses that it had."""

import copy

import pandapower as pp
import pytest

from cases.feeders import load_feeder, network_json
from netsim.band import STORED_BAND
from tests.cases.reading import refusal, saved, street

WIDE, DEFAULT = [0.9, 1.1], [0.95, 1.05]


def stored(low, high, first_release=False):
    net = load_feeder(street().net, v_min_pu=low, v_max_pu=high).net_without_loads()
    if first_release:
        del net[STORED_BAND]
    return net


def bands(feeder):
    return feeder.net.bus[["min_vm_pu", "max_vm_pu"]].to_numpy().tolist()


def test_a_bus_added_in_pandapower_gets_the_default(tmp_path):
    net = pp.from_json_string(network_json(stored(*WIDE)))
    pp.create_bus(net, 0.4)
    pp.create_bus(net, 0.4, min_vm_pu=0.5, max_vm_pu=1.03)
    feeder = load_feeder(saved(tmp_path, pp.to_json(net), "net.json"))
    assert bands(feeder) == [WIDE] * 5 + [DEFAULT, [0.95, 1.03]]
    assert "no voltage band was stored for bus 5, bus 6" in feeder.notes[0]


@pytest.mark.parametrize("first_release", [False, True])
def test_a_bus_made_again_gets_the_default_and_an_edited_one_its_own(first_release):
    net = stored(*WIDE, first_release)
    net.bus = net.bus.drop(4)
    pp.create_bus(net, 0.4)
    net.bus.loc[0, "max_vm_pu"] = 1.2
    assert bands(load_feeder(net)) == [[0.9, 1.2], WIDE, WIDE, WIDE, DEFAULT]


@pytest.mark.parametrize("first_release", [False, True])
def test_the_widest_band_is_kept_where_it_was_asked_for(first_release):
    feeder = load_feeder(stored(0, 2, first_release))
    assert (bands(feeder), feeder.notes) == ([[0, 2]] * 5, ())


def test_a_damaged_record_is_refused():
    net = copy.copy(stored(*WIDE))
    net[STORED_BAND] = [[0, "low"]]
    assert f"{STORED_BAND} is damaged" in refusal(load_feeder, net)
