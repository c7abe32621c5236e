"""The seam between problems and physics. Nothing outside this package knows what kind of network it is given."""

import pandas as pd

from netsim.feeder import Feeder
from netsim.physics.balanced.conversion import Converted
from netsim.physics.interface import MODELS, Flow, Physics
from netsim.physics.limits import Kind
from netsim.physics.nodal import NodalPhysics, extract_circuit
from netsim.physics.radial import RadialPhysics, extract_radial

__all__ = ["MODELS", "Flow", "Kind", "Physics", "physics_of"]


def physics_of(feeder: Feeder, sites: pd.MultiIndex) -> Physics:
    """The sweep is quicker, so it takes every feeder that it can."""
    converted = Converted(feeder)
    if (radial := extract_radial(converted)) is not None:
        return RadialPhysics(radial, sites, feeder.name)
    return NodalPhysics(extract_circuit(converted), sites, feeder.name)
