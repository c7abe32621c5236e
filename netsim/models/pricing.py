"""From the duals of limits to what one more MW costs at each site."""

import numpy as np

from netsim.models.network import Network
from netsim.models.problem import MarginalCosts
from netsim.models.stress import Stress


def marginal_costs(
    network: Network, stress: Stress, duals: np.ndarray, energy: np.ndarray, loss: np.ndarray
) -> tuple[MarginalCosts, MarginalCosts]:
    """Of raising the box's high end, and of lowering its low end. `duals` are in money per unit of excess."""
    on_voltage = network.radial.limits.on_voltage[stress.limit]

    def parts(weight: np.ndarray, energy: np.ndarray, loss: np.ndarray) -> MarginalCosts:
        congestion, voltage = np.zeros((2, *network.shape))
        cost = duals[:, None] * stress.tangents.real * weight
        np.add.at(congestion, stress.interval[~on_voltage], cost[~on_voltage])
        np.add.at(voltage, stress.interval[on_voltage], cost[on_voltage])
        return MarginalCosts(congestion, voltage, energy, loss)

    nothing = np.zeros(network.shape)
    return parts(stress.share, energy, loss), parts(stress.share - 1, nothing, nothing)
