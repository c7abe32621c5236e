"""The case of an optimal power flow."""

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.keys import TableKey
from cases.mechanisms import Mechanism, devices
from cases.mechanisms.connections import BOUNDS, Bounds, read_bounds
from cases.mechanisms.dispatch_units import NO_LIMITS, Units, read_units, slack_buses
from cases.mechanisms.flexible_loads import FLEXIBLE_COLUMNS, SHIFTING_COLUMNS, read_flexible_loads
from cases.mechanisms.participants import BUS, NAME, Participants, read_participants
from cases.mechanisms.tariff import read_tariff
from cases.mechanisms.uncertainty import PLANT_KIND, ReserveKeys, read_plant_sources, read_uncertainty
from cases.settings import CaseKeys, TariffKeys
from cases.tables.table import read_table
from markets.tariff import Tariff
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import MicrogridConnection, store_connections
from netsim.schedule import BACKGROUND, site_index
from netsim.timeline import Timeline
from netsim.uncertainty import CERTAIN, Uncertainty

if TYPE_CHECKING:
    from markets.dispatch.grid import GridConnections
    from markets.market import Market
    from netsim.models import Network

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
# What a generator's site has of the participants' values, where that is not zero.
ABSENT = {"efficiency": 1.0, "plant_source": CERTAIN, "energy_mwh": np.nan, "ramp_mw_per_hour": np.inf}


class DispatchKeys(CaseKeys):
    generators: TableKey = None
    tariff: TariffKeys | None = None
    uncertainty: ReserveKeys | None = None


@dataclass(frozen=True, eq=False)
class DispatchData:
    """The sites are the participants, then the generators. `own` and `flexible` cover the participants."""

    sites: pd.MultiIndex
    own: dict[str, np.ndarray]
    flexible: dict[str, np.ndarray]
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
    sites, own, flexible, people = site_index([], []), {}, {}, None
    if keys.participants is not None:
        if (people := read_participants(inputs, "participants", keys.participants, COLUMNS, feeder)) is None:
            return None
        sites, own, flexible = people.sites, _read_own(people, uncertainty, inputs), read_flexible_loads(people, inputs)
    units = read_units(keys.generators, tariff is not None, people.names if people else [], inputs, feeder)
    if units is None or inputs.failure():
        return None
    names = [*sites.get_level_values("participant"), *units.generators["name"]]
    buses = [*sites.get_level_values("bus"), *units.generators.bus]
    if not names:
        # The models need a site. An idle one among the feeder's own loads leaves no trace in the result.
        names, buses = [BACKGROUND], slack_buses(feeder)[:1]
    everyone = read_table({"name": names, "bus": buses}, (NAME, BUS), "sites", feeder=feeder)
    bounds = read_bounds(keys.envelopes, Participants("participants or generators", everyone, feeder), inputs)
    return DispatchData(site_index(names, buses), own, flexible, units, bounds, tariff, uncertainty)


def _read_own(people: Participants, uncertainty: Uncertainty | None, inputs: Inputs) -> dict[str, np.ndarray]:
    plants, batteries = devices.read_renewables(people, inputs), devices.read_batteries(people)
    return {
        "demand_mw": devices.read_demand(people, inputs).power_mw,
        "available_mw": plants.power_mw,
        "installed_mw": np.maximum(plants.size_mw, plants.peak_mw),
        "plant_source": read_plant_sources(people, plants.size_mw > 0, uncertainty, inputs),
        "battery_mw": batteries.power_mw,
        "battery_mwh": batteries.energy_mwh,
        "efficiency": batteries.efficiency,
    }


def build(keys: DispatchKeys, data: DispatchData, feeder: Feeder, timeline: Timeline) -> "Market":
    # Imported here, so that reading a case loads no solver.
    from markets.devices import Batteries, Renewables
    from markets.devices.flexible_load import FlexibleLoads
    from markets.devices.generator import Generators
    from markets.dispatch.fleet import Fleet
    from markets.dispatch.market import Dispatch
    from netsim.models import Network

    if keys.mechanism == "dispatch" and data.units.grid[list(NO_LIMITS)].notna().any(axis=None):
        feeder = replace(feeder, net=copy.copy(feeder.net))
        store_grid_limits(feeder.net, data.units.grid, [""] * len(data.units.grid))
    network = Network(feeder, timeline, data.sites, keys.feeder.model, data.uncertainty)
    given = data.own | data.flexible

    def at_sites(name: str, varying: bool = False) -> np.ndarray:
        values = np.full(network.shape if varying else network.shape[1], ABSENT.get(name, 0.0))
        if name in given:
            values[..., : given[name].shape[-1]] = given[name]
        return values

    def of_generators(name: str) -> np.ndarray:
        values = data.units.generators.reindex(columns=[name])[name].to_numpy(float)
        return np.r_[np.full(len(data.sites) - len(values), ABSENT.get(name, 0.0)), values]

    fleet = Fleet(
        at_sites("demand_mw", varying=True),
        Renewables(at_sites("available_mw", varying=True)),
        Batteries(at_sites("battery_mw"), at_sites("battery_mwh"), at_sites("efficiency")),
        Generators(*map(of_generators, Generators.__dataclass_fields__)),
        FlexibleLoads(*(at_sites(name, name in ("min_mw", "max_mw")) for name in FlexibleLoads.__dataclass_fields__)),
        at_sites("installed_mw"),
        at_sites("plant_source"),
    )
    idle_bounds = keys.envelopes.rule is None and {*BOUNDS, "bounds"} & keys.envelopes.model_fields_set
    return Dispatch(
        network=network,
        connections=data.bounds.connections(fleet.import_size_mw, fleet.export_size_mw),
        fleet=fleet,
        grid=grid_connections(network, data.units.grid, data.tariff),
        grid_reserve_mw=keys.uncertainty.grid_reserve_mw if keys.uncertainty else 0.0,
        rule=keys.envelopes.rule,
        notes=("The floors and caps under [envelopes] had no effect: they need a rule.",) if idle_bounds else (),
    )


def store_grid_limits(net: Any, rows: pd.DataFrame, names: list[str]) -> None:
    """In the network, where the models and the judge both find them. `rows` are indexed by bus."""
    limits = (rows[["p_max_mw", "p_min_mw", "q_max_mvar", "q_min_mvar"]].astype(float) * [1, -1, 1, -1] + 0.0).fillna(
        np.inf
    )
    store_connections(
        net, [MicrogridConnection(name, *row) for name, row in zip(names, limits.itertuples(), strict=True)]
    )


def grid_connections(network: "Network", rows: pd.DataFrame, tariff: Tariff | None) -> "GridConnections":
    """`rows` are indexed by bus. A connection without one has no limits."""
    from markets.dispatch.grid import GridConnections

    physics = network.physics
    area = pd.Index(physics.area[physics.node_of_bus[rows.index].to_numpy(int)])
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
