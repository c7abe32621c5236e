"""The table of microgrids, and the [storage] section, which reads as one more row of it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from cases.inputs import Inputs
from cases.keys import Number, Section
from cases.mechanisms import devices
from cases.mechanisms.generators import GENERATOR_COLUMNS, read_generators
from cases.mechanisms.participants import Participants, read_participants
from cases.tables import Column
from netsim.feeder import Feeder

if TYPE_CHECKING:
    from markets.flexibility_trading import Sites

Price = Annotated[Number, Field(ge=0)]
GENERATOR_NAMES = ("p_min_mw", "p_max_mw", "cost_quadratic", "cost_per_mwh", "running_cost_per_hour")
OWN_COLUMNS = (
    Column("battery_cost_per_mwh", "number", default=None, minimum=0, blank_ok=True),
    Column("shiftable_share", "number", default=None, minimum=0, maximum=1, blank_ok=True),
    Column("shifting_cost_per_mwh", "number", default=None, minimum=0, blank_ok=True),
)
COLUMNS = (
    *devices.DEMAND_COLUMNS,
    *devices.RENEWABLE_COLUMNS,
    *devices.BATTERY_COLUMNS,
    *(replace(column, default=None, blank_ok=True) for column in GENERATOR_COLUMNS if column.name in GENERATOR_NAMES),
    *OWN_COLUMNS,
)


class StorageKeys(Section):
    name: str = "storage"
    bus: Any
    battery_mw: Annotated[Number, Field(gt=0)]
    battery_mwh: Annotated[Number, Field(gt=0)]
    battery_efficiency: Annotated[Number, Field(gt=0, le=1)] = 1.0
    battery_cost_per_mwh: Price = 0.0
    lease_per_mwh_day: Price = 0.0
    lease_per_mw_day: Price = 0.0
    lease_throughput_per_mwh: Price = 0.0
    lease_margin: Annotated[Number, Field(ge=1, le=10)] = 1.0
    smoothing_weight: Annotated[Number, Field(ge=0, le=1)] = 0.4


@dataclass(frozen=True, eq=False)
class SiteData:
    """Each array ends in an axis of sites."""

    index: pd.MultiIndex
    arrays: dict[str, np.ndarray]

    def devices(self) -> "Sites":
        from markets.devices import Batteries, Renewables
        from markets.devices.generator import Generators
        from markets.flexibility_trading import Sites

        own = dict(self.arrays)
        renewables = Renewables(own.pop("available_mw"))
        batteries = Batteries(own.pop("power_mw"), own.pop("energy_mwh"), own.pop("efficiency"))
        plain = {name: own.pop(name) for name in ("demand_mw", *(column.name for column in OWN_COLUMNS))}
        return Sites(renewables=renewables, batteries=batteries, generators=Generators(**own), **plain)


def read_sites(
    key: str, given: Any, storage: StorageKeys | None, inputs: Inputs, feeder: Feeder
) -> tuple[SiteData, Participants, Participants] | None:
    """The data of all sites, the microgrids as participants, and all sites as participants."""
    microgrids = read_participants(inputs, key, given, COLUMNS, feeder)
    if microgrids is None:
        return None
    groups, everyone = [microgrids], microgrids
    if storage is not None:
        if (shared := _read_storage(storage, inputs, feeder)) is None:
            return None
        if str(shared.names[0]).casefold() in (str(name).casefold() for name in microgrids.names):
            inputs.report("storage.name", f"{storage.name!r} is the name of a microgrid; choose another")
        groups.append(shared)
        frame = pd.concat([group.table.frame[["name", "bus"]] for group in groups], ignore_index=True)
        everyone = Participants("microgrids or storage", replace(microgrids.table, frame=frame), feeder)
    parts = [_read_devices(group, inputs) for group in groups]
    arrays = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    return SiteData(everyone.sites, arrays), microgrids, everyone


def _read_storage(keys: StorageKeys, inputs: Inputs, feeder: Feeder) -> Participants | None:
    row = {name: value for name, value in keys if name.startswith(("name", "bus", "battery_"))}
    storage = read_participants(inputs, "storage", [row], COLUMNS, feeder)
    # It stays a section in the case, so that each of its keys can be changed alone.
    inputs.kept.pop("storage", None)
    return storage


def _read_devices(sites: Participants, inputs: Inputs) -> dict[str, np.ndarray]:
    table, generators = sites.table, read_generators(sites.table)
    sites.report_oversized(generators["p_max_mw"][None], "p_max_mw")
    for column, needs in (("cost_per_mwh", "p_max_mw"), ("p_max_mw", "p_min_mw")):
        lacking = (generators[needs] > 0) & devices._blank(table, column)
        table.report(lacking, column, f"a generator with {needs} needs {column} too")
    return {
        "demand_mw": devices.read_demand(sites, inputs).power_mw,
        "available_mw": devices.read_renewables(sites, inputs).power_mw,
        **vars(devices.read_batteries(sites)),
        **generators,
        **{column.name: np.nan_to_num(table.frame[column.name].to_numpy(float)) for column in OWN_COLUMNS},
    }
