"""Which sites of a schedule are the terminals of soft open points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.phases import ALL_PHASES
from netsim.schedule import BACKGROUND, Schedule, site_index
from netsim.soft_open_points import SoftOpenPoint, soft_open_points_of
from validation.inputs import sites


@dataclass(frozen=True, eq=False)
class Terminals:
    """`sites` marks the schedule's columns of each terminal, as columns by both. One that it does not name has none.

    `hidden_at` are the buses of those where another participant has power, which may be the terminal's.
    """

    point: SoftOpenPoint
    sites: np.ndarray
    hidden_at: tuple[int, ...]


def find_terminals(feeder: Feeder, schedule: Schedule, source: str = "schedule") -> list[Terminals]:
    """`InputError` if a participant of a soft open point's name is at neither of its buses."""
    if not (points := soft_open_points_of(feeder.net, feeder.name)):
        return []
    participants, buses = sites(schedule.p_mw)
    owners = _owners(points, participants, buses)
    _require_at_terminals(points, participants, buses, owners, source)
    power_mva = schedule.p_mw.to_numpy(float) + 1j * schedule.q_mvar.to_numpy(float)
    unknown = pd.isna(owners) & (participants != BACKGROUND) & power_mva.any(axis=0)
    found = []
    for point in points:
        own = {bus: (owners == point.name) & (buses == bus) for _, bus in point.sites}
        hidden_at = tuple(bus for bus, columns in own.items() if not columns.any() and bus in buses[unknown])
        found.append(Terminals(point, np.column_stack([own[bus] for _, bus in point.sites]) * 1.0, hidden_at))
    return found


def with_idle_terminals(feeder: Feeder, schedule: Schedule) -> Schedule:
    """For a market's schedule, in which nobody is a terminal in disguise: zeros for those that it does not run."""
    terminals = (site for point in soft_open_points_of(feeder.net, feeder.name) for site in point.sites)
    present = list(zip(*sites(schedule.p_mw), strict=True))
    if not (absent := [site for site in dict.fromkeys(terminals) if site not in present]):
        return schedule
    names, buses = zip(*present, *absent, strict=True)
    columns = site_index(names, buses, [*schedule.phases, *[ALL_PHASES] * len(absent)])
    return Schedule(*(table.reindex(columns=columns, fill_value=0.0) for table in (schedule.p_mw, schedule.q_mvar)))


def _owners(points: Sequence[SoftOpenPoint], participants: np.ndarray, buses: np.ndarray) -> np.ndarray:
    """For each site, the name of its soft open point or None. Names match exactly, or else whatever their case.

    Where both terminals are there by their exact name, another spelling is another participant.
    """
    names, present = {point.name for point in points}, set(zip(participants, buses, strict=True))
    folded = [name.casefold() for name in names]
    loose = {
        point.name.casefold(): point.name
        for point in points
        if folded.count(point.name.casefold()) == 1 and not present.issuperset(point.sites)
    }
    return np.array([name if name in names else loose.get(name.casefold()) for name in map(str, participants)], object)


def _require_at_terminals(
    points: Sequence[SoftOpenPoint], participants: np.ndarray, buses: np.ndarray, owners: np.ndarray, source: str
) -> None:
    faults = []
    for participant, bus, owner in zip(participants, buses, owners, strict=True):
        ends = [end for point in points if point.name == owner for _, end in point.sites]
        if ends and bus not in ends:
            cause = (
                f"the soft open point {owner} has its terminals at buses {' and '.join(map(str, ends))}; correct the "
                "bus, or give this participant another name"
            )
            faults.append(Fault(source, f"participant {participant} at bus {bus}", cause))
    if faults:
        raise InputError(faults)
