"""The case of prosumers who trade with each other inside operating envelopes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.keys import TableKey
from cases.mechanisms import Mechanism
from cases.mechanisms.connections import Bounds, read_bounds
from cases.mechanisms.devices import DEVICE_COLUMNS, read_devices
from cases.mechanisms.participants import read_participant_table
from cases.mechanisms.partners import read_partners
from cases.mechanisms.tariff import read_loss_price, read_tariff
from cases.mechanisms.uncertainty import UncertaintyKeys, read_load_uncertainty
from cases.settings import CaseKeys, TariffKeys
from markets.admm import Negotiation
from markets.envelope_trading import EnvelopeTrading, Prosumers
from markets.market import Market
from markets.tariff import Tariff
from netsim.feeder import Feeder
from netsim.models import Network
from netsim.timeline import Timeline
from netsim.uncertainty import Uncertainty


class TradingKeys(CaseKeys):
    OTHER_NAME = "prosumers"

    prosumers: TableKey = None
    partners: TableKey = None
    tariff: TariffKeys
    uncertainty: UncertaintyKeys | None = None


@dataclass(frozen=True, eq=False)
class TradingData:
    sites: pd.MultiIndex
    prosumers: Prosumers
    bounds: Bounds
    partners: np.ndarray | None
    tariff: Tariff
    loss_per_mwh: np.ndarray
    uncertainty: Uncertainty | None


def read(keys: TradingKeys, inputs: Inputs, feeder: Feeder) -> TradingData | None:
    tariff = read_tariff(keys.tariff, inputs)
    loss_per_mwh = read_loss_price(keys.tariff, tariff, inputs)
    prosumers = read_participant_table(inputs, *keys.participants_given, DEVICE_COLUMNS, feeder)
    if prosumers is None:
        return None
    return TradingData(
        prosumers.sites,
        Prosumers(**vars(read_devices(prosumers, inputs))),
        read_bounds(keys.envelopes, prosumers, inputs),
        read_partners(keys.partners, prosumers, inputs),
        tariff,
        loss_per_mwh,
        read_load_uncertainty(keys.uncertainty, inputs),
    )


def build(keys: TradingKeys, data: TradingData, feeder: Feeder, timeline: Timeline) -> Market:
    return EnvelopeTrading(
        network=Network(feeder, timeline, data.sites, keys.feeder.model, data.uncertainty),
        connections=data.bounds.connections(data.prosumers),
        prosumers=data.prosumers,
        tariff=data.tariff,
        loss_per_mwh=data.loss_per_mwh,
        loss_scenarios=keys.envelopes.loss_scenarios,
        partners=data.partners,
        rule=keys.envelopes.rule,
        negotiation=Negotiation(**keys.negotiation.given()),
    )


MECHANISM = Mechanism(TradingKeys, read, build)
