"""Whatever the replay cannot represent is refused or warned of, by name."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl

from netsim.errors import InputError
from netsim.feeder import Feeder, Tolerance
from netsim.schedule import Schedule
from tests.validation.features import TAP, three_winding_transformer, transformer
from tests.validation.support import chain, hours, schedule_of, site_table
from validation.circuit.grid import Grid
from validation.replay import replay


@pytest.fixture(scope="module")
def plain():
    net = chain(3, max_i_ka=0.2)
    transformer(net, 2, **TAP)
    pp.create_switch(net, 1, 1, "l")
    return net


def cell(table, **values):
    def edit(net):
        for column, value in values.items():
            net[table][column] = [value, *net[table].get(column, pd.Series(np.nan, net[table].index)).iloc[1:]]

    return edit


REFUSALS = {
    "svc 0: FACTS": lambda net: pp.create_svc(net, 1, 1, -10, 1, 130),
    "dcline 0: FACTS and DC": lambda net: pp.create_dcline(net, 0, 2, 1, 1, 0, 1, 1),
    "impedance 0: .* differs by direction": lambda net: pp.create_impedance(net, 0, 2, 0.1, 0.1, 1, rtf_pu=0.2),
    "line 0: its impedance is zero": cell("line", r_ohm_per_km=0.0, x_ohm_per_km=0.0),
    "line 0: length_km must be above zero": cell("line", length_km=-1.0),
    "line 0: max_i_ka must be above zero": cell("line", max_i_ka=0.0),
    "line 0: rating_mva must be above zero": cell("line", rating_mva="large"),
    "line 0: in_service must be true or false": cell("line", in_service="no"),
    "line 0: the identifier is used twice": lambda net: net.line.rename(index={1: 0}, inplace=True),
    "load 0: p_mw is not a finite number": cell("load", p_mw=np.nan),
    "load 0: its bus 99 is not in": cell("load", bus=99),
    "load 0: .* more than 100": cell("load", const_z_p_percent=60.0, const_i_p_percent=60.0),
    "trafo 0: vkr_percent is above": cell("trafo", vkr_percent=9.0),
    "trafo 0: vk_percent is zero": cell("trafo", vk_percent=0.0, vkr_percent=0.0),
    "trafo 0: .* no usable impedance or ratio": cell("trafo", tap_pos=-40),
    "pandapower cannot convert": lambda net: net.pop("ssc"),
    "trafo 0: .* id_characteristic_table is empty": cell("trafo", tap_dependency_table=True),
    "motor 0: cos_phi is above 1": lambda net: pp.create_motor(net, 1, 0.1, 1.2),
    "bus 1: its shunt has no finite": lambda net: pp.create_shunt(net, 1, 0.1, vn_kv=0),
    "bus 0: min_vm_pu must be": cell("bus", min_vm_pu=np.nan),
    "switch 0: et must be": cell("switch", et="x"),
    "switch 0: it joins a bus that is not": cell("switch", et="b", element=99),
    "switch 0: its bus is not an end": cell("switch", bus=0, closed=False),
    "nothing supplies the network": cell("ext_grid", in_service=False),
    "gen 0: its voltage set point differs from that of ext_grid 0": lambda net: pp.create_gen(net, 0, 1, vm_pu=1.03),
}
WARNINGS = {
    "controller 0: controllers do not run": lambda net: ConstControl(net, "load", "p_mw", [0]),
    "asymmetric_load 0: the model is balanced": lambda net: pp.create_asymmetric_load(net, 1, 0.1),
    "heat_pump 0: this kind of element": lambda net: net.update(heat_pump=pd.DataFrame({"bus": [1]})),
    "trafo 0: tap_pos is ignored, as in pandapower, because tap_changer_type": cell("trafo", tap_changer_type=None),
    "trafo 0: tap_pos is ignored, as in pandapower, because tap_side": cell("trafo", tap_side=None),
    "trafo 0: tap_pos is outside tap_min to tap_max": cell("trafo", tap_min=-1, tap_max=1),
    "trafo3w 0: loss_side is no winding": lambda net: three_winding_transformer(net, 1, loss_side="star"),
    "line 0: rating_mva bounds the parallel units together": cell("line", parallel=2, rating_mva=3.0),
    "load 0: const_z_percent is not read": cell("load", const_z_percent=50.0),
    "line 0: resistance is not corrected": cell("line", temperature_degree_celsius=80.0),
    "line 0: the ends have different nominal voltages": cell("bus", vn_kv=10.0),
    "switch 0: z_ohm acts only": cell("switch", z_ohm=0.1),
    "trafo 0: autoTap is set": cell("trafo", autoTap=1),
    "bus 4: no path to a slack": lambda net: pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1),
}


def edited(net, edit):
    feeder = Feeder.from_net(net)
    edit(feeder.net)
    return feeder


@pytest.mark.parametrize("message", REFUSALS)
def test_network_is_refused(plain, message):
    with pytest.raises(InputError, match=message):
        Grid.from_feeder(edited(plain, REFUSALS[message]))


@pytest.mark.parametrize("message", WARNINGS)
def test_network_gets_one_warning(plain, message):
    (note,) = Grid.from_feeder(edited(plain, WARNINGS[message])).notes
    assert note.startswith(message)


def test_warnings_reach_the_verdict(plain):
    feeder = replace(edited(plain, cell("switch", z_ohm=0.1)), notes=("from the reader",))
    uneven = site_table({("home", 1): [0, 0, 0, 0]}).iloc[[0, 1, 3]]
    notes = replay(feeder, Schedule.at_unity_power_factor(uneven)).notes
    assert [note[:15] for note in notes] == ["from the reader", "switch 0: z_ohm", "The intervals a"]


GOOD = site_table({("home", 1): [0.1, 0.2]})
SCHEDULES = {
    "home at bus 1, 2026-06-01T01:00: p_mw is not a finite": schedule_of({("home", 1): [0, np.nan]}),
    "bus 9 is not in": schedule_of({("home", 9): [0]}),
    "the same times and sites": Schedule(GOOD, GOOD.iloc[:1]),
    "must rise": Schedule.at_unity_power_factor(GOOD.iloc[::-1]),
    "at least one interval": Schedule.at_unity_power_factor(GOOD.iloc[:0]),
    "labelled by participant and bus": Schedule.at_unity_power_factor(GOOD.droplevel("participant", axis=1)),
}


@pytest.mark.parametrize("message", SCHEDULES)
def test_schedule_is_refused(plain, message):
    with pytest.raises(InputError, match=message):
        replay(Feeder.from_net(plain), SCHEDULES[message])


@pytest.mark.parametrize(
    ("changes", "engine", "message"),
    [
        ({}, "slow", "unknown engine 'slow'"),
        ({"load_scale": pd.Series([1.0], hours(1))}, "pypsa", "does not cover every interval"),
        ({"load_scale": np.nan}, "pypsa", "one finite number"),
        ({"tolerance": Tolerance(voltage_pu=np.nan)}, "pypsa", "tolerances must be numbers"),
    ],
)
def test_option_is_refused(plain, changes, engine, message):
    with pytest.raises(InputError, match=message):
        replay(replace(Feeder.from_net(plain), **changes), schedule_of(count=2), engine)
