"""The feeder's losses as a function of the sites' injections."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netsim.models.network import Box, Network
from netsim.radial import AcFlow, Flow


@dataclass(frozen=True, eq=False)
class LossModel:
    """Mean losses to second order. For a change d in an interval's injections, they are about

    `loss_mw + tangents . d + curvature . |d @ passes|^2`, where `passes` is sites by runs of branches.
    """

    loss_mw: np.ndarray
    tangents: np.ndarray
    curvature: np.ndarray
    passes: sparse.csr_array


def scenario_shares(scenarios: int) -> np.ndarray:
    return np.arange(1, scenarios + 1) / scenarios


def model_losses(network: Network, box: Box, scenarios: int) -> LossModel:
    flow, shares = _scenario_flow(network, box, scenarios), scenario_shares(scenarios)

    def mean(values: np.ndarray, power: int) -> np.ndarray:
        return np.tensordot(shares**power / scenarios, values.reshape(scenarios, len(network.timeline), -1), 1)

    carrying = np.flatnonzero(network.carries_sites)
    runs, run_of_branch = np.unique(network.segment[carrying], return_inverse=True)
    size = (len(network.radial.tree), len(runs))
    into_runs = sparse.csr_array((np.ones(len(carrying)), (carrying, run_of_branch)), size)
    return LossModel(
        loss_mw=mean(flow.loss_mw(), 0)[:, 0],
        tangents=mean(flow.loss_tangents()[:, network.site_nodes], 1),
        curvature=mean(flow.loss_curvature(), 2) @ into_runs,
        passes=sparse.csr_array(network.sites_downstream(runs).T.astype(float)),
    )


def mean_ac_loss_mw(network: Network, box: Box, scenarios: int) -> np.ndarray:
    """For each interval, whatever the network's model. NaN where a power flow has no solution."""
    return _scenario_flow(network, box, scenarios, AcFlow).loss_mw().reshape(scenarios, -1).mean(axis=0)


def _scenario_flow(network: Network, box: Box, scenarios: int, physics: type[Flow] | None = None) -> Flow:
    injection = np.multiply.outer(scenario_shares(scenarios), box.high_mw + 1j * box.q_mvar)
    return network.flow(np.tile(network.intervals, scenarios), injection.reshape(-1, len(network.sites)), physics)
