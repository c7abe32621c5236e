"""Small networks with one feature each. Each function adds its feature to a 20 kV chain of three buses."""

import numpy as np
import pandapower as pp

FEATURES = {}


def feature(build):
    FEATURES[build.__name__] = build
    return build


def add_island(net, build):
    """Returns the buses of the new island."""
    before = net.bus.index
    buses = pp.create_buses(net, 3, 20, index=7 * len(before) + np.array([5, 0, 3]))
    pp.create_ext_grid(net, buses[0], vm_pu=1.01)
    line(net, *buses[:2])
    line(net, *buses[1:])
    pp.create_load(net, buses[1], 0.8, 0.3)
    build(net, *buses)
    return net.bus.index.difference(before)


def line(net, start, end, **options):
    return pp.create_line_from_parameters(net, start, end, 3, 0.4, 0.3, 200, 0.2, **options)


def loaded_bus(net, vn_kv=20, p_mw=0.2, **options):
    bus = pp.create_bus(net, vn_kv, **options)
    pp.create_load(net, bus, p_mw, p_mw / 3)
    return bus


def transformer(net, bus, **options):
    nameplate = {"sn_mva": 0.4, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vkr_percent": 1.2, "vk_percent": 5}
    options = nameplate | {"pfe_kw": 0, "i0_percent": 0} | options
    return pp.create_transformer_from_parameters(net, bus, loaded_bus(net, 0.4), **options)


def three_winding_transformer(net, bus, **options):
    return pp.create_transformer3w_from_parameters(
        net, bus, loaded_bus(net, 10, 0.7), loaded_bus(net, 0.4, 0.4), 20, 10, 0.4, 2, 1.5, 0.5, 8, 9, 10, 0.4, 0.5,
        0.6, 3, 0.4, shift_lv_degree=150, **options,
    )  # fmt: skip


TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
TRANSFORMERS = {
    "iron_losses": {"pfe_kw": 2, "i0_percent": 1},
    "shift_of_150_degrees": {"shift_degree": 150},
    "off_nominal_windings": {"vn_hv_kv": 21, "vn_lv_kv": 0.41},
    "tap_on_high_side": TAP,
    "tap_on_low_side": TAP | {"tap_side": "lv", "pfe_kw": 2, "i0_percent": 1},
    "tap_with_angle": TAP | {"tap_step_degree": 30},
    "tap_without_changer_type": TAP | {"tap_changer_type": None},
    "parallel_derated_transformers": {"parallel": 2, "df": 0.8},
}
FEATURES |= {name: lambda net, a, b, c, o=options: transformer(net, c, **o) for name, options in TRANSFORMERS.items()}
FEATURES |= {
    "mesh": lambda net, a, b, c: line(net, a, c),
    "tie_line_out_of_service": lambda net, a, b, c: line(net, a, c, in_service=False),
    "tie_line_open_at_one_end": lambda net, a, b, c: pp.create_switch(net, c, line(net, a, c), "l", closed=False),
    "parallel_derated_lines": lambda net, a, b, c: line(net, c, loaded_bus(net), parallel=3, df=0.7),
    "line_conductance": lambda net, a, b, c: line(net, c, loaded_bus(net), g_us_per_km=20),
    "closed_coupler": lambda net, a, b, c: pp.create_switch(net, c, loaded_bus(net), "b"),
    "open_coupler": lambda net, a, b, c: pp.create_switch(net, a, c, "b", closed=False),
    "coupler_with_impedance": lambda net, a, b, c: pp.create_switch(net, c, loaded_bus(net), "b", z_ohm=2),
    "line_between_fused_buses": lambda net, a, b, c: pp.create_switch(net, b, c, "b"),
    "bus_out_of_service": lambda net, a, b, c: line(net, c, pp.create_bus(net, 20, in_service=False)),
    "second_external_grid": lambda net, a, b, c: pp.create_ext_grid(net, c, vm_pu=1.02, va_degree=-1),
    "neighbouring_external_grids": lambda net, a, b, c: pp.create_ext_grid(net, b, vm_pu=1.0, va_degree=0.5),
    "slack_generator": lambda net, a, b, c: pp.create_gen(net, c, 0.3, vm_pu=1.015, slack=True),
    "pv_generator": lambda net, a, b, c: pp.create_gen(net, c, 1.0, vm_pu=1.015, scaling=0.5),
    "load_on_the_slack": lambda net, a, b, c: pp.create_load(net, a, 0.5, 0.1),
    "scaled_load": lambda net, a, b, c: pp.create_load(net, c, 2, 1, scaling=0.3),
    "load_out_of_service": lambda net, a, b, c: pp.create_load(net, c, 2, 1, in_service=False),
    "static_generator": lambda net, a, b, c: pp.create_sgen(net, c, 2, 0.5, min_q_mvar=-0.1, max_q_mvar=0.1),
    "charging_storage": lambda net, a, b, c: pp.create_storage(net, c, 0.6, 2, q_mvar=0.1),
    "motor": lambda net, a, b, c: pp.create_motor(net, c, 0.5, 0.85, efficiency_percent=92, loading_percent=80),
    "shunt": lambda net, a, b, c: pp.create_shunt(net, c, -0.4, p_mw=0.01, vn_kv=21, step=2, max_step=3),
    "ward": lambda net, a, b, c: pp.create_ward(net, c, 0.3, 0.1, 0.2, 0.1),
    "extended_ward": lambda net, a, b, c: pp.create_xward(net, c, 0.3, 0.1, 0.2, 0.1, 1, 20, 1.02),
    "single_phase_load": lambda net, a, b, c: pp.create_asymmetric_load(net, c, p_a_mw=0.4, q_a_mvar=0.1),
    "single_phase_generator": lambda net, a, b, c: pp.create_asymmetric_sgen(net, c, p_b_mw=0.4),
    "three_windings": lambda net, a, b, c: three_winding_transformer(net, c),
    "three_windings_with_tap": lambda net, a, b, c: three_winding_transformer(net, c, **TAP | {"tap_side": "mv"}),
}


@feature
def voltage_dependent_load(net, a, b, c):
    shares = {"const_z_p_percent": 30, "const_i_p_percent": 50, "const_z_q_percent": 70, "const_i_q_percent": 10}
    pp.create_load(net, c, 3, 1, **shares)


@feature
def impedance_with_unequal_shunts(net, a, b, c):
    shunts = {"gf_pu": 0.001, "bf_pu": 0.01, "gt_pu": 0.003, "bt_pu": -0.02}
    pp.create_impedance(net, c, loaded_bus(net), 0.02, 0.04, 10, **shunts)


@feature
def transformer_open_on_its_low_side(net, a, b, c):
    idle = transformer(net, c, pfe_kw=2, i0_percent=1)
    pp.create_switch(net, net.trafo.lv_bus[idle], idle, "t", closed=False)


@feature
def open_winding(net, a, b, c):
    opened = three_winding_transformer(net, c)
    pp.create_switch(net, net.trafo3w.mv_bus[opened], opened, "t3", closed=False)


@feature
def phase_shifter_in_a_mesh(net, a, b, c):
    pp.create_transformer_from_parameters(net, a, c, 5, 20, 20, 0.5, 6, 1, 0.1, shift_degree=2)


@feature
def generator_in_an_island(net, a, b, c):
    cut_off = loaded_bus(net)
    line(net, c, cut_off, in_service=False)
    pp.create_gen(net, cut_off, 0.2)
