"""The case of virtual power plants that trade with each other and bargain over the gain."""

from dataclasses import replace
from functools import partial, reduce
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from cases.inputs import Inputs
from cases.keys import Number, Section, TableKey, WholeNumber, one_of
from cases.magnitudes import TOO_LARGE
from cases.mechanisms import Mechanism
from cases.mechanisms.connections import read_bounds
from cases.mechanisms.devices import DEVICE_COLUMNS, optional_number, optional_text, read_devices
from cases.mechanisms.distances import read_distances
from cases.mechanisms.draft import Draft, build
from cases.mechanisms.generators import COMMITMENT_COLUMNS, GENERATOR_COLUMNS, read_generators
from cases.mechanisms.participants import ParticipantTable, read_participant_table
from cases.mechanisms.solver import SolverKeys
from cases.mechanisms.tariff import read_tariff
from cases.mechanisms.vehicles import OWNER, read_fleets, read_sessions
from cases.settings import CaseKeys, TariffKeys
from markets.admm import Negotiation
from markets.devices.ev import Sessions
from markets.devices.generator import Generators
from markets.vpp_bargaining.market import VppBargaining
from markets.vpp_bargaining.plants import Plants
from markets.vpp_bargaining.terms import SettlementRules
from netsim.feeder import Feeder

METHODS = ("general-nash", "symmetric-nash", "shadow-price", "mid-market", "shapley")
USUAL_RULE = "proportional"
# Routes with almost equal fees take very many rounds to tell apart, and the final matching picks among them anyway.
USUAL_TOLERANCE = 1e-4
# What a blank cell stands for.
BLANKS = {
    "shiftable_share": 0.0,
    "shift_ramp_mw_per_hour": np.inf,
    "curtailment_per_mwh": 0.0,
    "battery_cost_per_mwh": 0.0,
    "battery_switches": np.inf,
    "trade_limit_mw": np.inf,
}
NO_SESSIONS = Sessions(np.zeros(0, int), np.zeros(0, object), *np.zeros((4, 0)))
PLANT_COLUMNS = (*DEVICE_COLUMNS, *map(optional_number, BLANKS))
TURBINE_COLUMNS = (
    OWNER,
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


class VppKeys(CaseKeys):
    OTHER_NAME = "plants"

    plants: TableKey = None
    turbines: TableKey = None
    """Turbines, each with its `plant`."""
    ev_fleets: TableKey = None
    """Fleets of vehicles to draw at random, each with its `plant`."""
    ev_sessions: TableKey = None
    """Known stays of vehicles, each with its `plant`."""
    distances: TableKey = None
    """`plant`, `partner` and `distance`, in place of the feeder's. Each pair gets the shortest chain of these."""
    fee_per_mwh_per_distance: Annotated[Number, Field(ge=0)] = 0.0
    """The network fee on a trade, half from each side."""
    seed: Annotated[WholeNumber, Field(ge=0)] = 0
    """For the fleets and the sampled Shapley value."""
    tariff: TariffKeys
    settlement: SettlementKeys = SettlementKeys()
    """How the gain is shared."""
    solver: SolverKeys = SolverKeys()


def read(keys: VppKeys, inputs: Inputs, feeder: Feeder) -> Draft | None:
    _check_keys(keys, inputs)
    tariff = read_tariff(keys.tariff, inputs)
    table = read_participant_table(inputs, *keys.participants_given, PLANT_COLUMNS, feeder)
    if table is None:
        return None
    bounds, distance = read_bounds(keys.envelopes, table, inputs), read_distances(keys.distances, table, inputs)
    plants = _read_plants(keys, table, inputs)
    market = partial(
        VppBargaining,
        plants=plants,
        tariff=tariff,
        fee_per_mwh_per_distance=keys.fee_per_mwh_per_distance,
        given_distance=distance,
        rule=keys.envelopes.rule or USUAL_RULE,
        settlement=SettlementRules(**dict(keys.settlement), seed=keys.seed),
        search=keys.solver.search(),
        negotiation=replace(Negotiation(tolerance=USUAL_TOLERANCE), **keys.negotiation.given()),
    )
    return Draft(table.sites, plants, bounds, market)


def _check_keys(keys: VppKeys, inputs: Inputs) -> None:
    for section, key in (("tariff", "loss_per_mwh"), ("envelopes", "loss_scenarios")):
        if key in getattr(keys, section).model_fields_set:
            inputs.report(f"{section}.{key}", "vpp-bargaining puts no price on losses; delete the key")
    samples = keys.settlement.shapley_samples
    if samples == 1 or (samples == 0 and keys.settlement.method == "shapley"):
        inputs.report("settlement.shapley_samples", "a sampled Shapley value needs at least 2 samples")
    if keys.distances is not None and "fee_per_mwh_per_distance" not in keys.model_fields_set:
        inputs.report("distances", "they have no effect without fee_per_mwh_per_distance; give it")


def _read_plants(keys: VppKeys, plants: ParticipantTable, inputs: Inputs) -> Plants:
    table, devices = plants.table, read_devices(plants, inputs)
    own: dict[str, Any] = {name: plants.numbers(name, blank) for name, blank in BLANKS.items()}
    table.report(own["shiftable_share"] > 1, "shiftable_share", "a share is at most 1, such as 0.1 for 10 %")
    switches = own.pop("battery_switches")
    table.report(switches != np.floor(switches), "battery_switches", "the number of switches must be whole")
    sessions = read_sessions(keys.ev_sessions, plants, inputs) + read_fleets(keys.ev_fleets, plants, inputs, keys.seed)
    return Plants(
        **vars(replace(devices, batteries=replace(devices.batteries, most_switches=switches))),
        step_hours=inputs.series.timeline.step_hours,
        sessions=reduce(Sessions.followed_by, sessions, NO_SESSIONS),
        **own,
        **_read_turbines(keys.turbines, plants, inputs),
    )


def _read_turbines(given: Any, plants: ParticipantTable, inputs: Inputs) -> dict[str, Any]:
    table = None if given is None else inputs.table("turbines", given, TURBINE_COLUMNS)
    if table is None or not len(table.frame):
        none = Generators(**{name: np.zeros(0) for name in Generators.__annotations__})
        return {"turbines": none, "turbine_name": np.zeros(0, object), "turbine_site": np.zeros(0, int)}
    site, units = plants.find(table, "plant"), read_generators(table)
    names = np.array([name or f"turbine {number}" for number, name in enumerate(table.frame["name"], 1)], object)
    table.report(pd.MultiIndex.from_arrays([site, names]).duplicated(), "name", "the plant has another of this name")
    table.report((site >= 0) & (units.p_max_mw > plants.most_mw[site]), "p_max_mw", f"it {TOO_LARGE}; check the unit")
    return {"turbines": units, "turbine_name": names, "turbine_site": site}


MECHANISM = Mechanism(VppKeys, read, build)
