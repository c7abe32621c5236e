"""The network models, behind one call: `minimise_on(network, problem, solver)`."""

from netsim.models.dispatcher import minimise_on
from netsim.models.network import MODELS, Box, Network
from netsim.models.problem import MarginalCosts, NetworkOptimum, Problem

__all__ = ["MODELS", "Box", "MarginalCosts", "Network", "NetworkOptimum", "Problem", "minimise_on"]
