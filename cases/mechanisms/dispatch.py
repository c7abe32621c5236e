"""The case of an optimal power flow."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.keys import TableKey
from cases.mechanisms import Mechanism, devices
from cases.mechanisms.connections import BOUNDS, Bounds, read_bounds
from cases.mechanisms.dispatch_units import NO_LIMITS, Units, read_units, slack_buses
from cases.mechanisms.flexible_loads import FLEXIBLE_COLUMNS, SHIFTING_COLUMNS, read_flexible_loads
from cases.mechanisms.participants import BUS, NAME, ParticipantTable, read_participant_table
from cases.mechanisms.tariff import read_tariff
from cases.mechanisms.uncertainty import PLANT_KIND, ReserveKeys, read_plant_sources, read_uncertainty
from cases.settings import CaseKeys, TariffKeys
from cases.tables.table import read_table
from markets.devices.generator import Generators
from markets.dispatch.fleet import Fleet
from markets.dispatch.grid import GridConnections
from markets.dispatch.market import Dispatch
from markets.participants import ElasticParticipants
from markets.tariff import Tariff
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import MicrogridConnection, store_connections
from netsim.models import Network
from netsim.schedule import BACKGROUND, site_index, site_phases
from netsim.timeline import Timeline
from netsim.uncertainty import CERTAIN, Uncertainty

COLUMNS = (
    *devices.DEMAND_COLUMNS,
    *devices.RENEWABLE_COLUMNS,
    PLANT_KIND,
    *devices.BATTERY_COLUMNS,
    *FLEXIBLE_COLUMNS,
    *SHIFTING_COLUMNS,
)
UNUSED_KEYS = {
    "tariff.loss_per_mwh": "a dispatch buys its losses like any other energy",
    "envelopes.loss_scenarios": "a dispatch pays for the losses of its own schedule",
    **{f"negotiation.{key}": "a dispatch is solved centrally" for key in ("censoring", "max_rounds", "tolerance")},
}


class DispatchKeys(CaseKeys):
    generators: TableKey = None
    """Generators, with their limits and costs."""
    tariff: TariffKeys | None = None
    uncertainty: ReserveKeys | None = None


@dataclass(frozen=True, eq=False)
class DispatchData:
    """The sites are the participants, then the generators. `plant_source` covers the participants."""

    sites: pd.MultiIndex
    participants: ElasticParticipants
    plant_source: np.ndarray
    units: Units
    bounds: Bounds
    tariff: Tariff | None
    uncertainty: Uncertainty | None


def read(keys: DispatchKeys, inputs: Inputs, feeder: Feeder) -> DispatchData | None:
    given = keys.given()
    for key, reason in UNUSED_KEYS.items():
        section, name = key.split(".")
        if name in (given.get(section) or {}):
            inputs.report(key, f"this has no effect: {reason}; delete it")
    tariff = read_tariff(keys.tariff, inputs) if keys.tariff else None
    uncertainty = read_uncertainty(keys.uncertainty, inputs)
    sites, people = site_index([], []), None
    own, sources = ElasticParticipants.idle(len(inputs.series.frame), 0), np.zeros(0, int)
    if keys.participants is not None:
        if (people := read_participant_table(inputs, "participants", keys.participants, COLUMNS, feeder)) is None:
            return None
        sites, fixed = people.sites, devices.read_devices(people, inputs)
        sources = read_plant_sources(people, fixed.installed_mw > 0, uncertainty, inputs)
        own = ElasticParticipants(**vars(fixed), flexible=read_flexible_loads(people, inputs))
    units = read_units(keys.generators, tariff is not None, people.names if people else [], inputs, feeder)
    if units is None or inputs.failure():
        return None
    names = [*sites.get_level_values("participant"), *units.generators["name"]]
    buses = [*sites.get_level_values("bus"), *units.generators.bus]
    phases = [*site_phases(sites), *units.generators.phase]
    if not names:
        # The models need a site. An idle one among the feeder's own loads leaves no trace in the result.
        names, buses = [BACKGROUND], slack_buses(feeder)[:1]
    everyone = read_table({"name": names, "bus": buses}, (NAME, BUS), "sites", feeder=feeder)
    bounds = read_bounds(keys.envelopes, ParticipantTable("participants or generators", everyone, feeder), inputs)
    return DispatchData(site_index(names, buses, phases), own, sources, units, bounds, tariff, uncertainty)


def build(keys: DispatchKeys, data: DispatchData, feeder: Feeder, timeline: Timeline) -> Dispatch:
    if keys.mechanism == "dispatch" and data.units.grid[list(NO_LIMITS)].notna().any(axis=None):
        feeder = replace(feeder, net=copy.copy(feeder.net))
        store_grid_limits(feeder.net, data.units.grid, [""] * len(data.units.grid))
    network = Network(feeder, timeline, data.sites, keys.feeder.model, data.uncertainty)
    others = ElasticParticipants.idle(len(timeline), len(data.sites) - len(data.participants))

    def of_generators(name: str) -> np.ndarray:
        values = data.units.generators.reindex(columns=[name])[name].to_numpy(float)
        return np.r_[np.full(len(data.sites) - len(values), np.inf if name == "ramp_mw_per_hour" else 0.0), values]

    fleet = Fleet(
        **vars(data.participants.followed_by(others)),
        generators=Generators(*map(of_generators, Generators.__dataclass_fields__)),
        plant_source=np.r_[data.plant_source, np.full(len(others), CERTAIN)],
    )
    idle_bounds = keys.envelopes.rule is None and {*BOUNDS, "bounds"} & keys.envelopes.model_fields_set
    return Dispatch(
        network=network,
        connections=data.bounds.connections(fleet),
        fleet=fleet,
        grid=grid_connections(network, data.units.grid, data.tariff),
        grid_reserve_mw=keys.uncertainty.grid_reserve_mw if keys.uncertainty else 0.0,
        rule=keys.envelopes.rule,
        notes=("The floors and caps under [envelopes] had no effect: they need a rule.",) if idle_bounds else (),
    )


def store_grid_limits(net: Any, rows: pd.DataFrame, names: list[str]) -> None:
    """In the network, where the models and the judge both find them. `rows` are indexed by bus."""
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
    prices = (tariff.buy_per_mwh[:, None], tariff.sell_per_mwh[:, None]) if tariff else [rows.cost_per_mwh] * 2
    buy, sell = (np.broadcast_to(price, (len(network.timeline), len(rows))) for price in prices)
    return GridConnections(buy, sell, **{name: rows[name].to_numpy() for name in (*NO_LIMITS, "cost_quadratic")})


MECHANISM = Mechanism(DispatchKeys, read, build)
