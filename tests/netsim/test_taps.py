"""Taps and shunt steps against circuits solved by hand. pandapower's power flow has the faults that these look for."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import Characteristic

from cases.feeders import load_feeder
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.physics.radial import extract_radial
from tests.feeders import empty_network
from tests.solving import judges_phasors, optimisers_voltages
from validation.circuit.grid import Grid

pytestmark = pytest.mark.filterwarnings("ignore")

SLACK_PU, LOAD_MVA, RATED_MVA = 1.02, 4 + 1.5j, 10
LEVELS = {"hv": 110, "mv": 20, "lv": 10}
STEPS = np.array([-2, 0, 3])
TABLE = pd.DataFrame(
    {"id_characteristic": 0, "step": STEPS, "voltage_ratio": [0.95, 1, 1.06], "angle_deg": [-2, 0, 5]}
    | {f"vk{side}_percent": 10.0 + STEPS for side in ("", "_hv", "_mv", "_lv")}
    | {f"vkr{side}_percent": 1 + STEPS / 10 for side in ("", "_hv", "_mv", "_lv")}
)


def turn(degrees):
    return np.exp(1j * np.radians(degrees))


def stepped(kind, percent=np.nan, degrees=np.nan):
    return {"changer_type": kind, "step_percent": percent, "step_degree": degrees, "pos": -3, "neutral": 1}


def tabulated(position, kind="Tabular"):
    return {"changer_type": kind, "dependency_table": True, "pos": position, "neutral": 0, "step_percent": 1}


# The settings, the factor on the winding's voltage, and the short-circuit voltage with its resistive part.
CHANGERS = {
    "ratio": (stepped("Ratio", 1.5), 0.94, 10, 1),
    "typed in capitals": (stepped("RATIO", 1.5), 0.94, 10, 1),
    "negative step": (stepped("Ratio", -1.5, 0), 1.06, 10, 1),
    "oblique": (stepped("Ratio", 1.5, 60), 1 - 0.06 * turn(60), 10, 1),
    "symmetrical": (stepped("Symmetrical", 1.5, 90), 1 - 0.06j, 10, 1),
    "ideal in degrees": (stepped("Ideal", degrees=2), turn(-8), 10, 1),
    "ideal in percent": (stepped("Ideal", 2), np.exp(-2j * np.arcsin(0.04)), 10, 1),
    "no type": (stepped(None, 1.5), 1, 10, 1),
    "shared table, low": (tabulated(-2), 0.95 * turn(-2), 8, 0.8),
    "shared table, high": (tabulated(3, "Ratio"), 1.06 * turn(5), 13, 1.3),
    "shared table, no position": (tabulated(np.nan, None), 1, 10, 1),
}
TWO = list(product(CHANGERS, ("hv", "lv"), (None, "hv", "lv")))
THREE = list(product(CHANGERS, LEVELS, (False, True)))
SECOND = {f"tap2_{key}": value for key, value in stepped("Ratio", 0.5, 30).items()}
SECOND_FACTOR = 1 - 0.02 * turn(30)


def impedance(vk, vkr):
    return (vkr + 1j * np.sqrt(vk**2 - vkr**2)) / 100 / RATED_MVA


def tap_columns(name, side):
    settings = {f"tap_{key}": value for key, value in CHANGERS[name][0].items()}
    return settings | {"tap_side": side, "id_characteristic_table": 0}


def islands(table, sides, rows):
    """A transformer for each of `rows`, between a slack and loads of its own."""
    net, count = empty_network(sn_mva=5), len(rows)
    buses = {side: pp.create_buses(net, count, LEVELS[side]) for side in sides}
    net.ext_grid = pd.DataFrame({"bus": buses["hv"], "vm_pu": SLACK_PU})
    pp.create_loads(net, np.concatenate([buses[side] for side in sides[1:]]), LOAD_MVA.real, LOAD_MVA.imag)
    plate = {"pfe_kw": 0.0, "i0_percent": 0.0}
    for side in sides:
        own = f"_{side}" if table == "trafo3w" else ""
        plate |= {f"{side}_bus": buses[side], f"vn_{side}_kv": LEVELS[side], f"sn{own}_mva": RATED_MVA}
        plate |= {f"vk{own}_percent": 10.0, f"vkr{own}_percent": 1.0}
    net[table] = pd.DataFrame(plate).assign(**pd.DataFrame(rows))
    net["trafo_characteristic_table"] = TABLE.copy()
    return net


def solved(net):
    feeder = load_feeder(net)
    return feeder.net, judges_phasors(feeder), optimisers_voltages(feeder)


@pytest.fixture(scope="module")
def two_windings():
    rows = [
        tap_columns(name, side) | {"shift_degree": 150} | (SECOND | {"tap2_side": second} if second else {})
        for name, side, second in TWO
    ]
    return solved(islands("trafo", ("hv", "lv"), rows))


@pytest.fixture(scope="module")
def three_windings():
    rows = [tap_columns(name, side) | {"tap_at_star_point": star, "shift_lv_degree": 150} for name, side, star in THREE]
    return solved(islands("trafo3w", tuple(LEVELS), rows))


@pytest.mark.parametrize("name", CHANGERS)
def test_two_windings(two_windings, name):
    net, phasors, magnitudes = two_windings
    _, factor, *short_circuit = CHANGERS[name]
    for bus, (each, side, second) in zip(net.trafo.lv_bus, TWO, strict=True):
        if each == name:
            high, low = ((factor if side == at else 1) * (SECOND_FACTOR if second == at else 1) for at in ("hv", "lv"))
            voltage = source = SLACK_PU * low / high * turn(-150)
            for _ in range(50):
                voltage = source - impedance(*short_circuit) * abs(low) ** 2 * np.conj(LOAD_MVA / voltage)
            assert (phasors[bus], magnitudes[bus]) == pytest.approx((voltage, abs(voltage)), abs=1e-8)


@pytest.mark.parametrize("name", CHANGERS)
def test_three_windings(three_windings, name):
    net, phasors, magnitudes = three_windings
    _, factor, *short_circuit = CHANGERS[name]
    for buses, (each, side, star) in zip(net.trafo3w[["mv_bus", "lv_bus"]].to_numpy(), THREE, strict=True):
        if each == name:
            factors = np.array([factor if side == at else 1 for at in LEVELS])
            # Seen from the star, a winding's impedance lies beyond a tap that is at the star point.
            legs = impedance(*short_circuit) / 2 / (abs(factors) ** 2 if star else np.ones(3))
            inner = np.full(2, source := SLACK_PU / factors[0])
            for _ in range(50):
                current = np.conj(LOAD_MVA / inner)
                inner = source - legs[0] * current.sum() - legs[1:] * current
            voltage = inner * factors[1:] * turn(np.array([0, -150]))
            assert phasors[buses].to_numpy() == pytest.approx(voltage, abs=1e-8)
            assert magnitudes[buses].to_numpy() == pytest.approx(abs(voltage), abs=1e-8)


def highest_voltage(net, p_mw):
    net.ext_grid = pd.DataFrame({"bus": [0], "vm_pu": SLACK_PU})
    net.sgen = pd.DataFrame({"bus": [1], "p_mw": p_mw})
    return abs(judges_phasors(load_feeder(net))).max()


def test_the_overvoltage_behind_a_shared_table():
    net = empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4])
    pp.create_transformers_from_parameters(net, [0, 0], [1, 2], 0.4, 20, 0.4, 1, 6, 0, 0)
    net.trafo = net.trafo.assign(**tap_columns("shared table, low", "hv") | {"tap_pos": [-2, 0]})
    net["trafo_characteristic_table"] = TABLE.assign(vk_percent=6, vkr_percent=1)
    assert highest_voltage(net, 0.1) == pytest.approx(1.07592, abs=5e-6)


def test_the_overvoltage_behind_a_star_point_tap():
    net = empty_network()
    pp.create_buses(net, 3, list(LEVELS.values()))
    plate = (*LEVELS.values(), 40, 25, 15, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.1)
    pp.create_transformer3w_from_parameters(net, 0, 1, 2, *plate, tap_at_star_point=True)
    net.trafo3w = net.trafo3w.assign(**tap_columns("ratio", "hv"))
    assert highest_voltage(net, 1) == pytest.approx(1.08518, abs=5e-6)


@pytest.fixture(scope="module")
def plain():
    return load_feeder(islands("trafo", ("hv", "lv"), [tap_columns("shared table, low", "hv")])).net


def test_a_position_that_is_set_after_loading_counts(plain):
    feeder = Feeder.from_net(plain)
    feeder.net.load["scaling"] = 0.0
    for position, ratio in zip(STEPS, TABLE.voltage_ratio, strict=True):
        feeder.net.trafo["tap_pos"] = position
        assert abs(judges_phasors(feeder)[1]) == pytest.approx(SLACK_PU / ratio)


def test_a_curve_of_pandapower_2_gives_the_impedance(plain):
    net = copy.deepcopy(plain)
    curve = Characteristic(net, [-4, 0], [6, 10]).index
    net.trafo = net.trafo.assign(tap_dependency_table=False, tap_changer_type="Ideal", tap_dependent_impedance=True)
    net.trafo["vk_percent_characteristic"] = curve
    assert 1 / Grid.from_feeder(Feeder.from_net(net)).circuit.series == pytest.approx([impedance(8, 1)])


def test_empty_optional_cells_keep_the_iron_losses():
    for table, sides, column in (
        ("trafo", ("hv", "lv"), "leakage_reactance_ratio_hv"),
        ("trafo3w", tuple(LEVELS), "loss_side"),
    ):
        circuit = Grid.from_feeder(load_feeder(islands(table, sides, [{"pfe_kw": 20.0, column: None}]))).circuit
        assert circuit.total_shunt.real.sum() == pytest.approx(0.02, rel=1e-3)


def test_shunt_steps():
    net = empty_network()
    buses = pp.create_buses(net, 5, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 1, 0.1, 0.1, 0, 1)
    steps = {"step": [2, 1, 0, 3, 2], "step_dependency_table": [True, True, True, False, False]}
    net.shunt = pd.DataFrame(
        {"bus": buses, "q_mvar": -0.1, "id_characteristic_table": 7, "vn_kv": [20] * 4 + [40]} | steps
    )
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 7, "step": [1, 2, 3], "q_mvar": [-0.25, -0.7, -0.9], "p_mw": [0.01, 0.02, 0.03]}
    )
    feeder, expected = load_feeder(net), [0.02 + 0.7j, 0.01 + 0.25j, 0, 0.3j, 0.05j]
    assert Grid.from_feeder(feeder).circuit.node_shunt == pytest.approx(expected)
    assert extract_radial(feeder).node_shunt == pytest.approx(expected)
    feeder.net.shunt.loc[1, "step"] = 4
    with pytest.raises(
        InputError, match="shunt 1: shunt_characteristic_table has no row for id_characteristic 7 at step 4"
    ):
        Grid.from_feeder(feeder)


UNTABULATED = {"tap_dependency_table": False, "tap_changer_type": "Ratio"}
CURVED = UNTABULATED | {"tap_dependent_impedance": True}
REFUSALS = {
    "no row for id_characteristic 0 at step 1": ({"tap_pos": 1}, {}),
    "no row for id_characteristic 5": ({"id_characteristic_table": 5}, {}),
    "rows that differ": ({}, {"step": -2}),
    "no number in vk_percent": ({}, {"vk_percent": np.nan}),
    "no number in angle_deg": ({}, {"angle_deg": "two"}),
    "voltage_ratio .* must be above zero": ({}, {"voltage_ratio": -1}),
    "vk_percent is zero, not a number, or below vkr_percent": ({}, {"vkr_percent": 50}),
    "tap_side must be one of hv, lv": ({"tap_side": None}, {}),
    "tap_side must be one of": (UNTABULATED | {"tap_side": "mv"}, {}),
    "is Tabular, but tap_dependency_table is not set": ({"tap_dependency_table": False}, {}),
    "tap_changer_type must be Ratio": (UNTABULATED | {"tap_changer_type": "OLTC"}, {}),
    "not both": (UNTABULATED | {"tap_changer_type": "Ideal", "tap_step_degree": 1}, {}),
    "no usable impedance or ratio": (UNTABULATED | {"tap_pos": -150}, {}),
    "only the first tap changer": ({"tap2_dependency_table": True, "tap2_pos": 1}, {}),
    "names no curve": (CURVED, {}),
    "vk_percent_characteristic 3 is no usable curve": (CURVED | {"vk_percent_characteristic": 3}, {}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_resolved_is_refused(plain, message):
    net, (settings, table) = copy.copy(plain), REFUSALS[message]
    net.trafo, net["trafo_characteristic_table"] = plain.trafo.assign(**settings), TABLE.assign(**table)
    with pytest.raises(InputError, match=f"trafo 0: .*{message}"):
        extract_radial(Feeder("feeder", net))


def test_a_second_changer_on_three_windings_is_refused():
    with pytest.raises(InputError, match=r"trafo3w 0: .* only one tap changer"):
        Grid.from_feeder(load_feeder(islands("trafo3w", tuple(LEVELS), [SECOND])))
