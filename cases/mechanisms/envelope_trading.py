"""The case of prosumers who trade with each other inside operating envelopes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.keys import TableKey
from cases.mechanisms import Mechanism, devices
from cases.mechanisms.connections import Bounds, read_bounds
from cases.mechanisms.participants import read_participants
from cases.mechanisms.partners import read_partners
from cases.mechanisms.tariff import read_loss_price, read_tariff
from cases.mechanisms.uncertainty import UncertaintyKeys, read_load_uncertainty
from cases.settings import CaseKeys, TariffKeys
from markets.tariff import Tariff
from netsim.feeder import Feeder
from netsim.timeline import Timeline
from netsim.uncertainty import Uncertainty

if TYPE_CHECKING:
    from markets.market import Market

COLUMNS = (*devices.DEMAND_COLUMNS, *devices.RENEWABLE_COLUMNS, *devices.BATTERY_COLUMNS)


class TradingKeys(CaseKeys):
    OTHER_NAME = "prosumers"

    prosumers: TableKey = None
    partners: TableKey = None
    tariff: TariffKeys
    uncertainty: UncertaintyKeys | None = None


@dataclass(frozen=True, eq=False)
class TradingData:
    sites: pd.MultiIndex
    demand: devices.Profiled
    renewables: devices.Profiled
    batteries: devices.BatteryData
    bounds: Bounds
    partners: np.ndarray | None
    tariff: Tariff
    loss_per_mwh: np.ndarray
    uncertainty: Uncertainty | None


def read(keys: TradingKeys, inputs: Inputs, feeder: Feeder) -> TradingData | None:
    tariff = read_tariff(keys.tariff, inputs)
    loss_per_mwh = read_loss_price(keys.tariff, tariff, inputs)
    prosumers = read_participants(inputs, *keys.participants_given, COLUMNS, feeder)
    if prosumers is None:
        return None
    return TradingData(
        prosumers.sites,
        devices.read_demand(prosumers, inputs),
        devices.read_renewables(prosumers, inputs),
        devices.read_batteries(prosumers),
        read_bounds(keys.envelopes, prosumers, inputs),
        read_partners(keys.partners, prosumers, inputs),
        tariff,
        loss_per_mwh,
        read_load_uncertainty(keys.uncertainty, inputs),
    )


def build(keys: TradingKeys, data: TradingData, feeder: Feeder, timeline: Timeline) -> "Market":
    # Imported here, so that reading a case loads no solver.
    from markets.admm import Negotiation
    from markets.devices import Batteries, Renewables
    from markets.envelope_trading import EnvelopeTrading, Prosumers
    from netsim.models import Network

    batteries = Batteries(data.batteries.power_mw, data.batteries.energy_mwh, data.batteries.efficiency)
    installed_mw = np.maximum(data.renewables.size_mw, data.renewables.peak_mw)
    return EnvelopeTrading(
        network=Network(feeder, timeline, data.sites, keys.feeder.model, data.uncertainty),
        connections=data.bounds.connections(
            data.demand.peak_mw + batteries.power_mw, installed_mw + batteries.power_mw
        ),
        prosumers=Prosumers(data.demand.power_mw, Renewables(data.renewables.power_mw), batteries),
        tariff=data.tariff,
        loss_per_mwh=data.loss_per_mwh,
        loss_scenarios=keys.envelopes.loss_scenarios,
        partners=data.partners,
        rule=keys.envelopes.rule,
        negotiation=Negotiation(**keys.negotiation.given()),
    )


MECHANISM = Mechanism(TradingKeys, read, build)
