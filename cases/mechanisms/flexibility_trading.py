"""The case of microgrids that lease shared storage, trade a day ahead and answer calls within the day."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from cases.inputs import Inputs
from cases.keys import Number, Section, TableKey, Varying, WholeNumber
from cases.mechanisms import Mechanism
from cases.mechanisms.connections import Bounds, read_bounds
from cases.mechanisms.flexibility_requests import IntradayKeys, read_requests
from cases.mechanisms.flexibility_sites import Price, StorageKeys, read_sites
from cases.mechanisms.partners import read_partners
from cases.mechanisms.tariff import read_tariff
from cases.settings import CaseKeys, TariffKeys
from markets.admm import Negotiation
from markets.flexibility_trading import Fees, FlexibilityTrading, LeaseTerms, Requests, Sites, TariffSearch
from markets.market import Market
from markets.tariff import Tariff
from netsim.feeder import Feeder
from netsim.models import Network
from netsim.timeline import Timeline

DEFAULT_RULE = "proportional"
SEARCH_KEYS = ("highest_per_mwh", "population", "generations", "seed")


class OperatorKeys(Section):
    """Without `buy_per_mwh`, the operator searches for its best prices under the cap."""

    wholesale_per_mwh: Varying
    sell_per_mwh: Varying
    buy_per_mwh: Varying | None = None
    mean_cap_per_mwh: Number | None = None
    highest_per_mwh: Number | None = None
    population: Annotated[WholeNumber, Field(ge=5, le=10_000)] = 24
    generations: Annotated[WholeNumber, Field(ge=1)] = 150
    seed: Annotated[WholeNumber, Field(ge=0)] = 0
    transmission_per_mwh: Price = 0.0
    transmission_quadratic: Price = 0.0


class FlexibilityKeys(CaseKeys):
    OTHER_NAME = "microgrids"

    microgrids: TableKey = None
    partners: TableKey = None
    tariff: OperatorKeys
    storage: StorageKeys | None = None
    intraday: IntradayKeys | None = None


@dataclass(frozen=True, eq=False)
class FlexibilityData:
    index: pd.MultiIndex
    sites: Sites
    bounds: Bounds
    partners: np.ndarray
    tariff: Tariff
    wholesale_per_mwh: np.ndarray
    requests: Requests | None


def read(keys: FlexibilityKeys, inputs: Inputs, feeder: Feeder) -> FlexibilityData | None:
    if "loss_scenarios" in keys.envelopes.model_fields_set:
        inputs.report("envelopes.loss_scenarios", "this mechanism puts no price on losses; delete the key")
    tariff = _read_operator_tariff(keys.tariff, inputs)
    wholesale_per_mwh = inputs.varying("tariff.wholesale_per_mwh", keys.tariff.wholesale_per_mwh, signed=True)
    found = read_sites(*keys.participants_given, keys.storage, inputs, feeder)
    if found is None:
        return None
    sites, microgrids, everyone = found
    partners = read_partners(keys.partners, microgrids, inputs)
    return FlexibilityData(
        everyone.sites,
        sites,
        read_bounds(keys.envelopes, everyone, inputs),
        ~np.eye(len(microgrids.names), dtype=bool) if partners is None else partners,
        tariff,
        wholesale_per_mwh,
        None if keys.intraday is None else read_requests(keys.intraday, microgrids, inputs),
    )


def _read_operator_tariff(keys: OperatorKeys, inputs: Inputs) -> Tariff:
    """The fixed tariff, or the flat one at the cap, from which a search starts."""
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


def build(keys: FlexibilityKeys, data: FlexibilityData, feeder: Feeder, timeline: Timeline) -> Market:
    prices, storage = keys.tariff, keys.storage
    search = lease_terms = None
    if prices.buy_per_mwh is None and (cap := prices.mean_cap_per_mwh) is not None:
        highest = (
            2 * cap - data.tariff.sell_per_mwh.mean() if prices.highest_per_mwh is None else prices.highest_per_mwh
        )
        search = TariffSearch(cap, highest, prices.population, prices.generations, prices.seed)
    if storage is not None:
        rents = (storage.lease_per_mwh_day, storage.lease_per_mw_day, storage.lease_throughput_per_mwh)
        lease_terms = LeaseTerms(*rents, storage.lease_margin, storage.smoothing_weight)
    return FlexibilityTrading(
        network=Network(feeder, timeline, data.index, keys.feeder.model),
        connections=data.bounds.connections(data.sites),
        sites=data.sites,
        tariff=data.tariff,
        wholesale_per_mwh=data.wholesale_per_mwh,
        search=search,
        lease_terms=lease_terms,
        fees=Fees(prices.transmission_per_mwh, prices.transmission_quadratic),
        partners=data.partners,
        requests=data.requests,
        rule=keys.envelopes.rule or DEFAULT_RULE,
        negotiation=Negotiation(**keys.negotiation.given()),
    )


MECHANISM = Mechanism(FlexibilityKeys, read, build)
