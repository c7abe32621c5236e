"""The case of microgrids that lease shared storage, trade a day ahead and answer calls within the day.

The [storage] section is read as one more row of the table of microgrids.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from cases.inputs import Inputs
from cases.keys import Number, Section, TableKey, Varying, WholeNumber
from cases.mechanisms import Mechanism
from cases.mechanisms.connections import MarketData, build, read_bounds
from cases.mechanisms.device_reader import DeviceReader, left_out, optional_number
from cases.mechanisms.devices import BATTERIES, DEMAND, RENEWABLES, device_columns, read_devices
from cases.mechanisms.flexibility_requests import IntradayKeys, read_requests
from cases.mechanisms.generators import GENERATOR_COLUMNS, read_generators
from cases.mechanisms.participants import ParticipantTable, read_participant_table, read_partners
from cases.mechanisms.tariff import read_tariff
from cases.settings import CaseKeys, Power, TariffKeys
from cases.tables import Column
from markets.admm import Negotiation
from markets.devices import Demand
from markets.flexibility_trading.market import FlexibilityTrading
from markets.flexibility_trading.terms import Fees, LeaseTerms, LimitedTariff, TariffSearch
from markets.market import USUAL_RULE
from markets.participant import Participants
from markets.tariff import Tariff
from netsim.feeder import Feeder

Price = Annotated[Number, Field(ge=0)]
GENERATOR_NAMES = ("p_min_mw", "p_max_mw", "cost_quadratic", "cost_per_mwh", "running_cost_per_hour")
OWN_COLUMNS = (
    optional_number("battery_cost_per_mwh"),
    Column("shiftable_share", "number", default=None, minimum=0, maximum=1, blank_ok=True),
    optional_number("shifting_cost_per_mwh"),
)
SEARCH_KEYS = ("highest_per_mwh", "population", "generations", "seed")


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


def columns() -> tuple[Column, ...]:
    generator = (column for column in GENERATOR_COLUMNS if column.name in GENERATOR_NAMES)
    return (*device_columns(), *(replace(column, default=None, blank_ok=True) for column in generator), *OWN_COLUMNS)


def _read_sites(
    keys: CaseKeys, storage: StorageKeys | None, inputs: Inputs, feeder: Feeder
) -> tuple[Participants, ParticipantTable, ParticipantTable] | None:
    """Return all sites, the table of the microgrids, and a table of all sites."""
    microgrids = read_participant_table(inputs, *keys.participants_given, columns(), feeder)
    if microgrids is None:
        return None
    if storage is None:
        return _read_group(microgrids, inputs, keys), microgrids, microgrids
    row = {name: value for name, value in storage if name.startswith(("name", "bus", "phase", "battery_"))}
    shared = read_participant_table(inputs, "storage", [row], columns(), feeder)
    # It stays a section in the case, so that each of its keys can be changed alone.
    inputs.kept.pop("storage", None)
    if shared is None:
        return None
    if str(shared.names[0]).casefold() in (str(name).casefold() for name in microgrids.names):
        inputs.report("storage.name", f"{storage.name!r} is the name of a microgrid; choose another")
    rows = pd.concat([each.table.frame[["name", "bus", "phase"]] for each in (microgrids, shared)], ignore_index=True)
    everyone = ParticipantTable("microgrids or storage", replace(microgrids.table, frame=rows), feeder)
    sites = _read_group(microgrids, inputs, keys)
    last = _read_group(shared, inputs, keys, [DEMAND, RENEWABLES, BATTERIES])
    joined = (sites.of(type(each)).followed_by(replace(each, site=each.site + len(sites))) for each in last.devices)
    return replace(sites, shape=(sites.shape[0], len(rows))).with_devices(*joined), microgrids, everyone


def _read_group(
    group: ParticipantTable, inputs: Inputs, keys: CaseKeys, readers: Sequence[DeviceReader] | None = None
) -> Participants:
    generators = read_generators(group.table)
    group.report_oversized(generators.p_max_mw[None], "p_max_mw")
    for column, needs in (("cost_per_mwh", "p_max_mw"), ("p_max_mw", "p_min_mw")):
        lacking = (getattr(generators, needs) > 0) & left_out(group.table, column)
        group.table.report(lacking, column, f"a generator with {needs} needs {column} too")
    sites = read_devices(group, inputs, keys, readers)
    share = group.numbers("shiftable_share", 0.0)
    demand = Demand(sites.demand_mw, share, cost_per_mwh=group.numbers("shifting_cost_per_mwh", 0.0))
    batteries = replace(sites.batteries, cost_per_mwh=group.numbers("battery_cost_per_mwh", 0.0))
    return sites.with_devices(demand, batteries, generators)


class OperatorKeys(Section):
    """Without `buy_per_mwh`, the operator searches for its best prices under the cap."""

    wholesale_per_mwh: Varying
    """What the operator pays upstream."""
    sell_per_mwh: Varying
    """The price at which the operator buys back."""
    buy_per_mwh: Varying | None = None
    """A fixed tariff, in place of the search. It must keep to the cap, if there is one."""
    mean_cap_per_mwh: Number | None = None
    """The most that the mean price may be, above every buy-back price. A search needs it."""
    highest_per_mwh: Number | None = None
    """The most that one price may be. By default twice the cap, less the mean buy-back price."""
    population: Annotated[WholeNumber, Field(ge=5, le=10_000)] = 24
    """The candidates in each generation of the search."""
    generations: Annotated[WholeNumber, Field(ge=1)] = 150
    """The generations of the search."""
    seed: Annotated[WholeNumber, Field(ge=0)] = 0
    """Of the search."""
    transmission_per_mwh: Price = 0.0
    """A fee on trades, paid to the operator. Trades are chosen as if fees were at least 0.1 % of the tariff, which
    rules out trades in circles."""
    transmission_quadratic: Price = 0.0
    """A fee for each hour on the square of a trade's MW."""


