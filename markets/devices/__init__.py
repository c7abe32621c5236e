"""Each kind of device, once for all mechanisms.

A device class holds the data of one device per site. Its `plan` makes the variables and constraints for some intervals.
Variables are shares of the device's own size, so a household and a power plant are equally well scaled.
"""

from markets.devices.battery import Batteries, BatteryPlan
from markets.devices.renewable import RenewablePlan, Renewables

__all__ = ["Batteries", "BatteryPlan", "RenewablePlan", "Renewables"]
