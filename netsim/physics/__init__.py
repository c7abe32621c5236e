"""The seam between problems and physics. Nothing outside this package knows what kind of network it is given."""

import pandas as pd

from netsim.feeder import Feeder
from netsim.physics.interface import MODELS, Flow, Physics
from netsim.physics.limits import Kind
from netsim.physics.radial import RadialPhysics, extract_radial

__all__ = ["MODELS", "Flow", "Kind", "Physics", "physics_of"]


def physics_of(feeder: Feeder, sites: pd.MultiIndex) -> Physics:
    return RadialPhysics(extract_radial(feeder), sites, feeder.name)