class ExchangeKeys(Section):
    export_limit_mw: Power | None = None
    """The most that each microgrid may sell to the operator a day ahead."""
    import_limit_mw: Power | None = None
    """The most that each microgrid may buy from the operator a day ahead."""


class FlexibilityKeys(CaseKeys):
    OTHER_NAME = "microgrids"

    microgrids: TableKey = None
    partners: TableKey = None
    """Two columns of names: the pairs that may trade. By default all may."""
    tariff: OperatorKeys
    """The operator's prices, in place of the usual `[tariff]`."""
    fee_per_mwh: Price = 0.0
    """A fee on each trade, as in other mechanisms. It adds to `tariff.transmission_per_mwh`."""
    exchange: ExchangeKeys = ExchangeKeys()
    """Limits on the contracts with the operator."""
    storage: StorageKeys | None = None
    """The shared storage. Without it there are no leases."""
    intraday: IntradayKeys | None = None
    """The operator's calls. Without it there is no second stage."""


def read(keys: FlexibilityKeys, inputs: Inputs, feeder: Feeder) -> MarketData | None:
    if "loss_scenarios" in keys.envelopes.model_fields_set:
        inputs.report("envelopes.loss_scenarios", "this mechanism puts no price on losses; delete the key")
    tariff = _read_operator_tariff(keys.tariff, inputs)
    wholesale_per_mwh = inputs.varying("tariff.wholesale_per_mwh", keys.tariff.wholesale_per_mwh, signed=True)
    found = _read_sites(keys, keys.storage, inputs, feeder)
    if found is None:
        return None
    sites, microgrids, everyone = found
    partners = read_partners(keys.partners, microgrids, inputs)
    bounds = read_bounds(keys.envelopes, everyone, inputs)
    limits = {key: value for key, value in keys.exchange if value is not None}
    limits |= {"microgrids": len(microgrids.names), "unit_mw": bounds.connections(sites, by_peak=True).typical_mw}
    terms = {
        "tariff": LimitedTariff(tariff.buy_per_mwh, tariff.sell_per_mwh, **limits),
        "wholesale_per_mwh": wholesale_per_mwh,
        "search": _search(keys.tariff, tariff),
        "lease_terms": None if keys.storage is None else keys.storage.lease_terms(),
        "fees": Fees(keys.tariff.transmission_per_mwh + keys.fee_per_mwh, keys.tariff.transmission_quadratic),
        "partners": ~np.eye(len(microgrids.names), dtype=bool) if partners is None else partners,
        "requests": None if keys.intraday is None else read_requests(keys.intraday, microgrids, inputs),
        "rule": keys.envelopes.rule or USUAL_RULE,
        "negotiation": Negotiation(**keys.negotiation.given()),
    }
    return MarketData(FlexibilityTrading, everyone.sites, sites, bounds, terms, sized_by_peak=True)


def _read_operator_tariff(keys: OperatorKeys, inputs: Inputs) -> Tariff:
    """Read the fixed tariff, or make the flat one at the cap, from which a search starts."""
    cap = keys.mean_cap_per_mwh
    if keys.buy_per_mwh is not None:
        tariff = read_tariff(TariffKeys(buy_per_mwh=keys.buy_per_mwh, sell_per_mwh=keys.sell_per_mwh), inputs)
        for key in (key for key in SEARCH_KEYS if key in keys.model_fields_set):
            inputs.report(f"tariff.{key}", "buy_per_mwh fixes the tariff, so there is no search; delete one of the two")
        if cap is not None and (mean := tariff.buy_per_mwh.mean()) > cap + 1e-9 * abs(cap):
            inputs.report("tariff.buy_per_mwh", f"its mean of {mean:g} is above mean_cap_per_mwh, {cap:g}")
        return tariff
    sell = inputs.varying("tariff.sell_per_mwh", keys.sell_per_mwh, signed=True)
    if cap is None:
        inputs.report("tariff.mean_cap_per_mwh", "give this cap for the operator's search, or fix buy_per_mwh")
    elif (above := sell >= cap).any():
        cause = f"{cap:g} must be above sell_per_mwh, which is {sell[above][0]:g} {inputs.series.when(above)}"
        inputs.report("tariff.mean_cap_per_mwh", cause)
    elif keys.highest_per_mwh is not None and keys.highest_per_mwh < cap:
        inputs.report("tariff.highest_per_mwh", f"{keys.highest_per_mwh:g} is below mean_cap_per_mwh, {cap:g}")
    return Tariff(np.full(len(sell), cap, float), sell)


def _search(keys: OperatorKeys, flat: Tariff) -> TariffSearch | None:
    if keys.buy_per_mwh is not None or (cap := keys.mean_cap_per_mwh) is None:
        return None
    highest = 2 * cap - flat.sell_per_mwh.mean() if keys.highest_per_mwh is None else keys.highest_per_mwh
    return TariffSearch(cap, highest, keys.population, keys.generations, keys.seed)


MECHANISM = Mechanism(FlexibilityKeys, read, build, columns)
