"""Energy sharing among elastic users in a microgrid (Chen, Wei, Wang, Zhou and Catalão)."""

from markets.energy_sharing.market import EnergySharing

__all__ = ["EnergySharing"]
