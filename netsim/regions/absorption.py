"""The region of a feeder with elastic users, and a dispatch for each point that is to be judged."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from netsim.errors import ConvergenceError, InputError
from netsim.models.network import ACCURACY
from netsim.progress import Round, report
from netsim.regions.limit_rows import CUT, Coupling, LimitRows
from netsim.regions.programmes import Roomiest
from netsim.regions.projection import Projection, project
from netsim.regions.region import Region
from netsim.regions.system import System, tightest_rows

FITTING_ROUNDS, MOST_ROUNDS = 2, 20
# These three are shares of a row's span.
NEAR, AS_TIGHT, FIRST_MARGIN = 0.3, 0.01, 2e-4
# In the units of a limit's excess. It keeps an anchor inside by more than a linear programme's rounding.
ANCHOR_ROOM = ACCURACY / 2
# The sides of the polygon that stands for the half of an inverter's circle on which it generates.
CIRCLE_SIDES = 8
EDGE_POINTS, EDGE_EVENNESS = 1000, 0.15


@dataclass(frozen=True)
class Search:
    """How to find a region, and how many random points of it to dispatch."""

    method: str = "rays"
    samples: int = 500
    seed: int = 0
    progress: Callable[[str], None] = lambda _: None


@dataclass(frozen=True, eq=False)
class Survey:
    """A region with a row for each point to judge: first its `corners`, then the random ones.

    `plant_mw` is the output of every site's plant, where any has an inverter. `q_mvar` is the reactive power that was
    chosen, where any is free.
    """

    region: Region
    output_mw: np.ndarray
    injection_mw: np.ndarray
    corners: int
    plant_mw: np.ndarray | None = None
    q_mvar: np.ndarray | float = 0.0

    @property
    def site_mva(self) -> np.ndarray:
        return np.asarray(self.injection_mw + 1j * self.q_mvar)


@dataclass(frozen=True, eq=False)
class Absorption:
    """Users inject `base_mw`, less an elastic demand. Those at the positions `axes` add their renewable output.

    `anchors_mw` are injections that are known to keep the limits, points by users. The region holds them all.
    """

    coupling: Coupling
    axes: np.ndarray
    base_mw: np.ndarray
    demand_min_mw: np.ndarray
    demand_max_mw: np.ndarray
    unit_mw: float
    anchors_mw: np.ndarray | None = None

    def system(self, rows: LimitRows) -> System:
        kept, scale = tightest_rows(rows.matrix, rows.bound)
        circles, on_output = self._circles()
        return System(
            users=tuple(self.coupling.users),
            axes=self.axes,
            base_mw=self.base_mw,
            demand_min_mw=self.demand_min_mw,
            demand_max_mw=self.demand_max_mw,
            matrix=np.vstack([rows.matrix[kept] / scale[:, None], circles.matrix]),
            bound_mw=np.r_[rows.bound[kept] / scale, circles.bound],
            margin_mw=np.r_[rows.span[kept] / scale, circles.span],
            limits=(*rows.name[kept], *circles.name),
            unit_mw=self.unit_mw,
            output_max_mw=self.output_max_mw,
            on_output=np.vstack([np.zeros((len(kept), len(self.axes))), on_output]),
        )

    def _circles(self) -> tuple[LimitRows, np.ndarray]:
        """Keep each axis's output and free reactive power inside its inverter. Return the terms in the outputs too."""
        free = self.coupling.free
        axis, column = np.nonzero(self.axes[:, None] == free)
        axis, column = (each.repeat(CIRCLE_SIDES) for each in (axis, column))
        angle = np.resize(np.pi * ((np.arange(CIRCLE_SIDES) + 0.5) / CIRCLE_SIDES - 0.5), len(axis))
        matrix = np.zeros((len(axis), len(self.base_mw)))
        matrix[np.arange(len(axis)), column - len(free)] = np.sin(angle)
        bound = self.output_max_mw[axis] * np.cos(np.pi / (2 * CIRCLE_SIDES))
        names = [f"the inverter of {self.coupling.users[site]}" for site in self.axes[axis]]
        return LimitRows.of(matrix, bound, names), np.cos(angle)[:, None] * np.eye(len(self.axes))[axis]

    @property
    def output_max_mw(self) -> np.ndarray:
        inverters = [self.coupling.network.site_inverters[axis] for axis in self.axes]
        return np.array([np.inf if each is None else each.most_output_mw for each in inverters])

    def plant_behind(self, injection_mw: np.ndarray) -> np.ndarray | None:
        """Return the least output of the plants that gives these injections, where any has an inverter."""
        return self._plant_mw(np.maximum(injection_mw - self.base_mw + self.demand_min_mw, 0)[:, self.axes])

    def _plant_mw(self, output_mw: np.ndarray) -> np.ndarray | None:
        if not any(self.coupling.network.site_inverters):
            return None
        plant_mw = self.coupling.plant_mw + np.zeros((len(output_mw), len(self.coupling.network.sites)))
        plant_mw[:, self.axes] = output_mw
        return plant_mw

    def dispatchable(self, search: Search) -> Survey:
        """Where some dispatch meets every limit of the network's model."""
        model, rows = self.coupling.network.model, self._holding_anchors(self.coupling.linear_rows())
        if model == "socp":
            raise InputError("a region needs the model dc, lindistflow or ac; socp can claim outputs that are unsafe")
        return self._inner(rows, search) if model == "ac" else self._survey(rows, search)[0]

    def self_serving(self, search: Search) -> Survey:
        """Where each plant's owner uses all its output itself. Every other user gets as near to that as it can."""
        own = np.eye(len(self.base_mw))[self.axes]
        names = [f"the own balance of {self.coupling.users[axis]}" for axis in self.axes]
        rows = LimitRows.of(np.vstack([own, -own]), np.zeros(2 * len(own)), names * 2)
        held_mw = np.clip(self.base_mw, self.demand_min_mw, self.demand_max_mw)
        low, high = (np.where(own.any(axis=0), end, held_mw) for end in (self.demand_min_mw, self.demand_max_mw))
        # Every point has the same injections, so the corners tell all.
        return replace(self, demand_min_mw=low, demand_max_mw=high)._survey(rows, replace(search, samples=0))[0]

    def _survey(self, rows: LimitRows, search: Search) -> tuple[Survey, Projection]:
        system = self.system(rows)
        projection, roomiest = project(system, search.method), Roomiest(system)
        corners_mw = projection.corners_mw
        output_mw = np.vstack([corners_mw, projection.blend(corners_mw, search.samples, search.seed)])
        demand_mw = np.array([roomiest.demand_mw(output) for output in output_mw])
        site_mva = self.coupling.site_mva(system.injection_mw(output_mw, demand_mw))
        plants = self._plant_mw(output_mw), site_mva.imag
        return Survey(projection.region, output_mw, site_mva.real, len(corners_mw), *plants), projection

    def _inner(self, rows: LimitRows, search: Search) -> Survey:
        """Fit the rows to the AC power flow where they bind, then pull them in until no point tried breaks a limit."""
        fitted = np.zeros(len(rows.bound), bool)
        for number in range(MOST_ROUNDS):
            report(search.progress, Round("ac region", f"ac region, round {number + 1}"))
            fitting = number < FITTING_ROUNDS
            survey, projection = self._survey(rows, replace(search, method="rays", samples=0) if fitting else search)
            by_user = np.hstack([survey.injection_mw, survey.site_mva.imag[:, self.coupling.free]])
            points, output_mw = (
                np.vstack([each, projection.blend(each, EDGE_POINTS, search.seed + 1, EDGE_EVENNESS)])
                for each in (by_user, survey.output_mw)
            )
            plant_mw = self._plant_mw(output_mw)
            flow = self.coupling.flow(points, plant_mw)
            if not flow.solved.all():
                raise ConvergenceError(
                    "the AC power flow has no solution in a part of the linear region, so no inner region was found; "
                    "narrow the voltage band, rate the branches or lower exchange_limit_mw"
                )
            true = self.coupling.true_overshoot(rows, flow)
            broken = true.max(axis=0) > ACCURACY
            if not (fitting or broken.any()):
                return survey
            # The linear rows know nothing of the room that inverters make, so one that binds may be far from its limit.
            seeming = (
                true if self.coupling.network.physics.law.inverters is None else np.fmax(true, rows.overshoot(points))
            )
            near = (seeming.max(axis=0) > -NEAR * rows.span) & np.isfinite(true).any(axis=0) & rows.matrix.any(axis=1)
            refit = (broken | near) if fitting else (broken & ~fitted)
            tight = (true >= true.max(axis=0) - AS_TIGHT * rows.span)[:, refit]
            mean_mw, mean_output_mw = (tight.T @ each / tight.sum(axis=0)[:, None] for each in (points, output_mw))
            rows = self.coupling.linearised_at(
                rows, np.flatnonzero(refit), mean_mw, self._plant_mw(mean_output_mw), self.axes
            )
            fitted |= refit
            # What the row misses of the truth, at the points that are at the limit or past it.
            telling = true >= np.minimum(true.max(axis=0), 0) - AS_TIGHT * rows.span
            missed = (true - rows.overshoot(points)).max(axis=0, where=telling, initial=0)
            margin = FIRST_MARGIN * rows.span * 2 ** max(number - FITTING_ROUNDS, 0)
            pulled = replace(rows, bound=rows.bound - (refit | broken) * (missed + margin))
            rows = self._holding_anchors(pulled)
            if not fitting and len(stuck := np.flatnonzero(broken & (rows.bound > pulled.bound))):
                failing = true[:, stuck].argmax(axis=0)
                rows += self._cuts_at_anchor(rows[stuck], points[failing], true[failing, stuck])
                fitted = np.r_[fitted, np.ones(len(stuck), bool)]
        raise ConvergenceError(f"no inner region passed the AC power flow within {MOST_ROUNDS} rounds")

    def _holding_anchors(self, rows: LimitRows) -> LimitRows:
        if self.anchors_mw is None:
            return rows
        at_anchors = (self.anchors_mw @ rows.matrix.T).max(axis=0) + ANCHOR_ROOM * (rows.span > 0)
        return replace(rows, bound=np.maximum(rows.bound, at_anchors))

    def _cuts_at_anchor(self, rows: LimitRows, failing_mw: np.ndarray, overshoot: np.ndarray) -> LimitRows:
        """A row that stands on an anchor cannot be pulled in, so a further one turns about it to cut off its point.

        The slope at the failing point does that where the limit curves up, and that at the anchor where it curves down.
        Neither knows how a tap reacts, so the row turns further until it sees the point's whole `overshoot`.
        """
        assert self.anchors_mw is not None
        every = np.arange(len(rows.bound))
        nearest_mw = self.anchors_mw[(self.anchors_mw @ rows.matrix.T).argmax(axis=0)]
        far, near = (
            self.coupling.linearised_at(rows, every, at, self.plant_behind(at), self.axes).matrix
            for at in (failing_mw, nearest_mw)
        )
        way_mw = failing_mw - nearest_mw
        matrix = np.where(((far - near) * way_mw).sum(axis=1, keepdims=True) > 0, far, near)
        unseen = np.maximum(overshoot + ANCHOR_ROOM - (matrix * way_mw).sum(axis=1), 0)
        matrix += unseen[:, None] * np.linalg.pinv(way_mw[:, :, None])[:, 0]
        cuts = replace(rows, matrix=matrix, bound=np.full(len(every), -np.inf), limit=0 * every + CUT)
        return self._holding_anchors(cuts)
