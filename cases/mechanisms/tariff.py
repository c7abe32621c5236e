"""The [tariff] section and the price of imbalances, as prices per interval."""

import numpy as np

from cases.inputs import Inputs
from cases.keys import Varying
from cases.magnitudes import TOO_LARGE
from cases.settings import CaseKeys, TariffKeys
from markets.tariff import Tariff

# Money has no currency, so a price can look too large only beside the others.
MOST_PRICE_RATIO = 300
# Up to here, such a ratio may be a real spike or a day of prices near zero.
HIGHEST_MARKET_CAP_PER_MWH = 30_000


class ImbalanceKeys(CaseKeys):
    imbalance_per_mwh: Varying | None = None
    """What a site pays in a [simulation](../how-to/simulate.md) for each MWh above or below its plan."""


def read_imbalance_price(keys: ImbalanceKeys, tariff: Tariff | None, inputs: Inputs) -> np.ndarray | None:
    if keys.imbalance_per_mwh is None:
        return None
    price = inputs.varying("imbalance_per_mwh", keys.imbalance_per_mwh)
    if tariff is not None:
        _check_size("imbalance_per_mwh", price, tariff, inputs)
    return price


def read_tariff(keys: TariffKeys, inputs: Inputs) -> Tariff:
    buy = inputs.varying("tariff.buy_per_mwh", keys.buy_per_mwh, signed=True)
    sell = inputs.varying("tariff.sell_per_mwh", keys.sell_per_mwh, signed=True)
    tariff = Tariff(buy, sell)
    if (inverted := tariff.inverted).any():
        inputs.note(
            f"{inputs.source}, key tariff.sell_per_mwh: the sale price {sell[inverted][0]:g} is above the purchase "
            f"price {buy[inverted][0]:g} {inputs.series.when(inverted)}. There each meter either buys or sells, and "
            "only its own net flow is billed"
        )
    _check_size("tariff.buy_per_mwh", buy, tariff, inputs)
    _check_size("tariff.sell_per_mwh", sell, tariff, inputs)
    return tariff


def read_loss_price(keys: TariffKeys, tariff: Tariff, inputs: Inputs) -> np.ndarray:
    price = inputs.varying("tariff.loss_per_mwh", keys.loss_per_mwh, signed=True)
    _check_size("tariff.loss_per_mwh", price, tariff, inputs)
    return price


def _check_size(key: str, price: np.ndarray, tariff: Tariff, inputs: Inputs) -> None:
    sizes = (abs(tariff.buy_per_mwh), abs(tariff.sell_per_mwh))
    usual = min((float(np.median(size[size > 0])) for size in sizes if (size > 0).any()), default=np.inf)
    suspect = abs(price) > MOST_PRICE_RATIO * usual
    refused = suspect & (abs(price) > HIGHEST_MARKET_CAP_PER_MWH)
    if suspect.any():
        marked = refused if refused.any() else suspect
        cause = f"{price[marked][0]:g} {inputs.series.when(marked)} {TOO_LARGE} beside {usual:g}; prices are per MWh"
        if refused.any():
            inputs.report(key, cause)
        else:
            inputs.note(f"{inputs.source}, key {key}: {cause}")
