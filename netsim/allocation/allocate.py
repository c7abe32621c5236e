"""Import and export limits by a rule, and what a planner wants to know of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from netsim.allocation.connections import LARGEST_CONNECTION_KA, Connections, LimitBounds
from netsim.allocation.continuous_taps import sparing_continuous_taps
from netsim.allocation.levels import granting, is_safe, largest_level, require_safe
from netsim.allocation.margins import cost_of_margins, notes_on_margins, with_margins, without_margins
from netsim.allocation.rules import ELBOW_ROOM, RULES, SHARE_OUT, Room
from netsim.allocation.tap_room import with_tap_room
from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.models import Box, Network
from netsim.models.stress import find_worst
from netsim.progress import Meter
from netsim.solvers import Solver
from netsim.wording import some

BINDING_WITHIN = 3 * ELBOW_ROOM
# As a share of a need, so that a site is not left with a single feasible point.
ABOVE_NEED = 1e-6
# A block of intervals holds about this many limits. The rules that call a solver take the shortest blocks.
BLOCK_LIMITS = 400_000
SHORTEST_BLOCK = 100
NO_ROOM_WATTS = 10
BY_LEVEL = ("equal", "proportional")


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

    Where export comes `first`, its room is set aside before that.

    Each of `needs_mw` is intervals by sites, and no less than the one before. Where the rule would leave a site less
    import than that, every site's need comes first, if the feeder can carry them all.
    """
    if rule not in RULES:
        raise InputError(f"unknown rule {rule!r}; choose one of {', '.join(RULES)}")
    allocation = _allocate(network := with_margins(network), connections, rule, solver, needs_mw)
    if not network.feeder.margins:
        return replace(allocation, notes=(*notes_on_margins(network), *allocation.notes))
    plain = with_tap_room(without_margins(network), connections, for_rule=True)
    without = _allocate(plain, connections, rule, solver, needs_mw)
    cost, note = cost_of_margins(network, allocation.box, without.box)
    notes = (*notes_on_margins(network), note, *allocation.notes)
    return replace(allocation, figures=allocation.figures | cost, notes=notes)


def _allocate(
    network: Network, connections: Connections, rule: str, solver: Solver, needs_mw: Sequence[np.ndarray]
) -> Allocation:
    network = granting_floors(network, connections)
    meter = Meter(len(network.timeline), "intervals allocated")
    parts = []
    for rows in _blocks(network, rule):
        parts.append(_share_out(network.part(rows), connections, rule, solver, [need[rows] for need in needs_mw]))
        meter.add(len(rows))
    *arrays, bindings, said = zip(*parts, strict=True)
    import_mw, export_mw, raised = map(np.vstack, arrays)
    binding = pd.concat(bindings, ignore_index=True)
    figures: dict[str, Any] = {"rule": rule}
    notes = [*dict.fromkeys(chain(*said)), *_notes_on_needs(network, rule, raised)]
    for direction, bounds, limit_mw in (
        ("export", connections.exports, export_mw),
        ("import", connections.imports, import_mw),
    ):
        figures[f"{direction}_capacity_mwh"] = float(limit_mw.sum() * network.timeline.step_hours)
        figures[f"{direction}_jain_index"] = jain_index(limit_mw)
        notes += _notes_on_unbounded(network, bounds, limit_mw, direction)
        notes += _notes_on_no_room(network, bounds, limit_mw, direction, binding)
    envelopes = Envelopes(network.table(import_mw), network.table(export_mw))
    return Allocation(envelopes, Box.of_limits(import_mw, export_mw), figures, binding, tuple(notes))


