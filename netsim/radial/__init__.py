"""The optimiser's own picture of a radial feeder, and power flows on it."""

from netsim.radial.ac_flow import AcFlow
from netsim.radial.extraction import extract_radial
from netsim.radial.flow import Flow
from netsim.radial.limits import Kind
from netsim.radial.linear_flow import DcFlow, LinDistFlow
from netsim.radial.radial_feeder import RadialFeeder

__all__ = ["AcFlow", "DcFlow", "Flow", "Kind", "LinDistFlow", "RadialFeeder", "extract_radial"]
