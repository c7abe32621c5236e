"""The physics of an unbalanced network, radial or meshed, conductor by conductor."""

from netsim.physics.three_phase.circuit import Circuit
from netsim.physics.three_phase.from_opendss import circuit_of_opendss
from netsim.physics.three_phase.from_pandapower import circuit_of_pandapower
from netsim.physics.three_phase.physics import ThreePhasePhysics

__all__ = ["Circuit", "ThreePhasePhysics", "circuit_of_opendss", "circuit_of_pandapower"]
