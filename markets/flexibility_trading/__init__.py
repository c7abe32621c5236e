"""Microgrids lease shared storage and trade a day ahead, then share the operator's calls within the day."""

from markets.flexibility_trading.exchange import LimitedTariff
from markets.flexibility_trading.market import FlexibilityTrading
from markets.flexibility_trading.sites import Sites
from markets.flexibility_trading.terms import Fees, LeaseTerms, Requests, TariffSearch

__all__ = ["Fees", "FlexibilityTrading", "LeaseTerms", "LimitedTariff", "Requests", "Sites", "TariffSearch"]
