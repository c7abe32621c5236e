"""What the devices of each site do in one interval, once its demand and its sun are known.

`sites` is always a window of that one interval, and each function returns an array of power for each device.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from markets.devices import Device
from markets.participant import Participants

# As a share of a site's power. A plan that curtails less does not mean to.
ROUNDING = 1e-4


def carry_out(
    sites: Participants, planned: Mapping[str, np.ndarray], set_points: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return each device's power in a window of one interval, once its demand and its sun are known.

    Devices keep their set points, and the grid takes the error, for as long as the envelope has room for it. Past the
    export limit, a device that responds first stops discharging, and then the plant curtails. A plant that was to
    curtail holds its site to the planned injection. Past the import limit, a device that responds helps.
    """
    hours = sites.step_hours
    low_mw = -planned["import_limit_mw"]
    high_mw = planned["export_limit_mw"]
    curtailing = planned["curtailed_mw"] > ROUNDING * (abs(planned["p_mw"]) + planned["curtailed_mw"]).max()
    aim_mw = np.where(curtailing, np.clip(planned["p_mw"], low_mw, high_mw), high_mw)
    available_mw = sites.available_mw[0]
    powers = {device: device.carry_out(p_mw, hours) for device, p_mw in zip(sites.devices, set_points, strict=True)}
    powers[sites.renewables] = np.zeros(len(sites.renewables))
    for device in (device for device in sites.devices if device.RESPONDS):
        own_mw = sites.at_sites(device, powers[device])
        others_mw = sites.total(powers.values()) - own_mw
        unplanned_mw = others_mw + available_mw + own_mw - aim_mw - planned["curtailed_mw"]
        wanted_mw = own_mw - np.clip(unplanned_mw, 0, np.maximum(own_mw, 0))
        wanted_mw = np.clip(wanted_mw, low_mw - others_mw - available_mw, high_mw - others_mw)
        powers[device] = _moved(sites, device, powers[device], wanted_mw - own_mw)
    room_mw = aim_mw - sites.total(powers.values())
    powers[sites.renewables] = sites.renewables.carry_out(room_mw[sites.renewables.site], hours)
    return list(powers.values())


def reach(sites: Participants, wanted_mw: np.ndarray, battery_mw: np.ndarray | None = None) -> list[np.ndarray]:
    """Bring each site as near to a net injection as its devices allow.

    All devices start at their steady power. Generators and elastic loads move first, then the devices that respond,
    and the plant curtails last. With `battery_mw`, a battery starts there instead, and leaves it only after the plant.
    """
    hours = sites.step_hours
    batteries = sites.batteries
    powers = {device: device.carry_out(power.steady_mw[0], hours) for device, power in sites.ranges.items()}
    if battery_mw is not None:
        powers[batteries] = batteries.carry_out(battery_mw[batteries.site], hours)

    def turn(device: Device) -> tuple[bool, bool, bool]:
        return device is batteries and battery_mw is not None, device is sites.renewables, device.RESPONDS

    for device in sorted(sites.devices, key=turn):
        powers[device] = _moved(sites, device, powers[device], wanted_mw - sites.total(powers.values()))
    return list(powers.values())


def _moved(sites: Participants, device: Device, p_mw: np.ndarray, change_mw: np.ndarray) -> np.ndarray:
    """Give each site as much of its change as the device can. A site's units each go the same share of their way."""
    power = sites.ranges[device]
    is_free = device.RESPONDS or device is sites.renewables
    low_mw, high_mw = (power.low_mw, power.high_mw) if is_free else device.region_range(power)
    end_mw = device.carry_out(np.where(change_mw[device.site] > 0, high_mw[0], low_mw[0]), sites.step_hours)
    room_mw = sites.at_sites(device, end_mw - p_mw)
    share = np.divide(change_mw, room_mw, np.zeros(len(sites)), where=room_mw != 0).clip(0, 1)
    return np.asarray(p_mw + share[device.site] * (end_mw - p_mw))
