"""The limits of soft open points: each terminal's power, and the balance of both with their true losses.

The power flow takes a terminal for any other injection, so it cannot see a converter that makes or destroys power.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from netsim.errors import Fault, InputError
from netsim.feeder import Feeder
from netsim.names import Identifier
from netsim.phases import ALL_PHASES, SINGLE_PHASES
from netsim.schedule import BACKGROUND, Schedule, site_index
from netsim.soft_open_points import SoftOpenPoint, soft_open_points_of
from validation.limits.power import PowerLimits
from validation.points import Coordinates, Points, Powers

OVERLOAD, REACTIVE_OVERLOAD, IMBALANCE = "converter overload", "reactive overload", "power imbalance"
# A solver's rounding, as a share of the most power that the terminals carry, and as a share of their rating.
BALANCE_TOLERANCE = 1e-4
NEGLIGIBLE = 1e-6
# A rating above this may stand for no limit, and must not excuse more.
MOST_SCALE_MVA = 100.0
HIDDEN = "whose terminals cannot be told from other power in the schedule"


class Converter(NamedTuple):
    """`sites` is sites by the two terminals, and marks those of each. A terminal that no site names has none.

    `hidden_at` are the buses of such terminals where another participant has power, which may be the terminal's.
    """

    point: SoftOpenPoint
    sites: np.ndarray
    hidden_at: tuple[Identifier, ...]


class ConverterLimits(PowerLimits):
    """A terminal that is no site is idle, unless it may be hidden among the others. Then it is `not_judged`.

    `power_mva` is the sites' schedule, if it is known. It clears the sites that never have power, and sets the
    scale of rounding, which is else that of each point. Each phase of a terminal has a third of its rating.
    """

    def __init__(self, feeder: Feeder, coordinates: Coordinates, power_mva: np.ndarray | None = None) -> None:
        self._converters = find_converters(feeder, coordinates, power_mva)
        shares = [[(phase in phases) / len(phases) for phases in coordinates.phases] for phase in SINGLE_PHASES]
        self._on_phases = np.array(shares)[:, None]
        self._has_schedule = power_mva is not None
        hidden = [each.point.name for each in self._converters if each.hidden_at]
        self.not_judged = tuple(f"soft open point {name}, {HIDDEN}" for name in hidden)
        share = feeder.tolerance.loading_percent / 100
        rows = []
        for point, sites, hidden_at in self._converters:
            name = f"soft open point {point.name}"
            noise = NEGLIGIBLE * min(point.rating_mva, MOST_SCALE_MVA)
            most_mva = 0 if power_mva is None else abs(power_mva @ sites).max()
            for kind, limit, unit, tolerance in (
                (OVERLOAD, 100.0, "%", 100 * share),
                (REACTIVE_OVERLOAD, point.q_limit_mvar, "Mvar", share * point.q_limit_mvar + noise),
            ):
                rows += [(kind, f"{name} at bus {bus}", limit, unit, tolerance, point.name) for _, bus in point.sites]
            tolerance = np.inf if hidden_at else BALANCE_TOLERANCE * most_mva + noise
            rows.append((IMBALANCE, name, 0.0, "MW", tolerance, point.name))
        columns = ["kind", "element", "limit", "unit", "tolerance", "owner"]
        self.table = pd.DataFrame(rows, columns=columns).assign(position=0)
        self._limit, self._tolerance = self.table[["limit", "tolerance"]].to_numpy(float).T

    def read(self, points: Points, powers: Powers | None = None) -> tuple[np.ndarray, np.ndarray]:
        """An imbalance is positive where power vanishes, beyond the true losses. Points may have further sites."""
        columns, rounding = [], []
        for point, sites, _ in self._converters:
            by_phase = points.power_mva[:, : len(sites)] * self._on_phases @ sites
            power = by_phase.sum(axis=0)
            lost_mw = point.loss_factor * abs(by_phase).sum(axis=0)
            imbalance_mw = -(power.real + lost_mw).sum(axis=1, keepdims=True)
            columns += [300 * abs(by_phase).max(axis=0) / point.rating_mva, abs(power.imag), imbalance_mw]
            rounding += [np.zeros((len(points), 4)), BALANCE_TOLERANCE * abs(power).max(axis=1, keepdims=True)]
        values = np.hstack(columns)
        tolerance = self._tolerance if self._has_schedule else self._tolerance + np.hstack(rounding)
        return values, np.maximum((abs(values) - self._limit - tolerance) / np.maximum(self._limit, 1.0), -1.0)

    def figures(self, series: Points, step_hours: float) -> dict[str, float | None]:
        if not self._converters:
            return {}
        values, _ = self.read(series)
        lost_mw = sum(point.loss_factor * abs(series.power_mva @ sites).sum() for point, sites, _ in self._converters)
        figures = {
            "converter_loss_mwh": step_hours * lost_mw,
            "converter_loading_percent": values[:, self.table.kind == OVERLOAD].max(),
            "converter_imbalance_mw": abs(values[:, self.table.kind == IMBALANCE]).max(),
        }
        return {name: None if self.not_judged else float(value) for name, value in figures.items()}

    def notes(self) -> Iterator[str]:
        if idle := [point.name for point, sites, hidden_at in self._converters if not (sites.any() or hidden_at)]:
            yield (
                "Soft open points taken as idle, since the schedule has no participant of their name, and no other "
                f"power than background at their buses: {', '.join(idle)}."
            )
        for point, _, hidden_at in self._converters:
            if hidden_at:
                buses = " and ".join(f"bus {bus}" for bus in hidden_at)
                yield (
                    f"The soft open point {point.name} was not judged: the schedule has power at {buses}, but no "
                    f"participant {point.name} there. Give each terminal rows of its own as the participant "
                    f"{point.name}, with zeros if it is idle."
                )


def find_converters(
    feeder: Feeder, coordinates: Coordinates, power_mva: np.ndarray | None = None, source: str = "schedule"
) -> list[Converter]:
    """`InputError` if a participant of a soft open point's name is at neither of its buses."""
    if not (points := soft_open_points_of(feeder.net, feeder.name)):
        return []
    buses = coordinates.buses
    owners = _owners(points, coordinates)
    if faults := list(_away_from_terminals(points, coordinates, owners, source)):
        raise InputError(faults)
    is_unknown = pd.isna(owners) & (coordinates.participants != BACKGROUND)
    if power_mva is not None:
        is_unknown &= power_mva.any(axis=0)
    found = []
    for point in points:
        own = {bus: (owners == point.name) & (buses == bus) for _, bus in point.sites}
        hidden_at = tuple(bus for bus, sites in own.items() if not sites.any() and bus in buses[is_unknown])
        found.append(Converter(point, np.column_stack([own[bus] for _, bus in point.sites]) * 1.0, hidden_at))
    return found


