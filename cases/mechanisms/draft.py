"""A market as it is read. It gets its network only when it is needed, and only from a case without faults."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from cases.mechanisms.connections import Bounds
from cases.settings import CaseKeys
from markets.market import Market
from markets.participants import Participants
from netsim.feeder import Feeder
from netsim.models import Network
from netsim.timeline import Timeline
from netsim.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Draft:
    """`market` is a `partial` of the market's class, with all its arguments but `network` and `connections`."""

    sites: pd.MultiIndex
    participants: Participants
    bounds: Bounds
    market: Callable[..., Market]
    uncertainty: Uncertainty | None = None


def build(keys: CaseKeys, draft: Draft, feeder: Feeder, timeline: Timeline) -> Market:
    network = Network(feeder, timeline, draft.sites, keys.feeder.model, draft.uncertainty)
    return draft.market(network=network, connections=draft.bounds.connections(draft.participants))
