"""The optimiser's worst points against a general optimiser on the judge's power flow."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize

from netsim.feeder import Feeder
from netsim.models import Box, Network
from netsim.models.stress import Stress, find_stress
from netsim.physics import Kind
from netsim.schedule import site_index
from netsim.timeline import Timeline
from tests.feeders import scaled
from tests.validation.support import chain, hours, points_at
from validation.circuit.grid import Grid
from validation.engines.fast_engine import solve_with_power_grid_model


@pytest.mark.slow
def test_voltages_that_share_a_climb_each_reach_their_own_peak():
    net, lengths = chain(2, r_ohm=8, x_ohm=40), np.array([0.1, 0.11, 0.12, 0.5, 1.0])
    buses = pp.create_buses(net, len(lengths), net.bus.vn_kv[0])
    pp.create_lines_from_parameters(net, [1] * len(buses), buses, lengths, 3, 1, 0, np.nan)
    feeder, most_mw = Feeder.from_net(net, v_min_pu=0.8, v_max_pu=1.01), np.full((1, len(buses)), 0.8)
    network = Network(feeder, Timeline(hours(1)), site_index(list("abcde"), buses))
    grid, limits, nodes = Grid.from_feeder(feeder), network.limits, network.physics.site_nodes
    watched = np.array(
        [(0, 0, *np.flatnonzero((limits.node == node) & (limits.kind == Kind.OVERVOLTAGE))) for node in nodes]
    )
    stress = find_stress(network, Box.of_limits(0 * most_mw, most_mw), watched)

    def vm_pu(p_mw, bus):
        return abs(solve_with_power_grid_model(grid, points_at(scaled(1), buses, p_mw[None]))[0, grid.node_of_bus[bus]])

    for bus, limit in zip(buses, watched[:, 2], strict=True):
        peak = minimize(
            lambda p_mw, bus: -100 * vm_pu(p_mw, bus), most_mw[0] / 2, bus, bounds=[(0, 0.8)] * 5, options={"eps": 1e-5}
        )
        row = stress[stress.limit == limit]
        found = vm_pu(0.8 * row.share[0], bus)
        assert found == pytest.approx(-peak.fun / 100, abs=1e-5) and found > vm_pu(most_mw[0], bus) + 1e-3
        assert row.excess == pytest.approx((found**2 - 1.01**2) / (2 * 1.01), abs=1e-7)


def past_the_peak():
    """The voltage is 1 pu with no export, 0.996 pu with all 4 MW, and highest half way."""
    feeder = Feeder.from_net(chain(2, r_ohm=8, x_ohm=40), v_min_pu=0.8, v_max_pu=1.01)
    network = Network(feeder, Timeline(hours(1)), site_index(["a"], [1]))
    return network, Box.of_limits(np.zeros((1, 1)), np.full((1, 1), 4.0))


def test_a_peak_is_found_although_both_corners_are_far_below_the_limit():
    network, box = past_the_peak()
    # At the top of the curve, the voltage is |z| / x times the source's.
    squared_pu = 1 + (8 / 40) ** 2
    assert find_stress(network, box).excess.max() == pytest.approx((squared_pu - 1.01**2) / (2 * 1.01), abs=1e-6)


def test_a_voltage_with_two_rows_climbs_on_from_the_higher():
    network, box = past_the_peak()
    peak = find_stress(network, box)
    peak = peak[network.limits.kind[peak.limit] == Kind.OVERVOLTAGE]
    stuck = replace(peak, share=peak.share / 2, excess=peak.excess - 1e-3, promise=peak.promise + 1)

    def highest(*before):
        return find_stress(network, box, peak.keys, Stress.joined(before)).excess.max()

    assert highest(stuck) < peak.excess.max() - 1e-3
    assert highest(stuck, peak) == pytest.approx(peak.excess.max(), abs=1e-7)
