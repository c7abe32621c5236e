"""Import and export limits by a rule, and what a planner wants to know of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netsim.allocation.connections import LARGEST_CONNECTION_KA, Connections, LimitBounds
from netsim.allocation.levels import box_overshoot, granting, require_safe
from netsim.allocation.rules import ELBOW_ROOM, RULES, SHARE_OUT, Room
from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.models import Box, Network
from netsim.models.network import ACCURACY
from netsim.models.stress import find_stress
from netsim.solvers import Solver

BINDING_WITHIN = 3 * ELBOW_ROOM
# As a share of a need, so that a site is not left with a single feasible point.
ABOVE_NEED = 1e-6


@dataclass(frozen=True, eq=False)
class Allocation:
    """`binding` lists the limits that stop the envelopes from growing."""

    envelopes: Envelopes
    box: Box
    figures: dict[str, Any]
    binding: pd.DataFrame
    notes: tuple[str, ...]


def allocate(
    network: Network, connections: Connections, rule: str, solver: Solver, needs_mw: Sequence[np.ndarray] = ()
) -> Allocation:
    """Share out the room for import, then the room for export that is safe whatever the sites import.

    Each of `needs_mw` is intervals by sites, and no less than the one before. Where the rule would leave a site less
    import than that, every site's need comes first, if the feeder can carry them all.
    """
    if rule not in RULES:
        raise InputError(f"unknown rule {rule!r}; choose one of {', '.join(RULES)}")
    imports, exports, typical_mw = connections.imports, connections.exports, connections.typical_mw
    network = granting_floors(network, connections)
    floors = require_safe_floors(network, connections)
    room = Room(network, imports, lambda limit: (-limit, floors.high_mw), typical_mw, solver)
    import_mw, raised = _share_imports(room, rule), np.zeros(network.shape, bool)
    for need_mw in needs_mw:
        import_mw, short = _serve_first(room, rule, import_mw, need_mw)
        raised |= short
    export_mw = SHARE_OUT[rule](Room(network, exports, lambda limit: (-import_mw, limit), typical_mw, solver))
    figures: dict[str, Any] = {"rule": rule}
    notes = _notes_on_needs(network, rule, raised)
    for direction, bounds, limit_mw in (("export", exports, export_mw), ("import", imports, import_mw)):
        figures[f"{direction}_capacity_mwh"] = float(limit_mw.sum() * network.timeline.step_hours)
        figures[f"{direction}_jain_index"] = jain_index(limit_mw)
        notes += _notes_on_unbounded(network, bounds, limit_mw, direction)
    envelopes = Envelopes(network.table(import_mw), network.table(export_mw))
    box = Box.of_limits(import_mw, export_mw)
    return Allocation(envelopes, box, figures, binding_limits(network, box), tuple(notes))


def _share_imports(room: Room, rule: str) -> np.ndarray:
    import_mw, bounds = SHARE_OUT[rule](room), room.bounds
    at_cap = (import_mw >= (1 - ELBOW_ROOM / 10) * bounds.most_mw(room.network)).all(axis=1, keepdims=True)
    return np.where(at_cap, import_mw, np.maximum((1 - ELBOW_ROOM) * import_mw, bounds.floor_mw))


def _serve_first(room: Room, rule: str, import_mw: np.ndarray, need_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits, shared anew in the intervals where they fall short, and which of them did."""
    bounds = room.bounds
    short = import_mw < np.minimum(need_mw, bounds.cap_mw)
    floor_mw = np.clip((1 + ABOVE_NEED) * need_mw, bounds.floor_mw, bounds.cap_mw)
    if short.any():
        short &= (box_overshoot(room.network, room.box(floor_mw))[0] <= ACCURACY)[:, None]
    if not (anew := short.any(axis=1, keepdims=True)).any():
        return import_mw, short
    room = replace(room, bounds=replace(bounds, floor_mw=np.where(anew, floor_mw, bounds.floor_mw)))
    return np.where(anew, _share_imports(room, rule), import_mw), short


def _notes_on_needs(network: Network, rule: str, raised: np.ndarray) -> list[str]:
    if not raised.any():
        return []
    names = network.sites.get_level_values("participant")[raised.any(axis=0)]
    who = ", ".join(map(str, names[:10])) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
    return [
        f"The rule {rule} would leave {who} too little import in {raised.any(axis=1).sum()} of {len(raised)} "
        "intervals. There every site's firm demand is served first, and the rule shares the room that is left."
    ]


def granting_floors(network: Network, connections: Connections) -> Network:
    """A floor holds even where the feeder breaks a limit by itself. Elsewhere, one that is too high is an error."""
    return granting(network, *(network.stressed[:, None] * way.floor_mw for way in vars(connections).values()))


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
            "limit": [network.limits.name(limit) for limit in stress.limit],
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
