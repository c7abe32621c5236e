"""The case of prosumers who trade with each other inside operating envelopes."""

from typing import Annotated

from cases.inputs import Inputs
from cases.keys import TableKey, one_of
from cases.mechanisms import Mechanism
from cases.mechanisms.connections import MarketData, build, read_bounds
from cases.mechanisms.devices import device_columns, read_devices
from cases.mechanisms.fees import FeeKeys, read_fees
from cases.mechanisms.participants import read_participant_table, read_partners
from cases.mechanisms.tariff import ImbalanceKeys, read_imbalance_price, read_loss_price, read_tariff
from cases.mechanisms.uncertainty import UncertaintyKeys, read_load_uncertainty
from cases.settings import EnvelopeKeys, TariffKeys
from markets.admm import Negotiation
from markets.envelope_trading import EnvelopeTrading
from markets.envelope_trading.outcomes import KEPT, REVENUE_RULES
from netsim.feeder import Feeder


class PricedEnvelopeKeys(EnvelopeKeys):
    revenue: Annotated[str, one_of(REVENUE_RULES)] = KEPT
    """How the operator returns the payments for envelopes."""
    balanced_regime: bool = False
    """Let `compare` also clear an unbalanced feeder on a balanced model."""
    commitments: bool = False
    """Let the market set negative limits: an export limit of -3 kW binds the site to draw at least 3 kW. A floor that
    is stated, even as 0, still holds."""


class TradingKeys(FeeKeys, ImbalanceKeys):
    OTHER_NAME = "prosumers"

    prosumers: TableKey = None
    partners: TableKey = None
    """Two columns of names, such as `name,partner`: the pairs that may trade, either way. By default all may."""
    tariff: TariffKeys
    envelopes: PricedEnvelopeKeys = PricedEnvelopeKeys()
    uncertainty: UncertaintyKeys | None = None


def read(keys: TradingKeys, inputs: Inputs, feeder: Feeder) -> MarketData | None:
    tariff = read_tariff(keys.tariff, inputs)
    loss_per_mwh = read_loss_price(keys.tariff, tariff, inputs)
    table = read_participant_table(inputs, *keys.participants_given, device_columns(), feeder)
    if table is None:
        return None
    prosumers = read_devices(table, inputs, keys)
    bounds = read_bounds(keys.envelopes, table, inputs)
    committing = keys.envelopes.commitments and keys.envelopes.rule is None
    if keys.envelopes.commitments and not committing:
        inputs.note("Envelopes by rule always hold zero, so envelopes.commitments had no effect.")
    terms = {
        "tariff": tariff,
        "loss_per_mwh": loss_per_mwh,
        "loss_scenarios": keys.envelopes.loss_scenarios,
        "partners": read_partners(keys.partners, table, inputs),
        "imbalance_per_mwh": read_imbalance_price(keys, tariff, inputs),
        "fees": read_fees(keys, table, inputs),
        "rule": keys.envelopes.rule,
        "revenue": keys.envelopes.revenue,
        "balanced_regime": keys.envelopes.balanced_regime,
        "may_commit": ~bounds.has_floor if committing else None,
        "negotiation": Negotiation(**keys.negotiation.given()),
    }
    uncertainty = read_load_uncertainty(keys.uncertainty, inputs)
    return MarketData(EnvelopeTrading, table.sites, prosumers, bounds, terms, uncertainty)


MECHANISM = Mechanism(TradingKeys, read, build, device_columns)
