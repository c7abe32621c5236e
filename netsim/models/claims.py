"""What a model believes of its own result, for the replay to confirm or refute."""

from collections.abc import Mapping, Sequence

import numpy as np

from netsim.models.network import Network
from netsim.physics import Kind


def claims(network: Network, excess: np.ndarray) -> dict[str, float]:
    """Turn the excess of every limit at some points into figures with the names of the replay's."""
    limits = network.limits
    values = limits.value(np.arange(len(limits)), excess)
    claimed = {}
    if network.model != "dc":
        voltages = values[:, limits.on_voltage & ~limits.is_guard]
        claimed = {"v_min_pu": float(voltages.min()), "v_max_pu": float(voltages.max())}
    if (rated := limits.is_rating & (limits.kind != Kind.UNBALANCE)).any():
        claimed["max_loading_percent"] = float(values[:, rated].max())
    return claimed


def widest_claims(parts: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Return the claims on a series from those on its parts."""
    return {name: (min if name == "v_min_pu" else max)(part[name] for part in parts) for name in parts[0]}
