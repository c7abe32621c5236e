"""What each site does in one interval, once its demand and its sun are known."""

from collections.abc import Mapping

import numpy as np

from markets.devices.battery import Batteries
from markets.devices.battery_paths import gain_mwh, output_for

# As a share of a site's power. A plan that curtails less does not mean to.
ROUNDING = 1e-4


def carry_out(
    planned: Mapping[str, np.ndarray],
    demand_mw: np.ndarray,
    available_mw: np.ndarray,
    batteries: Batteries,
    stored_mwh: np.ndarray,
    hours: float,
) -> dict[str, np.ndarray]:
    """Devices keep their set points, and the grid takes the error, for as long as the envelope has room for it.

    Past the export limit, a battery first stops discharging, and then the plant curtails. A plant that was to curtail
    holds its site to the planned injection. Past the import limit, the battery helps. Firm demand is always served.
    """
    least_mw = np.maximum(-batteries.power_mw, output_for(batteries, batteries.energy_mwh - stored_mwh, hours))
    most_mw = np.minimum(batteries.power_mw, output_for(batteries, -stored_mwh, hours))
    firm_mw = planned["generator_mw"] - planned["elastic_mw"] - demand_mw
    low_mw, high_mw = -planned["import_limit_mw"], planned["export_limit_mw"]
    curtailing = planned["curtailed_mw"] > ROUNDING * (abs(planned["p_mw"]) + planned["curtailed_mw"]).max()
    aim_mw = np.where(curtailing, np.clip(planned["p_mw"], low_mw, high_mw), high_mw)

    battery_mw = planned["battery_mw"]
    unplanned_mw = firm_mw + available_mw + battery_mw - aim_mw - planned["curtailed_mw"]
    battery_mw = battery_mw - np.clip(unplanned_mw, 0, np.maximum(battery_mw, 0))
    battery_mw = np.clip(np.clip(battery_mw, low_mw - firm_mw - available_mw, high_mw - firm_mw), least_mw, most_mw)
    renewable_mw = np.clip(aim_mw - firm_mw - battery_mw, 0, available_mw)
    return {
        "p_mw": firm_mw + renewable_mw + battery_mw,
        "battery_mw": battery_mw,
        "curtailed_mw": available_mw - renewable_mw,
        "stored_mwh": np.clip(stored_mwh + gain_mwh(batteries, battery_mw, hours), 0, batteries.energy_mwh),
    }
