"""The feeder's losses as a function of the sites' injections."""

from functools import cached_property

import numpy as np

from netsim.models.network import Box, Network
from netsim.physics import Flow


class LossModel:
    """Mean losses to second order. For a change d in an interval's injections, they are about

    `loss_mw + tangents . d + curvature . |d @ passes|^2`, where `passes` is sites by paths.
    """

    def __init__(self, network: Network, box: Box, scenarios: int) -> None:
        self._network, self._shares = network, scenario_shares(scenarios)
        self._flow = _scenario_flow(network, box, scenarios)
        into_paths, self.passes = network.physics.loss_paths
        self.loss_mw = self._mean(self._flow.loss_mw(), 0)[:, 0]
        self.curvature = self._mean(self._flow.loss_curvature(), 2) @ into_paths

    @cached_property
    def tangents(self) -> np.ndarray:
        return self._mean(self._flow.loss_tangents()[:, self._network.physics.site_nodes], 1)

    def _mean(self, values: np.ndarray, power: int) -> np.ndarray:
        count = len(self._shares)
        return np.tensordot(self._shares**power / count, values.reshape(count, len(self._network.timeline), -1), 1)


def scenario_shares(scenarios: int) -> np.ndarray:
    return np.arange(1, scenarios + 1) / scenarios


def mean_ac_loss_mw(network: Network, box: Box, scenarios: int) -> np.ndarray:
    """For each interval, whatever the network's model. NaN where a power flow has no solution."""
    return _scenario_flow(network, box, scenarios, "ac").loss_mw().reshape(scenarios, -1).mean(axis=0)


def _scenario_flow(network: Network, box: Box, scenarios: int, model: str | None = None) -> Flow:
    if scenarios == 1 and model is None:
        return network.flow_in(box)
    injection = np.multiply.outer(scenario_shares(scenarios), box.high_mw + 1j * box.q_mvar)
    return network.flow(np.tile(network.intervals, scenarios), injection.reshape(-1, len(network.sites)), model)
