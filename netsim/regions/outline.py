"""A convex region inside a curved one, whose points are each met by a dispatch in the AC power flow.

The projection cuts a box down with rays. Here the rays are walks on the power flow. Each round projects the cuts so
far, and walks to every vertex, the middle of every facet and the random points. A walk that ends short gives a further
cut: the tangent there, pulled in by a margin that grows from round to round. The region stands once all walks arrive.

Losses bend some edges inwards, and a tangent to such an edge cuts off points that could be met. Of the tangents on
offer, that which spares the extremes and then cuts off least is taken first, and the others are then seldom needed.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from netsim.errors import ConvergenceError, InfeasibleError, InputError
from netsim.progress import Round, report
from netsim.regions.absorption import Search, Survey
from netsim.regions.freedom import ENDLESS
from netsim.regions.programmes import Support
from netsim.regions.projection import MOST_AXES, Projection, project
from netsim.regions.region import ON_EDGE, Region
from netsim.regions.system import System
from netsim.regions.walks import ARRIVED, NOT_FOUND, Ends, Walks

MOST_ROUNDS = 24
# As a share of the way from the centre. With more axes it grows faster, since they have many more vertices to pass.
FIRST_MARGIN, GROWTH_PER_AXIS, MOST_GROWTH, MOST_MARGIN = 3e-4, 0.3, 2.5, 0.3
# As a share of the region's width: the room around it in the first box.
CLEARANCE = 0.05
RAYS_PER_SIDE = 8
# As a share of an extreme's value: what a cut may take from it, and count as sparing it.
SPARED = 5e-3
# A cut turns by no more than this, in radians, to keep the planned point. After so many rounds it no longer does.
MOST_TURN, HOLDING_ROUNDS = 0.5, 12
PLAN_WEIGHT = 100
# In a plane, a tangent that cuts off more than this share of the way from the centre tries so many turns.
DEEP_CUT, TURNS = 0.02, 1000
# In a plane, so many points are tried along a facet that is as long as the region is wide.
PROBES = 24
# Past the axes that can be projected: how many vertices are drawn at a time, how often, and the margin of their cuts.
DRAWN_VERTICES, MOST_DRAWS, DRAWN_MARGIN = 400, 12, 0.05
FIRST_BATCH = 4


class Outline:
    """`names` are those of the axes, which run from `lowest` to `highest`.

    With `holds_plan`, the region keeps the point of the moves' planned values, if those keep the limits.
    """

    def __init__(
        self, walks: Walks, names: tuple[str, ...], lowest: np.ndarray, highest: np.ndarray, holds_plan: bool
    ) -> None:
        self._walks = walks
        self._names = names
        self._bounds = lowest, highest
        self._unit_mw = walks.freedom.unit_mw
        planned = walks.freedom.moves.planned
        self._known = inside = walks.into_limits(planned)
        if not inside.arrived[0]:
            causes = "; ".join(inside.causes[0])
            raise InfeasibleError(f"the region is empty: no dispatch keeps the limits, because of {causes}")
        is_planned = abs(inside.dispatch[0] - planned).max() <= ARRIVED * self._unit_mw
        self._held = inside.point[0] if holds_plan and is_planned else None
        # The furthest that the planned point can move with its axes in proportion. Cuts spare these too if they can.
        self._proportional = np.zeros((0, len(names)))
        self._extremes = extremes = self._find_extremes(inside.dispatch[0])
        self._low, self._high = extremes.point.min(axis=0), extremes.point.max(axis=0)
        if len(names) > MOST_AXES:
            self._low, self._high = lowest, np.minimum(highest, extremes.point[0].sum())
        self._width = np.maximum(self._high - self._low, ARRIVED * self._unit_mw)
        self._known = Ends.joined([inside, extremes])
        self._centre = self._find_centre(inside, extremes)
        each = np.eye(len(names))
        self._normals = np.vstack([each, -each])
        self._offsets = np.r_[self._high, -self._low] + CLEARANCE * np.tile(self._width, 2)
        self._causes = [(NOT_FOUND,)] * len(self._offsets)

    def _find_centre(self, inside: Ends, extremes: Ends) -> np.ndarray:
        """Cuts are pulled in towards the centre, so it must be a point that can be met, away from the edge."""
        wanted = (3 * extremes.point.mean(axis=0) + inside.point[0]) / 4
        end = self._walks.towards(inside.dispatch, inside.point[0], wanted[None])
        if end.arrived[0]:
            return np.asarray(wanted)
        # Losses bend a thin region into a crescent. A blend of its points lies outside, but one of dispatches does not.
        blend = self._walks.into_limits((3 * extremes.dispatch.mean(axis=0) + inside.dispatch[0]) / 4)
        return np.asarray(blend.point[0] if blend.arrived[0] else (inside.point[0] + end.point[0]) / 2)

    def _find_extremes(self, start: np.ndarray) -> Ends:
        count = len(self._names)
        ways = np.eye(count) if count <= MOST_AXES else np.full((1, count), count**-0.5)
        extremes = self._walks.furthest(start, np.vstack([ways, -ways]))
        if not np.isfinite(extremes.point).all():
            raise ConvergenceError("no extreme of the region was found")
        if (endless := abs(extremes.dispatch).max(axis=0) >= ENDLESS * self._unit_mw / 2).any():
            raise InputError(
                f"the region is unbounded: nothing limits the power of {self._walks.freedom.moves.owner[endless][0]}. "
                "Rate the branches that lead to it, or limit the exchange with the wider grid"
            )
        return self._furthest_from_corners(start, extremes) if count == 2 else extremes

    def _furthest_from_corners(self, start: np.ndarray, extremes: Ends) -> Ends:
        """An edge that bends inwards has an extreme at either end, so each is sought again from both its corners."""
        ways = np.vstack([np.eye(2), -np.eye(2)])
        corners = self._walks.furthest(start, (ways + np.roll(ways, 1, axis=0)) / np.sqrt(2))
        tries = [extremes, *(self._walks.furthest(np.roll(corners.dispatch, -by, axis=0), ways) for by in (0, 1))]
        reached = np.array([(each.point * ways).sum(axis=1) for each in tries])
        reached[1:][~np.array([each.is_found for each in tries[1:]])] = -np.inf
        return Ends.joined(tries)[len(ways) * reached.argmax(axis=0) + np.arange(len(ways))]

    def survey(self, search: Search) -> tuple[Survey, np.ndarray]:
        """Return the region with its points to judge, and the dispatch of each."""
        growth = min(1 + GROWTH_PER_AXIS * len(self._names), MOST_GROWTH)
        self._first_cuts()
        if len(self._names) > MOST_AXES:
            self._cut_random_vertices(np.random.default_rng(search.seed + 1))
        for number in range(MOST_ROUNDS):
            report(search.progress, Round("ac region", f"ac region, round {number + 1}"))
            margin = min(FIRST_MARGIN * growth**number, MOST_MARGIN)
            self._held = self._held if number < HOLDING_ROUNDS else None
            projection = project(self._system(), search.method)
            corners = projection.corners_mw
            if not self._all_arrive(np.vstack([corners, self._on_facets(projection)]), margin):
                continue
            points = np.vstack([corners, projection.blend(corners, search.samples, search.seed)])
            if self._all_arrive(points[len(corners) :], margin):
                dispatch = self.dispatch_for(points)
                return self._survey(projection.region, points, dispatch, len(corners)), dispatch
        raise ConvergenceError(f"no inner region passed the AC power flow within {MOST_ROUNDS} rounds")

    def dispatch_for(self, points: np.ndarray) -> np.ndarray:
        ends = self._towards(points, self._centre)
        if not ends.arrived.all():
            place = ", ".join(f"{value:.6g}" for value in points[ends.arrived.argmin()])
            raise ConvergenceError(f"no dispatch was found for the point {place}; try one further from the edge")
        return ends.dispatch

    def given_up(self, region: Region) -> float:
        """Return how far beyond the region any walk has reached, as a share of the way from the centre."""
        if not region.projected:
            return 0.0
        room = np.maximum(region.b - region.A @ self._centre, ON_EDGE * self._unit_mw)
        return float(
            ((self._known.point @ region.A.T - region.b) / room)[:, room > ARRIVED * self._unit_mw].max(initial=0)
        )

    def _survey(self, region: Region, points: np.ndarray, dispatch: np.ndarray, corners: int) -> Survey:
        freedom = self._walks.freedom
        site_mva = freedom.site_mva(dispatch)
        return Survey(region, points, site_mva.real, corners, freedom.plant_mw(dispatch), site_mva.imag)

    def _system(self) -> System:
        lowest, highest = self._bounds
        lowest = np.maximum(lowest, self._low - self._width)
        system = System.of_axes(self._names, self._normals, self._offsets, self._causes, lowest, self._unit_mw)
        return replace(system, output_max_mw=highest)

    def _first_cuts(self) -> None:
        """The edges that are nearest to the plan come first, so that no tangent from afar takes their place."""
        if (held := self._held) is not None:
            rise = held if held.any() else np.ones(len(held))
            targets = np.array([held + rise * 2 * self._high.sum() / rise.sum(), 0 * held])
            ends = self._towards(np.clip(targets, *self._bounds), held)
            self._cut(ends, FIRST_MARGIN)
            self._proportional = ends.point + SPARED * (held - ends.point)
        if len(self._names) == 2:
            along = np.linspace(-1, 1, RAYS_PER_SIDE, endpoint=False)
            side = along + 1j
            ring = np.concatenate([side * 1j**turn for turn in range(4)])
            middle = (self._low + self._high) / 2
            targets = middle + np.c_[ring.real, ring.imag] * self._width * (0.5 + CLEARANCE)
            self._cut(self._towards(np.clip(targets, *self._bounds), self._centre), FIRST_MARGIN)

    def _cut_random_vertices(self, rng: np.random.Generator) -> None:
        """With too many vertices to list, fresh ones are drawn until a whole draw arrives."""
        for _ in range(MOST_DRAWS):
            support = Support(self._system())
            vertices = [support.furthest(way) for way in rng.normal(size=(DRAWN_VERTICES, len(self._names)))]
            if self._all_arrive(np.unique(np.clip(vertices, *self._bounds), axis=0), DRAWN_MARGIN):
                return

    def _towards(self, targets: np.ndarray, origin: np.ndarray) -> Ends:
        """Each walk starts from the nearest point that an earlier one has reached."""
        known = self._known
        nearest = cdist(targets / self._width, known.point / self._width).argmin(axis=1)
        ends = self._walks.towards(known.dispatch[nearest], origin, targets)
        is_new = (ends.dispatch != known.dispatch[nearest]).any(axis=1)
        self._known = Ends.joined([known, ends[is_new & ends.is_found]])
        return ends

    def _all_arrive(self, targets: np.ndarray, margin: float) -> bool:
        """One cut may remove many targets, so they are tried a few at a time for as long as any fails."""
        have_arrived = True
        batch = FIRST_BATCH
        while len(targets):
            ends = self._towards(targets[:batch], self._centre)
            targets = targets[batch:]
            batch *= 4
            if not ends.arrived.all():
                self._cut(ends, margin)
                targets = targets[self._beyond(targets) <= ON_EDGE * self._unit_mw]
                have_arrived = False
                batch = FIRST_BATCH
        return have_arrived

    def _beyond(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points @ self._normals.T - self._offsets).max(axis=1))

    def _cut(self, ends: Ends, margin: float) -> None:
        ends = ends[~ends.arrived & ends.normal.any(axis=1)]
        normals = ends.normal / np.linalg.norm(ends.normal, axis=1, keepdims=True)
        offsets = (normals * ends.point).sum(axis=1)
        lost = (self._known.point @ normals.T - offsets).max(axis=0)
        for end in np.lexsort([lost, self._harm(normals, offsets)]):
            point = ends.point[end]
            if self._beyond(point[None])[0] <= ARRIVED * self._unit_mw:
                normal, offset = self._pulled_in(self._turned(normals[end], point), point, margin)
                self._normals = np.vstack([self._normals, normal])
                self._offsets = np.r_[self._offsets, offset]
                self._causes.append(ends.causes[end])

    def _turned(self, normal: np.ndarray, point: np.ndarray) -> np.ndarray:
        """A tangent beside a dent in an edge cuts deep, so in a plane it turns to where it cuts least."""
        if len(normal) != 2:
            return normal
        turned = complex(*normal) * np.exp(1j * np.r_[0, np.linspace(-MOST_TURN, MOST_TURN, TURNS)])
        normals = np.c_[turned.real, turned.imag]
        offsets = normals @ point
        room = offsets - normals @ self._centre
        lost = (self._known.point @ normals.T - offsets).max(axis=0)
        harm = self._harm(normals, offsets)
        if not harm[0] and lost[0] <= DEEP_CUT * room[0]:
            return normal
        is_worse = (room <= 0) | (lost > lost[0] + 2 * DEEP_CUT * room[0])
        return np.asarray(normals[np.lexsort([lost, harm, is_worse])[0]])

    def _harm(self, normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return what each cut takes from a held plan and its proportional ends, or else from the extremes."""
        if self._held is not None:
            taken = np.maximum(np.vstack([self._held, self._proportional]) @ normals.T - offsets, 0)
            return np.asarray(PLAN_WEIGHT * taken[0] + taken[1:].sum(axis=0))
        points, ways = self._extremes.point, self._extremes.normal
        width = abs(ways) @ self._width
        spared = SPARED * np.clip(abs((points * ways).sum(axis=1)), width / 10, 10 * width)
        taken = (points @ normals.T - offsets) * np.maximum(ways @ normals.T, 0)
        return np.maximum(taken - spared[:, None], 0).max(axis=0)

    def _pulled_in(self, normal: np.ndarray, point: np.ndarray, margin: float) -> tuple[np.ndarray, float]:
        """A cut that would take the planned point turns about it, or else stops at it, as at the proportional ends."""
        pulled = point + margin * (self._centre - point)
        held = self._held
        if held is None:
            return normal, float(normal @ pulled)
        if normal @ held <= normal @ pulled:
            heights = self._proportional @ normal
            least_pulled = normal @ (point + FIRST_MARGIN * (self._centre - point))
            return normal, float(heights[heights <= least_pulled].max(initial=normal @ pulled))
        way = pulled - held
        turn = (normal @ way) / (way @ way) * way
        if np.linalg.norm(turn) <= MOST_TURN:
            normal = (normal - turn) / np.linalg.norm(normal - turn)
        return normal, float(normal @ held)

    def _on_facets(self, projection: Projection) -> np.ndarray:
        """Return the middle of each facet. In a plane, points all along it look for dents too."""
        region, corners = projection.region, projection.corners_mw
        if not region.projected:
            return corners[:0]
        on_facet = region.b[:, None] - ON_EDGE * abs(corners).max() <= region.A @ corners.T
        on_facet = on_facet[on_facet.any(axis=1)]
        points = [on_facet @ corners / on_facet.sum(axis=1, keepdims=True)]
        if len(self._names) == 2:
            for first, *_, last in (corners[on] for on in on_facet if on.sum() > 1):
                count = int(PROBES * np.linalg.norm((last - first) / self._width))
                points.append(np.linspace(first, last, count + 2)[1:-1])
        return np.vstack(points)
