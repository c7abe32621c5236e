"""Judging envelopes by AC power flow: every point of each interval's box must be safe, not only the cleared one."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import call
from typing import Any

import numpy as np
import pandas as pd

from netsim.cores import in_parallel
from netsim.envelopes import Envelopes
from netsim.errors import ConvergenceError, InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from netsim.progress import Meter
from netsim.schedule import Schedule
from netsim.timeline import format_time
from validation.causes import own_exceedance
from validation.circuit.inverters import plant_output, plant_room, with_plants
from validation.engines.choice import engine_for
from validation.engines.protocol import Engine
from validation.engines.tap_range import TapStates
from validation.inputs import envelope_ranges
from validation.limits.power import NOT_IN_ENVELOPES
from validation.limits.table import extremes, status_of, summary_table
from validation.points import Boxes, Coordinates, Points, blocks
from validation.proof.box import NO_FLOW, PROVED, REFUTED, SAMPLED, TOO_CLOSE, Proof
from validation.proof.control_states import ControlStates
from validation.proof.prover import SeriesProofs
from validation.replay import FeederJudge, worst_points
from validation.search.box_search import BoxSearch, shares_cores
from validation.search.driving import driving_points
from validation.search.margins import deviating_elements, deviation_table
from validation.search.screening import Screener

MIXED_CORNERS = 2000
HUNTS = "a tap controller hunts"


@dataclass(frozen=True, eq=False)
class EnvelopeVerdict:
    """`worst_values` has the coordinates of each interval's sampled point nearest to or furthest past a limit.

    `worst` is the sites' power there, `deviations` the table of all else, and `violations` are those of that point.
    `proofs` has a row per interval: `time`, its `proof`, the `reason` if that is "sampled", and the `steps` it took.
    `failing` marks the intervals with a point that breaks a limit or has no power flow. `states` were searched.
    """

    status: str
    figures: dict[str, Any]
    notes: tuple[str, ...]
    violations: pd.DataFrame = field(repr=False)
    worst: Schedule = field(repr=False)
    worst_values: np.ndarray = field(repr=False)
    deviations: pd.DataFrame = field(repr=False)
    proofs: pd.DataFrame = field(repr=False)
    failing: np.ndarray = field(repr=False)
    states: TapStates = field(repr=False)


@dataclass(frozen=True, eq=False)
class BoxSeries:
    """A box for each of some consecutive intervals, ready to be searched and proved at the `states` of the taps.

    The proof of a long series has a budget, unless it is to be `proved_in_full`.
    """

    times: pd.DatetimeIndex
    screener: Screener
    given: Boxes
    states: TapStates
    proved_in_full: bool = False

    @classmethod
    def of(
        cls, engine: Engine, coordinates: Coordinates, times: pd.DatetimeIndex, low: np.ndarray, high: np.ndarray
    ) -> "BoxSeries":
        """`low` and `high` are intervals by coordinates. Converters and grid connections are not judged in a box."""
        shape = len(times), len(coordinates)
        if low.shape != shape or high.shape != shape or not (np.isfinite(high - low) & (low <= high)).all():
            raise InputError("a box needs a finite range, from low to high, for each coordinate in each interval")
        coordinates = with_plants(engine.feeder, coordinates)
        room = np.tile(plant_room(engine.feeder, coordinates), (len(times), 1))
        low, high = np.hstack([low, 0 * room]), np.hstack([high, room])
        screener = Screener(FeederJudge(engine, coordinates, (), "envelopes"))
        boxes = Boxes(engine.conditions_at(times), coordinates, low, high)
        own = own_exceedance(screener.limits, times, *_without_sites(boxes))
        boxes = replace(boxes, own_exceedance=own)
        return cls(times, screener, boxes, _tap_states(screener, boxes))

    @classmethod
    def of_envelopes(cls, engine: Engine, envelopes: Envelopes, beside: Schedule | None = None) -> "BoxSeries":
        """Sites of the schedule `beside` that have no envelope come last, and keep to that schedule.

        The feeder's own elements have the ranges of its margins.
        """
        labels = envelopes.export_limit_mw
        low_mw, high_mw, q_mvar = envelope_ranges(engine.feeder, envelopes)
        p_mw = fixed_mvar = np.zeros((len(labels), 0))
        if beside is not None:
            whole = Schedule.at_unity_power_factor(0 * labels).joined(beside)
            p_mw, fixed_mvar = (table.to_numpy(float)[:, labels.shape[1] :] for table in (whole.p_mw, whole.q_mvar))
            labels = whole.p_mw
        elements = deviating_elements(engine)
        most = np.tile(list(elements.values()), (len(labels), 1))
        low = np.hstack([low_mw, p_mw, q_mvar, fixed_mvar, -most])
        high = np.hstack([high_mw, p_mw, q_mvar, fixed_mvar, most])
        return cls.of(engine, Coordinates(labels.columns, tuple(elements)), labels.index, low, high)

    def shrunk(self, factor: float, low_mw: np.ndarray, high_mw: np.ndarray) -> "BoxSeries":
        """Shrink as `Boxes.shrunk` does. Smaller boxes drive the taps less far."""
        given = self.given.shrunk(factor, low_mw, high_mw)
        return replace(self, given=given, states=_tap_states(self.screener, given))

    @property
    def moves_taps(self) -> bool:
        return len(self.states.boxes) > len(self.times)

    @cached_property
    def reachable(self) -> ControlStates:
        """All states that the controls can reach, in each of which a box must be proved."""
        screener = self.screener
        return ControlStates(screener.engine.control_rules, screener.reduction, self.given, self.states.seen)

    def proofs(self) -> SeriesProofs:
        states = self.states
        return self.screener.prover.of_series(
            states.boxes, list(states.by_interval()), self.reachable, self.proved_in_full
        )


def _tap_states(screener: Screener, boxes: Boxes) -> TapStates:
    reduction = screener.reduction
    driving = driving_points(reduction, boxes) if screener.engine.control_rules.rules else boxes.idle[:, None]
    return screener.engine.tap_states(boxes, driving, reduction)


def _without_sites(boxes: Boxes) -> list[Points]:
    """Return each box's idle point, and the same with all else at each extreme corner if anything else can move."""
    coordinates = boxes.coordinates
    is_site = np.arange(len(coordinates)) < 2 * len(coordinates.sites)
    corners = (np.where(flags, boxes.high, boxes.low) for flags in coordinates.extreme_corners if coordinates.elements)
    values = [boxes.idle, *(np.where(is_site, boxes.idle, corner) for corner in corners)]
    return [boxes.points(np.arange(len(boxes)), each) for each in values]


