"""Small networks with zero-sequence data, and schedules with phases."""

from dataclasses import replace

import pandapower as pp
import pandas as pd

from cases.feeders.empty_network import empty_network
from netsim.envelopes import Envelopes
from netsim.schedule import site_index

TIMES = pd.date_range("2026-06-01 12:00", periods=3, freq="30min")
STIFF = {"s_sc_max_mva": 1e12, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
Z1_OHM, Z0_OHM = 0.1 + 0.03j, 0.4 + 0.1j


def add_line(net, start, end, nanofarad=0.0):
    return pp.create_line_from_parameters(
        net, start, end, 1.0, Z1_OHM.real, Z1_OHM.imag, nanofarad, 0.1,
        r0_ohm_per_km=Z0_OHM.real, x0_ohm_per_km=Z0_OHM.imag, c0_nf_per_km=nanofarad / 2,
    )  # fmt: skip


def one_line():
    """A stiff 400 V source at bus 0, and a 100 A line to bus 1."""
    net = empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0, **STIFF)
    add_line(net, 0, 1)
    return net


def street(vector_group="Dyn", shift_degree=150):
    """A weak 10 kV source at bus 0, a transformer to bus 1, and lines on to buses 2 and 3."""
    net = empty_network()
    pp.create_bus(net, 10.0)
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0, s_sc_max_mva=5.0, rx_max=0.4, x0x_max=2.0, r0x0_max=0.2)
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.16, 10.0, 0.4, 1.2, 4.0, 0.0, 0.0, shift_degree, vector_group=vector_group, vk0_percent=3.5,
        vkr0_percent=1.1, mag0_percent=1000, mag0_rx=0.1, si0_hv_partial=0.9, tap_side="hv", tap_neutral=0, tap_min=-4,
        tap_max=4, tap_step_percent=1.5, tap_pos=0, tap_changer_type="Ratio",
    )  # fmt: skip
    add_line(net, 1, 2, 400.0)
    add_line(net, 2, 3, 400.0)
    return net


def sites(*rows, times=TIMES[:1]):
    """From a participant, a bus, a phase and kW for each site. The kW may be one for each time."""
    columns = ("participant", "bus", "phase", "p_kw")
    return pd.concat([pd.DataFrame({"time": times, **dict(zip(columns, row, strict=True))}) for row in rows])


def by_phase(result, time=TIMES[0]):
    table = result.phase_voltages
    return table[table.time == time].pivot(index="bus", columns="phase", values="vm_pu")


def runpp_3ph(net):
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10, max_iteration=100)
    return net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()


def unbalance_limited(feeder, percent):
    return replace(feeder, phases=replace(feeder.phases, max_unbalance_percent=percent))


def envelopes_kw(limits, times=TIMES[:1]):
    """`limits` maps a bus and a phase to the import and the export limit."""
    columns = site_index([f"site {k}" for k in range(len(limits))], *zip(*limits, strict=True))
    return Envelopes(
        *(pd.DataFrame([way] * len(times), times, columns) / 1000 for way in zip(*limits.values(), strict=True))
    )
