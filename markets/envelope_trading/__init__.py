"""Peer-to-peer-to-grid trading inside dynamic operating envelopes (Jiang, Guo, Sun and Wang)."""

from markets.envelope_trading.market import EnvelopeTrading
from markets.envelope_trading.prosumers import Prosumers

__all__ = ["EnvelopeTrading", "Prosumers"]
