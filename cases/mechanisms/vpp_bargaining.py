"""The case of virtual power plants that trade with each other and bargain over the gain."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from cases.inputs import Inputs
from cases.keys import Section, TableKey, WholeNumber, one_of
from cases.magnitudes import TOO_LARGE
from cases.mechanisms import Mechanism
from cases.mechanisms.connections import MarketData, build, read_bounds
from cases.mechanisms.device_reader import optional_number, optional_text
from cases.mechanisms.devices import DEVICES, device_columns, read_devices
from cases.mechanisms.fees import FeeKeys, read_fees
from cases.mechanisms.generators import (
    COMMITMENT_COLUMNS,
    GENERATOR_COLUMNS,
    NO_GENERATORS,
    generators_at,
    read_generators,
)
from cases.mechanisms.participants import ParticipantTable, read_participant_table
from cases.mechanisms.solver import SolverKeys
from cases.mechanisms.tariff import read_tariff
from cases.mechanisms.vehicles import VEHICLES, read_stays
from cases.settings import TariffKeys
from cases.tables import Column
from markets.admm import Negotiation
from markets.devices import Demand
from markets.devices.generator import Generators
from markets.market import USUAL_RULE
from markets.participant import Participants
from markets.vpp_bargaining.market import VppBargaining
from markets.vpp_bargaining.terms import SettlementRules
from netsim.feeder import Feeder

METHODS = ("general-nash", "symmetric-nash", "shadow-price", "mid-market", "shapley")
# Routes with almost equal fees take very many rounds to tell apart, and the final matching picks among them anyway.
USUAL_TOLERANCE = 1e-4
OWN_COLUMNS = (
    "shiftable_share", "shift_ramp_mw_per_hour", "curtailment_per_mwh", "battery_cost_per_mwh", "battery_switches",
    "trade_limit_mw",
)  # fmt: skip
TURBINE_COLUMNS = (
    Column("plant", "text", aliases=("participant", "vpp", "owner")),
    optional_text("name", "turbine"),
    *(column for column in (*GENERATOR_COLUMNS, *COMMITMENT_COLUMNS) if column.unit != "mvar"),
)


class SettlementKeys(Section):
    method: Annotated[str, one_of(METHODS)] = METHODS[0]
    """The method that writes the bills."""
    price_limits: bool = True
    """Bargain only through prices between the tariffs. If `false`, lump sums complete the closed form."""
    shapley_samples: Annotated[WholeNumber, Field(ge=0, le=10_000)] | None = None
    """At least 2, or 0 to leave out the Shapley value and the check of coalitions. By default it is exact up to 5
    plants, has 3 samples up to 10, and beyond that is left out unless it writes the bills."""


class VppKeys(FeeKeys):
    OTHER_NAME = "plants"

    plants: TableKey = None
    turbines: TableKey = None
    """Turbines, each with its `plant`."""
    tariff: TariffKeys
    settlement: SettlementKeys = SettlementKeys()
    """How the gain is shared."""
    solver: SolverKeys = SolverKeys()


def columns() -> tuple[Column, ...]:
    return (*device_columns(), *map(optional_number, OWN_COLUMNS))


def read(keys: VppKeys, inputs: Inputs, feeder: Feeder) -> MarketData | None:
    _check_keys(keys, inputs)
    tariff = read_tariff(keys.tariff, inputs)
    table = read_participant_table(inputs, *keys.participants_given, columns(), feeder)
    if table is None:
        return None
    bounds = read_bounds(keys.envelopes, table, inputs)
    fees = read_fees(keys, table, inputs)
    plants = _read_plants(keys, table, inputs)
    terms = {
        "trade_limit_mw": table.numbers("trade_limit_mw", np.inf),
        "tariff": tariff,
        "fees": fees,
        "rule": keys.envelopes.rule or USUAL_RULE,
        "settlement": SettlementRules(**dict(keys.settlement), seed=keys.seed),
        "search": keys.solver.search(),
        "negotiation": replace(Negotiation(tolerance=USUAL_TOLERANCE), **keys.negotiation.given()),
    }
    return MarketData(VppBargaining, table.sites, plants, bounds, terms, sized_by_peak=True)


def _check_keys(keys: VppKeys, inputs: Inputs) -> None:
    for section, key in (("tariff", "loss_per_mwh"), ("envelopes", "loss_scenarios")):
        if key in getattr(keys, section).model_fields_set:
            inputs.report(f"{section}.{key}", "vpp-bargaining puts no price on losses; delete the key")
    samples = keys.settlement.shapley_samples
    if samples == 1 or (samples == 0 and keys.settlement.method == "shapley"):
        inputs.report("settlement.shapley_samples", "a sampled Shapley value needs at least 2 samples")


def _read_plants(keys: VppKeys, table: ParticipantTable, inputs: Inputs) -> Participants:
    plants = read_devices(table, inputs, keys, [reader for reader in DEVICES if reader is not VEHICLES])
    share = table.numbers("shiftable_share", 0.0)
    table.table.report(share > 1, "shiftable_share", "a share is at most 1, such as 0.1 for 10 %")
    switches = table.numbers("battery_switches", np.inf)
    table.table.report(switches != np.floor(switches), "battery_switches", "the number of switches must be whole")
    return plants.with_devices(
        Demand(plants.demand_mw, share, table.numbers("shift_ramp_mw_per_hour", np.inf)),
        replace(plants.renewables, curtailment_per_mwh=table.numbers("curtailment_per_mwh", 0.0)),
        replace(plants.batteries, most_switches=switches, cost_per_mwh=table.numbers("battery_cost_per_mwh", 0.0)),
        read_stays(table, inputs, keys),
        _read_turbines(keys.turbines, table, inputs),
    )


def _read_turbines(given: Any, plants: ParticipantTable, inputs: Inputs) -> Generators:
    table = None if given is None else inputs.table("turbines", given, TURBINE_COLUMNS)
    if table is None or not len(table.frame):
        return generators_at(NO_GENERATORS, 0)
    site = plants.find(table, "plant")
    units = read_generators(table)
    names = np.array([name or f"turbine {number}" for number, name in enumerate(table.frame["name"], 1)], object)
    table.report(pd.MultiIndex.from_arrays([site, names]).duplicated(), "name", "the plant has another of this name")
    table.report((site >= 0) & (units.p_max_mw > plants.most_mw[site]), "p_max_mw", f"it {TOO_LARGE}; check the unit")
    return replace(units, name=names, site=site)


MECHANISM = Mechanism(VppKeys, read, build, columns)
