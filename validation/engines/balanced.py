"""The two engines of a balanced feeder: PyPSA, which is the judge, and the fast one, whose worst points it repeats.

Both take their sensitivities from the Jacobian, which is exact, knows generators that hold their voltage, and stays
sparse on thousands of buses. Points of a small circuit are linearised side by side, as copies in one Jacobian.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from netsim.errors import Fault
from netsim.feeder import Feeder
from validation.circuit.admittances import Circuit
from validation.circuit.grid import Grid, Injections
from validation.circuit.jacobian import Jacobian
from validation.circuit.quantities import Quantities
from validation.circuit.sequences import Sequences
from validation.engines.fast_engine import solve_with_power_grid_model
from validation.engines.influence import ByJacobian, Influence, Violating
from validation.engines.pandapower_engine import Flow, PandapowerEngine, PandapowerReduction, with_inverters
from validation.engines.protocol import Engine, Linearised, Reduction
from validation.engines.pypsa_engine import solve_with_pypsa
from validation.points import Boxes, Coordinates, Points, blocks

# PyPSA takes about a second to give up on a point, so it tries only the lightest failures before taking them all.
FAILURES_PROBED = 2
TAKEN_OVER = "The fast engine could not solve some points of this network; PyPSA solved them instead."
# A node is behind a branch if more than this part of its power flows through it.
BEHIND = 0.005
# A branch whose estimated loading stays below this share of its rating cannot reach it by the estimate's error.
NEAR_RATING = 0.75
# So many branches are tried even when they are far from their ratings, which makes the reported extremes sharp.
ALWAYS_TRIED = 32
# Up to so many nodes times coordinates, all sensitivities of a point cost less than setting up a Jacobian for it alone.
MOST_CELLS_SIDE_BY_SIDE = 40_000


class BalancedEngine(PandapowerEngine):
    """An engine that is made `beside` another shares its conversion of the network."""

    in_phases = False
    agreement_pu = 1e-6
    has_stiff_sources = True
    samples_on_ports = False
    is_thread_safe = True

    def __init__(self, feeder: Feeder, obstacles: tuple[Fault, ...] = (), beside: Sequences | None = None) -> None:
        super().__init__(beside or Sequences(Grid.from_feeder(feeder)))
        self.obstacles = obstacles
        self.mismatch_mva = self.grid.circuit.mismatch_tolerance_mva

    def on(self, feeder: Feeder) -> Engine:
        return type(self)(feeder, self.obstacles)

    def reduction(self, coordinates: Coordinates, quantities: Quantities, phasors: sparse.csr_array) -> Reduction:
        return BalancedReduction(self.sequences, self.control_rules.sensors, coordinates, quantities, phasors)

    def influence(self, violating: Violating) -> Influence:
        return ByJacobian(self.sequences, violating)


class PypsaEngine(BalancedEngine):
    name = "pypsa"

    @cached_property
    def quick(self) -> Engine:
        return FastEngine(self.feeder, self.obstacles, self.sequences)

    def flow(self, points: Points) -> Flow:
        """The fast engine finds where the inverters settle, so that PyPSA as a rule needs one round to confirm it."""
        fast = partial(solve_fast, self.grid)
        return with_inverters(self.sequences, self.flow_with, points, fast)

    def flow_with(self, points: Points, added: np.ndarray | None) -> Flow:
        """A Newton step of PyPSA costs many whole power flows of the fast engine, so that gives it its start.

        PyPSA still iterates until its own equations hold. Generators that hold their voltage would slow the start.
        """
        circuit = self.grid.circuit
        is_worth_it = len(circuit.free_nodes) and not len(circuit.pv_nodes)
        guess = solve_with_power_grid_model(self.grid, points, added) if is_worth_it else None
        return solve_with_pypsa(self.grid, points, added, guess=guess), ()


class FastEngine(BalancedEngine):
    name = "fast"

    @cached_property
    def referee(self) -> Engine:
        return PypsaEngine(self.feeder, self.obstacles, self.sequences)

    def flow_with(self, points: Points, added: np.ndarray | None) -> Flow:
        return solve_fast(self.grid, points, added)


def solve_fast(grid: Grid, points: Points, added: np.ndarray | None = None) -> Flow:
    """Return the voltages from power-grid-model, and from PyPSA where only PyPSA finds them, with a note if so."""
    voltage = solve_with_power_grid_model(grid, points, added)
    failed = np.flatnonzero(np.isnan(voltage[:, 0]))
    if not len(failed):
        return voltage, ()
    constant_mva = grid.injections(points.coordinates, points.own_generation).nominal(points[failed]).constant
    failed = failed[np.argsort(np.abs(constant_mva).sum(axis=1), kind="stable")]
    for rows in np.split(failed, [FAILURES_PROBED]):
        voltage[rows] = solve_with_pypsa(grid, points[rows], None if added is None else added[rows], is_chosen=False)
        if np.isnan(voltage[failed, 0]).all():
            return voltage, ()
    return voltage, (TAKEN_OVER,)


class BalancedReduction(PandapowerReduction):
    """The ports carry only the proof. The search is steered by the fast engine and the Jacobian."""

    def linearise(self, points: Points, rough: bool) -> Callable[[int], Linearised | None]:
        voltages = self._voltages(points)
        solved = np.flatnonzero(np.isfinite(voltages).all(axis=1))
        is_small = self._grid.circuit.size * len(points.coordinates) <= MOST_CELLS_SIDE_BY_SIDE
        found: dict[int, Callable[[], Linearised]] = {}
        for circuit, group in self._grid.circuits_of(points.conditions[solved]):
            for rows in [solved[group]] if is_small else solved[group, None]:
                copies = Copies(circuit, self._injections, self._measured(circuit), points[rows], voltages[rows])
                found |= {row: partial(copies.linearised, self._quantities, at) for at, row in enumerate(rows.tolist())}
        return lambda point: found[point]() if point in found else None

    def branch_corners(self, boxes: Boxes) -> Iterator[np.ndarray]:
        """At these, all that is behind a rated branch pushes its flow one way, while the rest imports or exports.

        What is behind a branch comes from sensitivities and not from a tree, so meshed networks are covered too.
        """
        branch, group, signs, swings, ports = self._behind_branches
        if not len(branch):
            return
        grid = self._grid
        every = np.arange(len(boxes))
        voltages = [self._voltages(boxes.points(every, at)) for at in (boxes.low, boxes.high, boxes.centre)]
        lowest_kv = np.fmin.reduce(np.abs(voltages)) * grid.node_kv
        from_ka, to_ka, rating_mva = grid.branches.loc[branch, ["from_ka", "to_ka", "rating_mva"]].to_numpy(float).T
        start, end = grid.circuit.start[branch], grid.circuit.end[branch]
        rating_mva = np.fmin(np.sqrt(3) * np.fmin(from_ka * lowest_kv[:, start], to_ka * lowest_kv[:, end]), rating_mva)
        flows = voltages[2][:, start]
        for circuit, rows in grid.circuits_of(boxes.conditions):
            flows[rows] *= (circuit.start_admittance[branch] @ voltages[2][rows].T).T.conj()
        both_ways = np.vstack([signs, -signs])
        # What a deviation is worth depends on its interval.
        for rows in every[:, None] if boxes.coordinates.elements else [every]:
            per_coordinate = self._injections.nominal_directions(boxes.conditions[rows])[ports].real
            swing = (swings @ (abs(per_coordinate) @ boxes.width[rows].T / 2)).T
            estimates = np.zeros((2, len(signs), len(rows)))
            for of_groups, way in zip(estimates, (1, -1), strict=True):
                np.fmax.at(of_groups, group, (np.abs(flows[rows] + way * swing) / rating_mva[rows]).T)
            by_ports = per_coordinate.T.tocsr()
            for estimate in estimates.reshape(-1, len(rows)).T:
                count = max(ALWAYS_TRIED, np.count_nonzero(estimate > NEAR_RATING))
                pushing = (by_ports @ both_ways[np.argsort(-estimate, kind="stable")[:count]].T).T
                yield np.vstack([pushing > 0, pushing >= 0])

    @cached_property
    def _behind_branches(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, sparse.csr_array, np.ndarray]:
        """Return the active and reactive flows that some port moves, at no load.

        Each has its branch and its group of like `signs`, which say which way each of the ports pushes it. `swings`
        holds the complex flow for a MW that pushes that way. The ports are those at which a coordinate can inject.
        """
        grid = self._grid
        rated = grid.branches.index[grid.branches[["from_ka", "to_ka", "rating_mva"]].notna().any(axis=1)].to_numpy()
        ports = self._injections.coordinate_ports
        jacobian = Jacobian(grid.circuit, grid.circuit.no_load_voltage)
        change = jacobian.flow_change(rated)
        signs = [np.zeros((2 * len(rated), 0), np.int8)]
        swings = [sparse.csr_array(signs[0].shape)]
        for block in blocks(len(ports) if len(rated) else 0, grid.circuit.size):
            flow = jacobian.per_unit(change, self._injections.node[ports[block]])
            # Active power moves reactive flow too, in a mesh or where a generator holds its voltage.
            sign = np.vstack([np.sign(part) * (np.abs(part) > BEHIND) for part in (flow.real, flow.imag)])
            signs.append(sign.astype(np.int8))
            swings.append(sparse.csr_array(np.vstack([flow, flow]) * sign))
        moved = np.flatnonzero(np.hstack(signs).any(axis=1))
        distinct, group = np.unique(np.hstack(signs)[moved], axis=0, return_inverse=True)
        return np.tile(rated, 2)[moved], group, distinct, sparse.hstack(swings, format="csr")[moved], ports

    def _voltages(self, points: Points) -> np.ndarray:
        return with_inverters(self._sequences, partial(solve_fast, self._grid), points)[0]


class Copies:
    """Solved points with the same taps, as unconnected copies of their circuit. `measured` makes its phasors.

    One point takes a sparse solve for each quantity that is asked for. Several take one for each coordinate, which
    moves all of them at once.
    """

    def __init__(
        self, circuit: Circuit, injections: Injections, measured: sparse.csr_array, points: Points, voltage: np.ndarray
    ) -> None:
        self._injections = injections
        self._measured = measured
        self._count = count = len(points)
        size = np.abs(voltage[:, injections.node])
        reaction = np.zeros(voltage.shape, complex)
        reaction[:, injections.node] = injections.nominal(points).reaction(size)
        self._inverter_pu = None
        if inverters := injections.inverters:
            # In balance an inverter has one port, so it reacts to the voltage as a load does.
            self._inverter_pu = vm_pu = inverters.voltage(size)
            reaction[:, injections.node] += inverters.at_ports(vm_pu * injections.plants(points).slope(vm_pu))
        if points.coordinates.elements:
            per_coordinate = sparse.vstack([self._per_coordinate(points[[at]], size[at]) for at in range(count)])
        else:
            per_coordinate = sparse.kron(np.ones((count, 1)), injections.directions.constant, format="coo")
        copies = circuit if count == 1 else circuit.repeated(count)
        nodes = injections.node + circuit.size * np.arange(count)[:, None]
        self._jacobian = Jacobian(copies, voltage.ravel(), reaction.ravel())
        source_pu = np.tile(injections.directions.source, (count, 1))
        self._moves = self._jacobian.moves(nodes.ravel(), per_coordinate, source_pu)
        self._phasors = (measured @ voltage.T).T
        self._is_known = np.zeros(len(points.coordinates), bool)
        self._changes = np.zeros((*self._phasors.shape, len(points.coordinates) * (count > 1)), complex)

    def linearised(self, quantities: Quantities, point: int) -> Linearised:
        sensitivities = self._by_adjoint if self._count == 1 else partial(self._by_changes, point)
        vm_pu = None if self._inverter_pu is None else self._inverter_pu[point]
        readings = quantities.read(self._phasors[point])
        return Linearised(quantities, readings, sensitivities, False, self._injections.inverters, vm_pu)

    def _per_coordinate(self, point: Points, size: np.ndarray) -> sparse.csr_array:
        injections = self._injections
        power = injections.directions_at(point.conditions).at_ports(injections.laws, size)
        if not (inverters := injections.inverters):
            return power
        own_mw = injections.own_output_mw(point.conditions)[0]
        return power + inverters.of_deviations(injections.plants(point)[0], inverters.voltage(size), own_mw)

    def _by_adjoint(self, quantities: Quantities, coordinates: np.ndarray) -> np.ndarray:
        (phasors,) = self._phasors
        weights = np.column_stack(quantities.gradient(phasors)).ravel()
        columns = np.column_stack([quantities.first, quantities.second]).ravel()
        starts = 2 * np.arange(len(quantities) + 1)
        of_phasors = sparse.csr_array((weights, columns, starts), (len(quantities), len(phasors)))
        gradient = self._jacobian.phasor_change(of_phasors @ self._measured).real
        return self._jacobian.sensitivities(gradient, self._moves[:, coordinates])

    def _by_changes(self, point: int, quantities: Quantities, coordinates: np.ndarray) -> np.ndarray:
        if len(new := coordinates[~self._is_known[coordinates]]):
            self._changes[..., new] = self._phasor_changes(new)
            self._is_known[new] = True
        by_first, by_second = quantities.gradient(self._phasors[point])
        changes = self._changes[point]
        change = by_first[:, None] * changes[quantities.first] + by_second[:, None] * changes[quantities.second]
        return change.real[:, coordinates]

    def _phasor_changes(self, coordinates: np.ndarray) -> np.ndarray:
        """Return points by phasors by these coordinates."""
        measured = sparse.kron(sparse.eye_array(self._count), self._measured, format="csr")
        changes = self._jacobian.sensitivities(self._jacobian.phasor_change(measured), self._moves[:, coordinates])
        return changes.reshape(self._count, -1, len(coordinates))
