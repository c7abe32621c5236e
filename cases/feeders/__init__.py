"""Reading a feeder from any of its sources."""

from cases.feeders.bundled import bundled_feeders
from cases.feeders.loading import load_feeder
from cases.feeders.pandapower_json import network_json

__all__ = ["bundled_feeders", "load_feeder", "network_json"]
