"""The table of microgrids, and the [storage] section, which reads as one more row of it."""

from dataclasses import replace
from functools import reduce
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from cases.inputs import Inputs
from cases.keys import Number, Section
from cases.mechanisms.devices import DEVICE_COLUMNS, left_out, optional_number, read_devices
from cases.mechanisms.generators import GENERATOR_COLUMNS, read_generators
from cases.mechanisms.participants import ParticipantTable, read_participant_table
from cases.tables import Column
from markets.flexibility_trading import LeaseTerms, Sites
from netsim.feeder import Feeder

Price = Annotated[Number, Field(ge=0)]
GENERATOR_NAMES = ("p_min_mw", "p_max_mw", "cost_quadratic", "cost_per_mwh", "running_cost_per_hour")
OWN_COLUMNS = (
    optional_number("battery_cost_per_mwh"),
    Column("shiftable_share", "number", default=None, minimum=0, maximum=1, blank_ok=True),
    optional_number("shifting_cost_per_mwh"),
)
COLUMNS = (
    *DEVICE_COLUMNS,
    *(replace(column, default=None, blank_ok=True) for column in GENERATOR_COLUMNS if column.name in GENERATOR_NAMES),
    *OWN_COLUMNS,
)


class StorageKeys(Section):
    name: str = "storage"
    """The name of the storage's site."""
    bus: Any
    """Its bus, by identifier or unique name."""
    phase: Any = None
    """Its phases. By default all three."""
    battery_mw: Annotated[Number, Field(gt=0)]
    """Its power."""
    battery_mwh: Annotated[Number, Field(gt=0)]
    """Its usable energy. It starts and ends half full."""
    battery_efficiency: Annotated[Number, Field(gt=0, le=1)] = 1.0
    """Its one-way efficiency."""
    battery_cost_per_mwh: Price = 0.0
    """Its wear, for each MWh charged or discharged."""
    lease_per_mwh_day: Price = 0.0
    """The daily rent of a leased MWh."""
    lease_per_mw_day: Price = 0.0
    """The daily rent of a leased MW."""
    lease_throughput_per_mwh: Price = 0.0
    """The rent for each MWh that a lease charges or discharges."""
    lease_margin: Annotated[Number, Field(ge=1, le=10)] = 1.0
    """A lease's energy, as a multiple of the range that it uses."""
    smoothing_weight: Annotated[Number, Field(ge=0, le=1)] = 0.4
    """The weight of a smooth net load against a low rent, in choosing a lease."""

    def lease_terms(self) -> LeaseTerms:
        rents = (self.lease_per_mwh_day, self.lease_per_mw_day, self.lease_throughput_per_mwh)
        return LeaseTerms(*rents, self.lease_margin, self.smoothing_weight)


def read_sites(
    key: str, given: Any, storage: StorageKeys | None, inputs: Inputs, feeder: Feeder
) -> tuple[Sites, ParticipantTable, ParticipantTable] | None:
    """All sites, the table of the microgrids, and a table of all sites."""
    microgrids = read_participant_table(inputs, key, given, COLUMNS, feeder)
    if microgrids is None:
        return None
    groups, everyone = [microgrids], microgrids
    if storage is not None:
        if (shared := _read_storage(storage, inputs, feeder)) is None:
            return None
        if str(shared.names[0]).casefold() in (str(name).casefold() for name in microgrids.names):
            inputs.report("storage.name", f"{storage.name!r} is the name of a microgrid; choose another")
        groups.append(shared)
        frame = pd.concat([group.table.frame[["name", "bus", "phase"]] for group in groups], ignore_index=True)
        everyone = ParticipantTable("microgrids or storage", replace(microgrids.table, frame=frame), feeder)
    return reduce(Sites.followed_by, [_read_group(group, inputs) for group in groups]), microgrids, everyone


def _read_storage(keys: StorageKeys, inputs: Inputs, feeder: Feeder) -> ParticipantTable | None:
    row = {name: value for name, value in keys if name.startswith(("name", "bus", "phase", "battery_"))}
    storage = read_participant_table(inputs, "storage", [row], COLUMNS, feeder)
    # It stays a section in the case, so that each of its keys can be changed alone.
    inputs.kept.pop("storage", None)
    return storage


def _read_group(sites: ParticipantTable, inputs: Inputs) -> Sites:
    table, generators = sites.table, read_generators(sites.table)
    sites.report_oversized(generators.p_max_mw[None], "p_max_mw")
    for column, needs in (("cost_per_mwh", "p_max_mw"), ("p_max_mw", "p_min_mw")):
        lacking = (getattr(generators, needs) > 0) & left_out(table, column)
        table.report(lacking, column, f"a generator with {needs} needs {column} too")
    own: dict[str, Any] = {column.name: sites.numbers(column.name, 0.0) for column in OWN_COLUMNS}
    return Sites(**vars(read_devices(sites, inputs)), generators=generators, **own)