def sample_envelopes(
    feeder: Feeder,
    envelopes: Envelopes,
    mixed_corners: int = MIXED_CORNERS,
    seed: int = 0,
    engine: Engine | None = None,
    proved_in_full: bool = False,
) -> EnvelopeVerdict:
    """Judge the box from -import_limit to +export_limit of every site. By default, phases count if there are any."""
    engine = engine_for(feeder, engine, names_phases="phase" in envelopes.export_limit_mw.columns.names)
    return judge_boxes(
        replace(BoxSeries.of_envelopes(engine, envelopes), proved_in_full=proved_in_full), mixed_corners, seed
    )


def judge_boxes(series: BoxSeries, mixed_corners: int = MIXED_CORNERS, seed: int = 0) -> EnvelopeVerdict:
    """Try to prove each box, and search it for its worst point. A second engine repeats the worst points.

    `mixed_corners` random corners, and a quarter as many interior points, are shared out over the boxes. One that is
    proved needs none. The extreme corners and those that sensitivities point to are tried whatever it is.
    """
    for name, value in (("mixed_corners", mixed_corners), ("seed", seed)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise InputError(f"{name} must be a whole number, zero or more; got {value!r}")
    times = series.times
    boxes, interval, hunting, _ = series.states
    proofs, of_intervals, missed = series.proofs()
    if missed:
        return judge_boxes(replace(series, states=series.states.with_further(missed)), mixed_corners, seed)
    uncovered = series.screener.reduction.uncovered
    searches = _searched(series.screener, boxes, proofs, -(-int(mixed_corners) // len(boxes)), seed)
    if series.screener.reduction.uncovered != uncovered:
        # The engine has contradicted the ports, on which the proofs were made and the controls foreseen.
        return judge_boxes(replace(series, states=_tap_states(series.screener, series.given)), mixed_corners, seed)
    rechecked = _recheck(series, searches)

    def of_boxes(name: str) -> np.ndarray:
        return np.concatenate([getattr(search, name) for search in searches])

    worst_boxes = pd.Series(of_boxes("worst_rank")).groupby(interval).idxmax().to_numpy()
    worst = boxes.points(worst_boxes, of_boxes("worst")[worst_boxes])
    violations = series.screener.judge.violations_at(times, worst)
    summary = summary_table(each for search in searches for each in search.summaries)
    table = _proof_table(
        series, proofs, of_intervals, of_boxes("broken"), of_boxes("unresolved"), times.isin(violations.time)
    )
    counts = {
        "points": len(summary),
        "unsafe_points": int(summary.failing.sum()),
        "unresolved_points": int((~summary.resolved).sum()),
        "rechecked_points": rechecked,
        "violation_count": len(violations),
        "intervals_in_violation": int(violations.time.nunique()),
        **{f"{each}_intervals": int((table.proof == each).sum()) for each in (PROVED, SAMPLED, REFUTED)},
        **({"hunting_intervals": int(hunting.sum())} if hunting.any() else {}),
    }
    status = "unresolved" if hunting.any() else status_of(summary)
    p_mw, q_mvar, _ = boxes.coordinates.split(worst.values + 0.0)
    plant_mw = plant_output(series.screener.engine.feeder, boxes.coordinates, worst.values)
    return EnvelopeVerdict(
        status="violations" if status == "safe" and len(violations) else status,
        figures=extremes(summary) | counts,
        notes=tuple(dict.fromkeys([*series.screener.notes, *_notes(series, table, counts)])),
        violations=violations,
        worst=Schedule(
            *(
                pd.DataFrame(part, times, boxes.coordinates.sites)
                for part in (p_mw, q_mvar, plant_mw)
                if part is not None
            )
        ),
        worst_values=worst.values,
        deviations=deviation_table(series.screener.engine, boxes.coordinates, times, worst.values),
        proofs=table,
        failing=(table.proof == REFUTED).to_numpy() | (np.bincount(interval, of_boxes("unresolved")) > 0),
        states=series.states,
    )


def _searched(screener: Screener, boxes: Boxes, proofs: list[Proof], random_count: int, seed: int) -> list[BoxSearch]:
    rng = np.random.default_rng(seed)
    moving = int(boxes.width.any(axis=0).sum())
    # A point on the ports is cheap. A box tries up to a few corners for each coordinate that can move.
    point_size = len(screener.engine.terminals) // (30 if screener.engine.samples_on_ports else 1)
    parts = blocks(len(boxes), point_size + moving * (moving + random_count) // 10)
    searches = [BoxSearch(screener, boxes[part], proofs[part]) for part in parts]
    # These are drawn first and in order, so that the points do not depend on the number of threads.
    work = [partial(search.complete, search.draw(random_count, rng)) for search in searches]
    meter = Meter(len(boxes), "envelopes searched")
    for search, _ in zip(searches, (in_parallel if shares_cores(screener) else map)(call, work), strict=True):
        meter.add(len(search))
    return searches


def _recheck(series: BoxSeries, searches: list[BoxSearch]) -> int:
    """Run the worst of all notable points in a second engine, and count them."""
    starts = np.cumsum([0, *map(len, searches)])
    notable = [
        (at + start, *rest) for search, start in zip(searches, starts, strict=False) for at, *rest in search.notable
    ]
    boxes, values, summaries = zip(*notable, strict=True)
    worst = worst_points(summary_table(summaries))
    chosen = np.concatenate(boxes)[worst]
    points = series.states.boxes.points(chosen, np.vstack(values)[worst])
    series.screener.judge.recheck(points, lambda row: format_time(series.times[series.states.interval[chosen[row]]]))
    return len(worst)


def _proof_table(
    series: BoxSeries,
    proofs: list[Proof],
    of_intervals: list[Proof],
    broken: np.ndarray,
    unresolved: np.ndarray,
    violated: np.ndarray,
) -> pd.DataFrame:
    """Only a violation that an engine saw refutes an interval. `violated` and `of_intervals` are by intervals."""
    states = series.states
    rows = []
    for interval, (time, at) in enumerate(zip(series.times, states.by_interval(), strict=True)):
        proof = of_intervals[interval]
        refuted = violated[interval] or broken[at].any()
        if (refuted and proof.status == PROVED) or any(broken[box] and proofs[box].status == PROVED for box in at):
            raise ConvergenceError(
                f"{series.screener.engine.feeder.name}, {format_time(time)}: a point breaks a limit inside envelopes "
                "that were proved safe, so there is no verdict. This is a fault in gridclear; please report it"
            )
        doubt = HUNTS if states.hunting[interval] else NO_FLOW if unresolved[at].any() else proof.reason
        reason = "" if refuted else doubt or TOO_CLOSE * (proof.status == REFUTED)
        rows.append((time, REFUTED if refuted else SAMPLED if reason else PROVED, reason, proof.steps))
    return pd.DataFrame(rows, columns=["time", "proof", "reason", "steps"])


def _notes(series: BoxSeries, proofs: pd.DataFrame, counts: dict[str, int]) -> list[str]:
    notes = [
        f"The envelopes are sampled but not proved in {len(rows):,} of {len(proofs):,} intervals, first at "
        f"{format_time(rows.time.iloc[0])}: {reason}."
        for reason, rows in proofs[proofs.proof == SAMPLED].groupby("reason", sort=False)
    ]
    if counts["unresolved_points"]:
        notes.append(
            f"No trustworthy power flow was found at {counts['unresolved_points']} of {counts['points']} points inside "
            "the envelopes. The feeder may not carry that much power."
        )
    if series.states.hunting.any():
        notes.append(
            f"A tap controller hunts at some points inside the envelopes, first at "
            f"{format_time(series.times[series.states.hunting][0])}. Widen its band to more than one step."
        )
    feeder = series.screener.engine.feeder
    if any(any(connection.sides()) for connection in connections_of(feeder.net, feeder.name)):
        notes.append(NOT_IN_ENVELOPES)
    return notes
