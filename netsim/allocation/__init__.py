"""Envelopes by rule, with no market."""

from netsim.allocation.allocate import Allocation, allocate
from netsim.allocation.connections import Connections, LimitBounds
from netsim.allocation.rules import RULES

__all__ = ["RULES", "Allocation", "Connections", "LimitBounds", "allocate"]
