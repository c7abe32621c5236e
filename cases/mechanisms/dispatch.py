"""The case of an optimal power flow."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.keys import TableKey
from cases.mechanisms import Mechanism
from cases.mechanisms.connections import BOUNDS, Bounds, read_bounds
from cases.mechanisms.device_reader import DeviceReader
from cases.mechanisms.devices import ANY_FLEXIBLE_LOADS, DEVICES, FLEXIBLE_LOADS, read_devices
from cases.mechanisms.generators import NO_LIMITS, generators_at, read_units, slack_buses
from cases.mechanisms.participants import BUS, NAME, ParticipantTable, read_participant_table
from cases.mechanisms.tariff import ImbalanceKeys, read_imbalance_price, read_tariff
from cases.mechanisms.uncertainty import PLANT_KIND, ReserveKeys, read_plant_sources, read_uncertainty
from cases.settings import LOAD_TABLES, TariffKeys
from cases.tables import Column
from cases.tables.table import read_table
from markets.devices import Batteries, Demand, Device, FlexibleLoads, Renewables
from markets.dispatch.market import Dispatch
from markets.dispatch.terms import GridConnections
from markets.participant import Participants
from markets.tariff import Tariff
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import MicrogridConnection, store_connections
from netsim.models import Network
from netsim.schedule import BACKGROUND, site_index, site_phases
from netsim.timeline import Timeline
from netsim.uncertainty import CERTAIN, Uncertainty

UNUSED_KEYS = {
    "tariff.loss_per_mwh": "a dispatch buys its losses like any other energy",
    "envelopes.loss_scenarios": "a dispatch pays for the losses of its own schedule",
    **{f"negotiation.{key}": "a dispatch is solved centrally" for key in ("censoring", "max_rounds", "tolerance")},
}


class DispatchKeys(ImbalanceKeys):
    generators: TableKey = None
    """Generators, with their limits and costs."""
    tariff: TariffKeys | None = None
    uncertainty: ReserveKeys | None = None


@dataclass(frozen=True, eq=False)
class DispatchData:
    """The sites are those of the participants' table, and then one for each generator. `grid` is indexed by bus."""

    sites: pd.MultiIndex
    participants: Participants
    plant_source: np.ndarray
    grid: pd.DataFrame
    bounds: Bounds
    tariff: Tariff | None
    uncertainty: Uncertainty | None
    imbalance_per_mwh: np.ndarray | None

    def with_sites(self, sites: pd.MultiIndex, *devices: Device) -> "DispatchData":
        """Return the data with further sites after those of the table, and with the devices at them."""
        participants = replace(self.participants, shape=(self.participants.shape[0], len(sites)))
        sources = np.pad(self.plant_source, (0, len(sites) - len(self.plant_source)), constant_values=CERTAIN)
        return replace(self, sites=sites, participants=participants.with_devices(*devices), plant_source=sources)


def _readers() -> list[DeviceReader]:
    """The results of a dispatch always show flexible loads."""
    return [FLEXIBLE_LOADS if reader is ANY_FLEXIBLE_LOADS else reader for reader in DEVICES]


def columns() -> tuple[Column, ...]:
    return (*(column for reader in _readers() for column in reader.columns), PLANT_KIND)


def read(keys: DispatchKeys, inputs: Inputs, feeder: Feeder) -> DispatchData | None:
    given = keys.given()
    for key, reason in UNUSED_KEYS.items():
        section, name = key.split(".")
        if name in (given.get(section) or {}):
            inputs.report(key, f"this has no effect: {reason}; delete it")
    tariff = read_tariff(keys.tariff, inputs) if keys.tariff else None
    imbalance_per_mwh = read_imbalance_price(keys, tariff, inputs)
    uncertainty = read_uncertainty(keys.uncertainty, inputs)
    sites = site_index([], [])
    participants = _nobody(inputs.series.timeline)
    sources = np.zeros(0, int)
    if keys.participants is not None:
        if (table := read_participant_table(inputs, "participants", keys.participants, columns(), feeder)) is None:
            return None
        sites = table.sites
        participants = read_devices(table, inputs, keys, _readers())
        sources = read_plant_sources(table, participants.installed_mw > 0, uncertainty, inputs)
    else:
        for key in (key for key in LOAD_TABLES if getattr(keys, key) is not None):
            inputs.report(key, "each row belongs to a participant, and the case has none; give the key participants")
    taken = list(sites.get_level_values("participant"))
    units = read_units(keys.generators, tariff is not None, taken, inputs, feeder)
    if units is None or inputs.failure():
        return None
    names = [*taken, *units.generators["name"]]
    buses = [*sites.get_level_values("bus"), *units.generators.bus]
    phases = [*site_phases(sites), *units.generators.phase]
    if not names:
        # The models need a site. An idle one among the feeder's own loads leaves no trace in the result.
        names = [BACKGROUND]
        buses = slack_buses(feeder)[:1]
    everyone = read_table({"name": names, "bus": buses}, (NAME, BUS), "sites", feeder=feeder)
    bounds = read_bounds(keys.envelopes, ParticipantTable("participants or generators", everyone, feeder), inputs)
    data = DispatchData(sites, participants, sources, units.grid, bounds, tariff, uncertainty, imbalance_per_mwh)
    return data.with_sites(site_index(names, buses, phases), generators_at(units.generators, len(sites)))


