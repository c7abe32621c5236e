"""Tap changers that move: which they are, and the rule that their controllers follow. No power flow is in here."""

from netsim.tap_changers.changers import TABLE, TapChangers, TapCurves
from netsim.tap_changers.control import TapControl

__all__ = ["TABLE", "TapChangers", "TapControl", "TapCurves"]