def _blocks(network: Network, rule: str) -> list[np.ndarray]:
    """Once the taps have their ranges, no interval depends on another, so a long series is shared out in parts."""
    most = max(BLOCK_LIMITS // len(network.limits), SHORTEST_BLOCK) if rule in BY_LEVEL else SHORTEST_BLOCK
    return np.array_split(network.intervals, math.ceil(len(network.timeline) / most))


def _share_out(
    network: Network, connections: Connections, rule: str, solver: Solver, needs_mw: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, pd.DataFrame, list[str]]:
    """Return the limits on import and on export, where a need raised the first, what binds, and notes."""
    floors = require_safe_floors(network, connections)
    room = Room(network, connections.imports, lambda limit: (-limit, floors.high_mw), connections.typical_mw, solver)
    import_mw = _share_imports(room, rule, connections)
    raised = np.zeros(network.shape, bool)
    for need_mw in needs_mw:
        import_mw, short = _serve_first(room, rule, connections, import_mw, need_mw)
        raised |= short
    # Where the directions compete, each mostly gets as much as the other.
    near_mw = import_mw.mean(axis=1) if network.physics.directions_compete and connections.first == "import" else None
    room = replace(room, bounds=connections.exports, ends=lambda limit: (-import_mw, limit), near_mw=near_mw)
    export_mw = SHARE_OUT[rule](room)
    return import_mw, export_mw, raised, binding_limits(network, Box.of_limits(import_mw, export_mw)), room.notes


def _leaving_export(room: Room, exports: LimitBounds) -> Room:
    """Set as much export aside as every site can have in both directions at once."""
    sides = [(bounds.floor_mw, bounds.most_mw(room.network)) for bounds in (room.bounds, exports)]

    def box_at(level: np.ndarray) -> Box:
        return Box.of_limits(*(np.clip(level[:, None], *side) for side in sides))

    top = max(most_mw.max(initial=0) for _, most_mw in sides)
    level = largest_level(room.network, box_at, room.typical_mw, top)
    export_mw = box_at((1 - ELBOW_ROOM) * level).high_mw
    return replace(room, ends=lambda limit: (-limit, export_mw), near_mw=level)


def _after_export(room: Room, rule: str, exports: LimitBounds) -> Room:
    """Set aside all the export that the rule finds room for beside the floors on import."""
    floor_mw = np.broadcast_to(room.bounds.floor_mw, room.network.shape)
    export_mw = _share_leaving_room(replace(room, bounds=exports, ends=lambda limit: (-floor_mw, limit)), rule)
    return replace(room, ends=lambda limit: (-limit, export_mw))


def _share_imports(room: Room, rule: str, connections: Connections) -> np.ndarray:
    if connections.first == "export":
        room = _after_export(room, rule, connections.exports)
    elif room.network.physics.directions_compete:
        room = _leaving_export(room, connections.exports)
    return _share_leaving_room(room, rule)


def _share_leaving_room(room: Room, rule: str) -> np.ndarray:
    """Share out a direction that another stage follows."""
    limit_mw = SHARE_OUT[rule](room)
    at_cap = (limit_mw >= (1 - ELBOW_ROOM / 10) * room.bounds.most_mw(room.network)).all(axis=1, keepdims=True)
    return np.where(at_cap, limit_mw, np.maximum((1 - ELBOW_ROOM) * limit_mw, room.bounds.floor_mw))


def _serve_first(
    room: Room, rule: str, connections: Connections, import_mw: np.ndarray, need_mw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Share the limits anew in the intervals where they fall short of the need. Return them, and which fell short."""
    bounds = room.bounds
    short = import_mw < np.minimum(need_mw, bounds.cap_mw)
    floor_mw = np.clip((1 + ABOVE_NEED) * need_mw, bounds.floor_mw, bounds.cap_mw)
    if short.any():
        short &= is_safe(room.network, room.box(floor_mw))[:, None]
    if not (anew := short.any(axis=1, keepdims=True)).any():
        return import_mw, short
    room = replace(room, bounds=replace(bounds, floor_mw=np.where(anew, floor_mw, bounds.floor_mw)))
    return np.where(anew, _share_imports(room, rule, connections), import_mw), short


def _notes_on_needs(network: Network, rule: str, raised: np.ndarray) -> list[str]:
    if not raised.any():
        return []
    names = network.sites.get_level_values("participant")[raised.any(axis=0)]
    who = some(names, 10)
    return [
        f"The rule {rule} would leave {who} too little import in {raised.any(axis=1).sum()} of {len(raised)} "
        "intervals. There every site's firm demand is served first, and the rule shares the room that is left."
    ]


def granting_floors(network: Network, connections: Connections) -> Network:
    """A floor holds even where the feeder breaks a limit by itself. Elsewhere, one that is too high is an error."""
    stressed = network.stressed[:, None]
    network = sparing_continuous_taps(network)
    return granting(network, stressed * connections.imports.floor_mw, stressed * connections.exports.floor_mw)


def require_safe_floors(network: Network, connections: Connections) -> Box:
    """Return the smallest envelopes that may be issued."""
    floors = (np.broadcast_to(bounds.floor_mw, network.shape) for bounds in (connections.imports, connections.exports))
    box = Box.of_limits(*floors)
    require_safe(network, box, "envelope that grants every floor")
    return box


def jain_index(limit_mw: np.ndarray) -> float:
    """The index is 1 when all N sites have the same limit, and 1/N when one has all. Return its mean over time."""
    squares = (limit_mw**2).sum(axis=1)
    index = np.divide(limit_mw.sum(axis=1) ** 2, limit_mw.shape[1] * squares, np.ones_like(squares), where=squares > 0)
    return float(index.mean())


def binding_limits(network: Network, box: Box) -> pd.DataFrame:
    worst = find_worst(network, box, beyond=np.zeros_like, within=BINDING_WITHIN)[1]
    worst = worst[(worst.overshoot(network) > -BINDING_WITHIN) & worst.sensitivities.real.any(axis=1)]
    caused = worst.by_sites(box)
    by_export, by_import = (
        (caused * (side > 0)).sum(axis=1) for side in (worst.sensitivities.real, -worst.sensitivities.real)
    )
    table = pd.DataFrame(
        {
            "time": network.timeline.times[worst.interval],
            "direction": np.where(by_export >= by_import, "export", "import"),
            "limit": [network.limits.name(limit) for limit in worst.limit],
        }
    )
    return table.drop_duplicates().sort_values(["time", "direction", "limit"], ignore_index=True)


def _notes_on_unbounded(network: Network, bounds: LimitBounds, limit_mw: np.ndarray, direction: str) -> list[str]:
    unbounded = np.isinf(bounds.cap_mw) & (limit_mw >= (1 - 2 * ELBOW_ROOM) * bounds.most_mw(network)).any(axis=0)
    if not unbounded.any():
        return []
    names = some(network.sites.get_level_values("participant")[unbounded], 10)
    return [
        f"No limit of the feeder holds back the {direction} of {names}, so it is capped at "
        f"{LARGEST_CONNECTION_KA:g} kA. Give the branches ratings, or set {direction}_cap_mw."
    ]


def _notes_on_no_room(
    network: Network, bounds: LimitBounds, limit_mw: np.ndarray, direction: str, binding: pd.DataFrame
) -> list[str]:
    """A limit of next to nothing is safe, but nobody would issue it without knowing its cause."""
    least_mw = NO_ROOM_WATTS / 1e6
    without_room = network.stressed & (limit_mw < least_mw).all(axis=1) & np.any(bounds.cap_mw > least_mw)
    if not without_room.any():
        return []
    broken = np.flatnonzero((network.idle_excess > network.tolerated)[without_room].any(axis=0))
    binds = binding.limit[binding.time.isin(network.timeline.times[without_room])]
    causes = binds[binds.isin([network.limits.name(limit) for limit in broken.tolist()])].value_counts().index
    if causes.empty:
        return []
    return [
        f"In {without_room.sum():,} of {len(without_room):,} intervals no site may {direction} even {NO_ROOM_WATTS} W, "
        f"since a limit that the feeder breaks by itself may become no worse. What binds: {some(causes, 3, '; ')}. "
        f"Check the band and the ratings, or grant {direction}_floor_mw."
    ]
