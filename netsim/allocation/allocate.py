"""Import and export limits by a rule, and what a planner wants to know of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netsim.allocation.connections import LARGEST_CONNECTION_KA, Connections, LimitBounds
from netsim.allocation.levels import require_safe
from netsim.allocation.rules import ELBOW_ROOM, RULES, SHARE_OUT, Room
from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.models import Box, Network
from netsim.models.stress import find_stress
from netsim.solvers import Solver

BINDING_WITHIN = 3 * ELBOW_ROOM


@dataclass(frozen=True, eq=False)
class Allocation:
    """`binding` lists the limits that stop the envelopes from growing."""

    envelopes: Envelopes
    box: Box
    figures: dict[str, Any]
    binding: pd.DataFrame
    notes: tuple[str, ...]


def allocate(network: Network, connections: Connections, rule: str, solver: Solver) -> Allocation:
    """Share out the room for import, then the room for export that is safe whatever the sites import."""
    if rule not in RULES:
        raise InputError(f"unknown rule {rule!r}; choose one of {', '.join(RULES)}")
    imports, exports, typical_mw = connections.imports, connections.exports, connections.typical_mw
    floors = require_safe_floors(network, connections)
    import_mw = SHARE_OUT[rule](Room(network, imports, lambda limit: (-limit, floors.high_mw), typical_mw, solver))
    at_cap = (import_mw >= (1 - ELBOW_ROOM / 10) * imports.most_mw(network)).all(axis=1, keepdims=True)
    import_mw = np.where(at_cap, import_mw, np.maximum((1 - ELBOW_ROOM) * import_mw, imports.floor_mw))
    export_mw = SHARE_OUT[rule](Room(network, exports, lambda limit: (-import_mw, limit), typical_mw, solver))
    figures: dict[str, Any] = {"rule": rule}
    notes = []
    for direction, bounds, limit_mw in (("export", exports, export_mw), ("import", imports, import_mw)):
        figures[f"{direction}_capacity_mwh"] = float(limit_mw.sum() * network.timeline.step_hours)
        figures[f"{direction}_jain_index"] = jain_index(limit_mw)
        notes += _notes_on_unbounded(network, bounds, limit_mw, direction)
    envelopes = Envelopes(network.table(import_mw), network.table(export_mw))
    box = Box.of_limits(import_mw, export_mw)
    return Allocation(envelopes, box, figures, binding_limits(network, box), tuple(notes))


def require_safe_floors(network: Network, connections: Connections) -> Box:
    """The smallest envelopes that may be issued."""
    floors = (np.broadcast_to(bounds.floor_mw, network.shape) for bounds in (connections.imports, connections.exports))
    box = Box.of_limits(*floors)
    require_safe(network, box, "envelope that grants every floor")
    return box


def jain_index(limit_mw: np.ndarray) -> float:
    """Mean over the intervals: 1 when all sites have the same limit, 1/N when one has everything."""
    squares = (limit_mw**2).sum(axis=1)
    index = np.divide(limit_mw.sum(axis=1) ** 2, limit_mw.shape[1] * squares, np.ones_like(squares), where=squares > 0)
    return float(index.mean())


def binding_limits(network: Network, box: Box) -> pd.DataFrame:
    stress = find_stress(network, box)
    stress = stress[(stress.overshoot(network) > -BINDING_WITHIN) & stress.tangents.real.any(axis=1)]
    caused = stress.tangents.real * box.at(stress.interval, stress.share).real
    by_export, by_import = ((caused * (side > 0)).sum(axis=1) for side in (stress.tangents.real, -stress.tangents.real))
    table = pd.DataFrame(
        {
            "time": network.timeline.times[stress.interval],
            "direction": np.where(by_export >= by_import, "export", "import"),
            "limit": [network.radial.limits.name(limit) for limit in stress.limit],
        }
    )
    return table.drop_duplicates().sort_values(["time", "direction", "limit"], ignore_index=True)


def _notes_on_unbounded(network: Network, bounds: LimitBounds, limit_mw: np.ndarray, direction: str) -> list[str]:
    unbounded = np.isinf(bounds.cap_mw) & (limit_mw >= (1 - 2 * ELBOW_ROOM) * bounds.most_mw(network)).any(axis=0)
    if not unbounded.any():
        return []
    names = ", ".join(map(str, network.sites.get_level_values("participant")[unbounded][:10]))
    return [
        f"No limit of the feeder holds back the {direction} of {names}, so it is capped at "
        f"{LARGEST_CONNECTION_KA:g} kA. Give the branches ratings, or set {direction}_cap_mw."
    ]
