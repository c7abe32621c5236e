"""Heat pumps, each in a building whose warmth is a store.

A building at the temperature T, with the heat capacity C and the heat loss H, is heated by a pump that draws d:

    C dT/dt = cop d - H (T - outdoor)

Power and weather are constant within an interval of h hours, so the solution is exact: T keeps the share exp(-h H / C)
of its distance from outdoor + cop d / H. Temperatures are those at the end of each interval.
"""

from dataclasses import dataclass

import numpy as np

from markets.devices.storing_load import Store, StoringLoads


@dataclass(frozen=True, eq=False)
class HeatPumps(StoringLoads):
    """The level is the indoor temperature. `power_mw` is electrical. From `cop` on, the fields are tables."""

    NAME = "heat pump"
    AVERAGED = ("indoor_c", "outdoor_c", "comfort_min_c", "comfort_max_c")

    power_mw: np.ndarray
    heat_loss_mw_per_k: np.ndarray
    heat_capacity_mwh_per_k: np.ndarray
    cop: np.ndarray
    comfort_min_c: np.ndarray
    comfort_max_c: np.ndarray
    outdoor_c: np.ndarray

    def store(self, step_hours: float) -> Store:
        each = np.ones(self.outdoor_c.shape)
        renewed = -np.expm1(-step_hours * self.heat_loss_mw_per_k / self.heat_capacity_mwh_per_k)
        return Store(
            start=self.start,
            most_mw=each * self.power_mw,
            kept=each - renewed,
            per_mw=renewed * self.cop / self.heat_loss_mw_per_k,
            drift=renewed * self.outdoor_c,
            low=self.comfort_min_c,
            high=self.comfort_max_c,
        )

    def columns(self, p_mw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
        indoor_c = self.store(step_hours).levels(-p_mw)
        too_cold_k = np.maximum(self.comfort_min_c - indoor_c, 0).round(4)
        return {"heat_pump_mw": -p_mw, "indoor_c": indoor_c, "below_comfort_k": too_cold_k}

    def observed(self, step_hours: float) -> dict[str, np.ndarray]:
        return {
            "heat_pump_mw": -self.power_range(1, step_hours).steady_mw[0],
            "heat_pump_max_mw": self.power_mw,
            "indoor_c": self.start,
            "outdoor_c": self.outdoor_c[0],
            "comfort_min_c": self.comfort_min_c[0],
            "comfort_max_c": self.comfort_max_c[0],
        }
