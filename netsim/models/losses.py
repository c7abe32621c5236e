"""The feeder's losses as a function of the sites' injections."""

from collections.abc import Callable

import numpy as np

from netsim.models.blocks import in_blocks
from netsim.models.box import Box
from netsim.models.network import Network
from netsim.physics.flow import SolvedFlow
from netsim.rows import distinct


class LossModel:
    """After a change d in an interval's injections, the mean losses over the scenarios are about

    `loss_mw + sensitivities . d + curvature . |d @ passes|^2`, where `passes` is sites by paths.
    The sensitivities are left at zero unless the losses are `priced`.
    """

    def __init__(self, network: Network, box: Box, scenarios: int, priced: bool = True) -> None:
        sites = network.physics.site_nodes
        into_paths, self.passes = network.physics.loss_paths

        def read(flow: SolvedFlow) -> tuple[np.ndarray, ...]:
            loss_mw = flow.loss_mw()
            slopes = flow.loss_sensitivities()[:, sites] if priced else np.zeros((len(loss_mw), len(sites)))
            curvature = np.broadcast_to(flow.loss_curvature(), (len(loss_mw), into_paths.shape[0]))
            return loss_mw, slopes, curvature @ into_paths

        self.loss_mw, self.sensitivities, self.curvature = (
            np.tensordot(scenario_shares(scenarios) ** power / scenarios, values, 1)
            for power, values in enumerate(_in_scenarios(network, box, scenarios, read))
        )


def scenario_shares(scenarios: int) -> np.ndarray:
    return np.arange(1, scenarios + 1) / scenarios


def mean_ac_loss_mw(network: Network, box: Box, scenarios: int) -> np.ndarray:
    """Return each interval's losses, whatever the network's model. They are NaN where there is no power flow."""
    return np.asarray(_in_scenarios(network, box, scenarios, lambda flow: (flow.loss_mw(),), "ac")[0].mean(axis=0))


def _in_scenarios(
    network: Network,
    box: Box,
    scenarios: int,
    read: Callable[[SolvedFlow], tuple[np.ndarray, ...]],
    model: str | None = None,
) -> list[np.ndarray]:
    """Return what is `read` from the power flows, as scenarios by intervals."""
    if scenarios == 1 and model is None:
        return [values[None] for values in read(network.flow_in(box).nominal)]
    intervals = np.tile(network.intervals, scenarios)
    injection = np.vstack([share * (box.high_mw + 1j * box.q_mvar) for share in scenario_shares(scenarios)])
    # With no room to export, as at night, an interval's scenarios are all the same.
    first, which = distinct(np.column_stack([intervals, injection.real, injection.imag]))
    intervals, injection = intervals[first], injection[first]
    found = in_blocks(
        network.physics, len(intervals), lambda at: read(network.flow(intervals[at], injection[at], model).nominal)
    )
    return [values[which].reshape(scenarios, len(network.timeline), *values.shape[1:]) for values in found]
