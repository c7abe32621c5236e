"""Each kind of device, written once for all mechanisms. `device.py` has the protocol."""

from markets.devices.battery import Batteries
from markets.devices.demand import Demand
from markets.devices.device import Device, DevicePlan, PowerRange
from markets.devices.ev import Vehicles
from markets.devices.flexible_load import FlexibleLoads
from markets.devices.generator import Generators
from markets.devices.heat_pump import HeatPumps
from markets.devices.renewable import Renewables
from markets.devices.storing_load import StoringLoads

__all__ = [
    "Batteries", "Demand", "Device", "DevicePlan", "FlexibleLoads", "Generators", "HeatPumps", "PowerRange",
    "Renewables", "StoringLoads", "Vehicles",
]  # fmt: skip