def with_idle_terminals(feeder: Feeder, schedule: Schedule) -> Schedule:
    """Add zeros for the terminals that a market does not run. In its schedule, nobody is a terminal in disguise."""
    terminals = (site for point in soft_open_points_of(feeder.net, feeder.name) for site in point.sites)
    present = [site[:2] for site in schedule.p_mw.columns]
    if not (absent := [site for site in dict.fromkeys(terminals) if site not in present]):
        return schedule
    names, buses = zip(*present, *absent, strict=True)
    columns = site_index(names, buses, [*schedule.phases, *[ALL_PHASES] * len(absent)])
    return schedule.changed(lambda table: table.reindex(columns=columns, fill_value=0.0))


def _owners(points: Sequence[SoftOpenPoint], coordinates: Coordinates) -> np.ndarray:
    """Return the name of each site's soft open point, or None. Names match exactly, or else whatever their case.

    Where both terminals are there by their exact name, another spelling is another participant.
    """
    names = {point.name for point in points}
    present = {site[:2] for site in coordinates.sites}
    folded = [name.casefold() for name in names]
    loose = {
        point.name.casefold(): point.name
        for point in points
        if folded.count(point.name.casefold()) == 1 and not present.issuperset(point.sites)
    }
    participants = map(str, coordinates.participants)
    return np.array([name if name in names else loose.get(name.casefold()) for name in participants], object)


def _away_from_terminals(
    points: Sequence[SoftOpenPoint], coordinates: Coordinates, owners: np.ndarray, source: str
) -> Iterator[Fault]:
    for participant, bus, owner in zip(coordinates.participants, coordinates.buses, owners, strict=True):
        ends = [end for point in points if point.name == owner for _, end in point.sites]
        if ends and bus not in ends:
            cause = (
                f"the soft open point {owner} has its terminals at buses {' and '.join(map(str, ends))}; correct the "
                "bus, or give this participant another name"
            )
            yield Fault(source, f"participant {participant} at bus {bus}", cause)
