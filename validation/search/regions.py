"""Judge a region by AC power flow: each of its vertices and random points, with the dispatch that goes with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netsim.errors import InputError
from netsim.inverters import site_inverters
from netsim.schedule import BACKGROUND
from validation.causes import own_exceedance
from validation.engines.protocol import Engine
from validation.limits.converters import ConverterLimits
from validation.limits.power import ROUNDING_MVA, ConnectionLimits, PowerLimits
from validation.limits.table import status_of
from validation.points import Coordinates, Points
from validation.replay import FeederJudge, worst_points
from validation.search.screening import Screener, Screening

UNRESOLVED = "no trustworthy power flow"
MISSED = "another exchange than the region promises"


@dataclass(frozen=True, eq=False)
class RegionVerdict:
    """`status` is "safe" only if every point is. `worst` is the point nearest to or furthest past a limit, or past
    what the feeder does to it by itself.

    `points` has a row per point. `failures` has one for each cause, with the shares of the points that it fails.
    """

    status: str
    figures: dict[str, Any]
    points: pd.DataFrame
    failures: pd.DataFrame
    worst: int
    notes: tuple[str, ...]

    @classmethod
    def joined(cls, parts: Sequence["RegionVerdict"]) -> "RegionVerdict":
        """The points of several intervals are numbered through. Each keeps its own number as `in_interval`."""
        points = pd.concat([part.points for part in parts], ignore_index=True)
        points = points.assign(in_interval=points.point, point=points.index)
        counted = [key for key in parts[0].figures if not key.endswith("percent")]
        figures = {key: sum(part.figures[key] for part in parts) for key in counted}
        figures["unsafe_samples_percent"] = 100 * figures["unsafe_samples"] / figures["checked_samples"]
        shares = pd.concat([part.failures for part in parts]).groupby("cause", sort=False).sum() / len(parts)
        failures = shares.sort_values(list(shares), ascending=False, kind="stable").reset_index()
        status = min((part.status for part in parts), key=("violations", "unresolved", "safe").index)
        notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        return cls(status, figures, points, failures, parts[0].worst, notes)


class RegionJudge:
    """This judges one interval of `times`. `at` has the taps where the feeder by itself has them as that begins."""

    def __init__(
        self, engine: Engine, sites: pd.Index, times: pd.DatetimeIndex, interval: int, with_converters: bool = False
    ) -> None:
        self._coordinates = Coordinates(sites)
        further: list[PowerLimits] = [ConnectionLimits(engine)]
        if with_converters:
            further.append(ConverterLimits(engine.feeder, self._coordinates))
        self._screener = Screener(FeederJudge(engine, self._coordinates, further, "region"))
        idle = Points.of(engine.conditions_at(times), self._coordinates, np.zeros((len(times), len(sites))))
        self.at = self._screener.before_taps(idle).conditions[[interval]]
        own = Points.of(self.at, self._coordinates, np.zeros((1, len(sites))))
        self._own_exceedance = own_exceedance(self._screener.limits, times[[interval]], own)

    def verdict(
        self,
        injection_mw: np.ndarray,
        corners: int,
        q_mvar: Any = 0.0,
        plant_mw: np.ndarray | None = None,
        missed: Any = False,
    ) -> RegionVerdict:
        """`injection_mw` is points by sites. Its first `corners` rows are vertices, and the rest are random.

        `plant_mw` is the part of it that the plants give, by default what each site exports. The points that have
        `missed` their exchange fail too.
        """
        if injection_mw.shape[1:] != (len(self._coordinates.sites),):
            raise InputError("region: the points need a column for each site")
        conditions = self.at[np.zeros(len(injection_mw), int)]
        points = Points.of(conditions, self._coordinates, injection_mw + 1j * q_mvar, plant_mw=plant_mw)
        if not (finite := np.isfinite(points.values).all(axis=1)).all():
            raise InputError(f"region: point {finite.argmin()} has a value that is not a finite number")
        own = None if self._own_exceedance is None else (self._own_exceedance, np.zeros(len(points), int))
        found = self._screener.screen(points, own)
        worst = worst_points(found.summary)
        self._screener.judge.recheck(points.tapped(found.taps)[worst], lambda row: f"point {worst[row]}")
        verdict = _verdict(self._screener, found, corners, np.broadcast_to(missed, len(points)))
        return replace(verdict, notes=(*verdict.notes, *self._notes_on_cuts(points.tapped(found.taps))))

    def supply_mva(self, site_mva: np.ndarray, plant_mw: np.ndarray) -> np.ndarray:
        """Return points by slacks: what the wider grid gives once the taps have reacted, or NaN with no power flow."""
        engine = self._screener.engine
        points = Points.of(self.at[np.zeros(len(site_mva), int)], self._coordinates, site_mva, plant_mw=plant_mw)
        if engine.changers:
            points = points.tapped(engine.moved_taps(points, "settle")[0])
        solution = engine.solve(points, "hold")
        return np.where(solution.resolved[:, None], solution.source_mva[:, : engine.slack_count], np.nan)

    def _notes_on_cuts(self, points: Points) -> Iterator[str]:
        """A point may be safe although the feeder does not absorb all of its output."""
        engine = self._screener.engine
        if not any(
            each.volt_watt or each.volt_var
            for each in site_inverters(engine.feeder.inverters, points.coordinates.sites)
            if each
        ):
            return
        if added := engine.inverter_power(pd.RangeIndex(len(points)), points, engine.solve(points, "hold")):
            cut_mw = -added.p_mw.drop(columns=BACKGROUND, level=0, errors="ignore").sum(axis=1)
            if count := np.count_nonzero(cut_mw > ROUNDING_MVA):
                yield (
                    f"At {count:,} of the region's {len(points):,} checked points, volt-watt or an inverter's size "
                    f"cuts the output, by up to {cut_mw.max():.3g} MW. Those points are judged with what then flows."
                )


def _verdict(screener: Screener, found: Screening, corners: int, missed: np.ndarray) -> RegionVerdict:
    is_corner = np.arange(len(found.summary)) < corners
    failing = ~found.safe | missed
    involved = np.flatnonzero(found.broken.sum(axis=0))
    limits = screener.limits
    causes = np.array([*(limits.table.kind + " of " + limits.names).iloc[involved], UNRESOLVED, MISSED], object)
    broken = np.c_[found.broken[:, involved].toarray(), ~found.resolved, missed]
    commonest = np.argsort(-broken.sum(axis=0), kind="stable")[: np.count_nonzero(broken.any(axis=0))]
    failures = {
        "cause": causes[commonest],
        "samples_percent": _percent(broken[~is_corner][:, commonest]),
        "vertices_percent": _percent(broken[is_corner][:, commonest]),
    }
    points = {
        "point": np.arange(len(failing)),
        "kind": np.where(is_corner, "vertex", "sample").astype(object),
        "safe": ~failing,
        "cause": ["; ".join(causes[commonest][row][:3]) for row in broken[:, commonest]],
    }
    figures = {
        "checked_vertices": corners,
        "unsafe_vertices": int(failing[is_corner].sum()),
        "checked_samples": len(failing) - corners,
        "unsafe_samples": int(failing[~is_corner].sum()),
        "unsafe_samples_percent": float(_percent(failing[~is_corner])),
    }
    worst = int(found.summary.added_severity.fillna(np.inf).argmax())
    tables = pd.DataFrame(points), pd.DataFrame(failures)
    status = "violations" if missed.any() else status_of(found.summary)
    return RegionVerdict(status, figures, *tables, worst, tuple(screener.notes))


def _percent(flags: np.ndarray) -> np.ndarray:
    return 100 * flags.mean(axis=0) if len(flags) else np.full(flags.shape[1:], np.nan)