def _nobody(timeline: Timeline) -> Participants:
    """Return the participants of a case that has generators alone."""
    table = np.zeros((len(timeline), 0))
    none = np.zeros(0)
    loads = FlexibleLoads(table, table, none, none, none, none)
    devices = (Demand(table), Renewables(table, none), Batteries(none, none, none), loads)
    return Participants(devices, table.shape, timeline.step_hours)


def build(keys: DispatchKeys, data: DispatchData, feeder: Feeder, timeline: Timeline) -> Dispatch:
    if keys.mechanism == "dispatch" and data.grid[list(NO_LIMITS)].notna().any(axis=None):
        feeder = replace(feeder, net=copy.copy(feeder.net))
        store_grid_limits(feeder.net, data.grid, [""] * len(data.grid))
    network = Network(feeder, timeline, data.sites, keys.feeder.model, data.uncertainty)
    idle_bounds = keys.envelopes.rule is None and {*BOUNDS, "bounds"} & keys.envelopes.model_fields_set
    return Dispatch(
        network=network,
        connections=data.bounds.connections(data.participants),
        participants=data.participants,
        plant_source=data.plant_source,
        grid=grid_connections(network, data.grid, data.tariff),
        grid_reserve_mw=keys.uncertainty.grid_reserve_mw if keys.uncertainty else 0.0,
        rule=keys.envelopes.rule,
        imbalance_per_mwh=data.imbalance_per_mwh,
        notes=("The floors and caps under [envelopes] had no effect: they need a rule.",) if idle_bounds else (),
    )


def store_grid_limits(net: Any, rows: pd.DataFrame, names: list[str]) -> None:
    """Store the limits in the network, where the models and the judge both find them. `rows` are indexed by bus."""
    sides = rows[["p_max_mw", "p_min_mw", "q_max_mvar", "q_min_mvar"]].astype(float) * [1, -1, 1, -1] + 0.0
    named = zip(names, sides.fillna(np.inf).itertuples(), strict=True)
    store_connections(net, [MicrogridConnection(name, *row) for name, row in named])


def grid_connections(network: Network, rows: pd.DataFrame, tariff: Tariff | None) -> GridConnections:
    """`rows` are indexed by bus. A connection without one has no limits."""
    physics = network.physics
    area = pd.Index(physics.area[physics.node_of_bus.loc[rows.index].to_numpy(int)])
    if area.has_duplicates:
        raise InputError(
            f"generators: the grid at bus {rows.index[area.duplicated()][0]} is joined to another; keep one"
        )
    rows = rows.set_axis(area).reindex(
        range(len(physics.root_buses)), columns=[*NO_LIMITS, "cost_per_mwh", "cost_quadratic"]
    )
    rows = rows.astype(float).fillna(NO_LIMITS | {"cost_quadratic": 0.0})
    shape = (len(network.timeline), len(rows))
    buy = np.broadcast_to(tariff.buy_per_mwh[:, None] if tariff else rows.cost_per_mwh, shape)
    sell = np.broadcast_to(tariff.sell_per_mwh[:, None] if tariff else rows.cost_per_mwh, shape)
    return GridConnections(buy, sell, **{name: rows[name].to_numpy() for name in (*NO_LIMITS, "cost_quadratic")})


MECHANISM = Mechanism(DispatchKeys, read, build, columns)
