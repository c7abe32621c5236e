"""From the duals of limits to what one more MW costs at each site."""

import numpy as np

from netsim.models.network import Network
from netsim.models.problem import MarginalCosts
from netsim.models.stress import Stress
from netsim.physics import Flow


def marginal_costs(
    network: Network, stress: Stress, duals: np.ndarray, energy: np.ndarray, loss: np.ndarray
) -> tuple[MarginalCosts, MarginalCosts]:
    """Of raising the box's high end, and of lowering its low end. `duals` are in money per unit of excess."""
    on_voltage = network.limits.on_voltage[stress.limit]

    def parts(weight: np.ndarray, energy: np.ndarray, loss: np.ndarray) -> MarginalCosts:
        congestion, voltage = np.zeros((2, *network.shape))
        cost = duals[:, None] * stress.tangents.real * weight
        np.add.at(congestion, stress.interval[~on_voltage], cost[~on_voltage])
        np.add.at(voltage, stress.interval[on_voltage], cost[on_voltage])
        return MarginalCosts(congestion, voltage, energy, loss)

    nothing = np.zeros(network.shape)
    return parts(stress.share, energy, loss), parts(stress.share - 1, nothing, nothing)


def limit_costs_at_nodes(
    network: Network, flow: Flow, interval: np.ndarray, limit: np.ndarray, duals: np.ndarray
) -> np.ndarray:
    """The congestion and the voltage part, each intervals by nodes, from the duals of some limits at one point."""
    parts = np.zeros((2, *flow.voltage_pu.shape))
    if len(limit):
        cost = duals[:, None] * flow.excess_tangents(interval, limit).real
        np.add.at(parts, (network.limits.on_voltage[limit].astype(int), interval), cost)
    return parts
