"""AC power flow in batches, by power-grid-model."""

import threading
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from netsim.conditions import Conditions
from netsim.cores import in_parallel
from netsim.progress import Meter
from validation.circuit.admittances import Circuit
from validation.circuit.grid import Grid, Points, blocks
from validation.circuit.sensitivity import Linearisation
from validation.engines.trust import trusted

WATTS = 1e6
# With every node rated 1 kV, an ohm is one per unit on 1 MVA.
RATED_VOLTS = 1e3
IDEAL_SOURCE_VA = 1e30
# The first reuses one factorisation for all points. The second takes those too heavily loaded for it.
MOST_ITERATIONS = {"iterative_current": 60, "newton_raphson": 30}
LAST_STEP_PU = 1e-9
SET_POINT_TOLERANCE_PU = 1e-10
MOST_SET_POINT_ITERATIONS = 40
_models: WeakKeyDictionary[Circuit, dict[bytes, "_Model"]] = WeakKeyDictionary()


def solve_with_power_grid_model(grid: Grid, points: Points) -> np.ndarray:
    """Complex voltages, points by nodes. A point without a trustworthy solution is NaN."""
    nodes = grid.injecting_nodes(points.buses)
    voltage, meter = np.empty((len(points), grid.circuit.size), complex), Meter(len(points), "power flows done")

    def solve(circuit: Circuit, model: _Model, rows: np.ndarray) -> int:
        pending = rows
        for method in MOST_ITERATIONS:
            if len(pending):
                batch = points[pending]
                solved = _hold_set_points(grid, circuit, model, batch, method)
                voltage[pending] = trusted(grid, circuit, batch, solved)
                pending = pending[np.isnan(voltage[pending, 0])]
        return len(rows)

    for circuit, group in grid.set_points.groups(points.conditions):
        parts = [group[block] for block in blocks(len(group), circuit.size + len(circuit.pv_nodes) ** 2)]
        for done in in_parallel(partial(solve, circuit, _model_of(grid, circuit, nodes)), parts):
            meter.add(done)
    return voltage


def _model_of(grid: Grid, circuit: Circuit, nodes: np.ndarray) -> "_Model":
    """Kept for as long as the circuit is, since moving taps make for many small batches."""
    models = _models.setdefault(circuit, {})
    if (key := nodes.tobytes()) not in models:
        models[key] = _Model(grid, circuit, nodes)
    return models[key]


def _hold_set_points(grid: Grid, circuit: Circuit, model: "_Model", points: Points, method: str) -> np.ndarray:
    """power-grid-model has no PV node, so Broyden's method finds the reactive power that holds each set point."""
    pv, power = circuit.pv_nodes, grid.constant_power(points)
    voltage = model.solve(grid, power, points.conditions, method)
    if not len(pv):
        return voltage
    vm_per_mvar = Linearisation(circuit, circuit.no_load_voltage, circuit.free_nodes).vm_response(pv)[:, 1, pv]
    mvar_per_vm = np.tile(np.linalg.pinv(vm_per_mvar), (len(points), 1, 1))
    for _ in range(MOST_SET_POINT_ITERATIONS):
        before = np.abs(voltage[:, pv])
        rows = np.flatnonzero(np.abs(before - circuit.pv_vm_pu).max(axis=1) > SET_POINT_TOLERANCE_PU)
        if not len(rows):
            break
        inverse = mvar_per_vm[rows]
        step = inverse @ (circuit.pv_vm_pu - before[rows])[:, :, None]
        power[np.ix_(rows, pv)] += 1j * step[:, :, 0]
        voltage[rows] = model.solve(grid, power[rows], points.conditions[rows], method)
        change = (np.abs(voltage[rows][:, pv]) - before[rows])[:, :, None]
        weights = step.mT @ inverse
        with np.errstate(all="ignore"):
            mvar_per_vm[rows] += np.nan_to_num(
                (step - inverse @ change) @ weights / (weights @ change), posinf=0, neginf=0
            )
    return voltage


class _Model:
    """The circuit in power-grid-model, with a generator for each of `nodes` and each voltage-dependent load."""

    def __init__(self, grid: Grid, circuit: Circuit, nodes: np.ndarray) -> None:
        from power_grid_model import LoadGenType

        self._nodes = nodes
        self._holds_set_points = len(circuit.pv_nodes) > 0
        dependent = sparse.hstack(grid.node_loads[1:], format="csr")
        columns = np.unique(dependent.nonzero()[1])
        self._dependent_power, (exponents, dependent_nodes) = dependent[:, columns], np.divmod(columns, circuit.size)
        dependence = np.where(exponents == 0, LoadGenType.const_current, LoadGenType.const_impedance)
        # A branch between fused buses is refused as a branch; it acts as a shunt.
        joins = circuit.start != circuit.end
        shunt = circuit.total_shunt.copy()
        np.add.at(shunt, circuit.start[~joins], (circuit.series * np.abs(1 / circuit.tap - 1) ** 2)[~joins])
        earthed = np.flatnonzero(shunt)
        impedance, tap = 1 / circuit.series[joins], circuit.tap[joins]
        components: dict[str, dict[str, Any]] = {
            "node": {"u_rated": np.full(circuit.size, RATED_VOLTS)},
            "generic_branch": {
                "from_node": circuit.start[joins], "to_node": circuit.end[joins], "from_status": 1, "to_status": 1,
                "r1": impedance.real, "x1": impedance.imag, "g1": 0, "b1": 0, "k": np.abs(tap), "theta": np.angle(tap),
            },
            "shunt": {"node": earthed, "status": 1, "g1": shunt.real[earthed], "b1": shunt.imag[earthed]},
            "source": {
                "node": circuit.slack_nodes, "status": 1, "sk": IDEAL_SOURCE_VA,
                "u_ref": np.abs(circuit.slack_voltage), "u_ref_angle": np.angle(circuit.slack_voltage),
            },
            "sym_gen": {
                "node": np.r_[nodes, dependent_nodes], "status": 1, "p_specified": 0, "q_specified": 0,
                "type": np.r_[np.full(len(nodes), LoadGenType.const_power), dependence],
            },
        }  # fmt: skip
        self._input, self._of_thread = input_arrays(components), threading.local()

    @property
    def _model(self) -> Any:
        """A model keeps the failures of its last batch, so each thread has its own."""
        from power_grid_model import PowerGridModel

        if not hasattr(self._of_thread, "model"):
            self._of_thread.model = PowerGridModel(self._input)
        return self._of_thread.model

    def solve(self, grid: Grid, constant_power: np.ndarray, conditions: Conditions, method: str) -> np.ndarray:
        watts = constant_power[:, self._nodes] * WATTS
        if grid.has_voltage_dependent_loads:
            watts = np.hstack([watts, WATTS * grid.load_shapes(conditions) @ self._dependent_power])
        # The search for set points needs voltages finer than its own tolerance, which Newton's last step leaves anyway.
        fine = self._holds_set_points and method == "iterative_current"
        # Setting a generator for each point takes a good part of its power flow, so what all share is set only once.
        ids, varies = self._input["sym_gen"]["id"], (watts != watts[0]).any(axis=0)
        varies[0] = True
        self._model.update(update_data={"sym_gen": _powers(ids, watts[0])})
        sources = {"source": {"u_ref": grid.set_points.slack_vm_pu(conditions)}} if grid.set_points.slack_varies else {}
        nodes = self._model.calculate_power_flow(
            update_data={"sym_gen": _powers(ids[varies], watts[:, varies]), **sources},
            calculation_method=method,
            error_tolerance=SET_POINT_TOLERANCE_PU / 10 if fine else LAST_STEP_PU,
            max_iterations=MOST_ITERATIONS[method],
            output_component_types={"node": ["u_pu", "u_angle"]},
            continue_on_batch_error=True,
            decode_error=False,
        )["node"]
        # The output of a failed point is left as it was allocated.
        if self._model.batch_error is not None:
            for values in nodes.values():
                values[self._model.batch_error.failed_scenarios] = np.nan
        voltage = np.empty(nodes["u_pu"].shape, complex)
        voltage.real, voltage.imag = (nodes["u_pu"] * part(nodes["u_angle"]) for part in (np.cos, np.sin))
        return voltage


def _powers(ids: np.ndarray, watts: np.ndarray) -> dict[str, np.ndarray]:
    columns = {"id": np.broadcast_to(ids, watts.shape), "p_specified": watts.real, "q_specified": watts.imag}
    return {name: np.ascontiguousarray(values) for name, values in columns.items()}


def input_arrays(components: dict[str, dict[str, Any]]) -> Any:
    """Ids run on through all components, so a node's id is its position. The first attribute sets the count."""
    from power_grid_model import initialize_array

    arrays, first_id = {}, 0
    for component, attributes in components.items():
        count = len(next(iter(attributes.values())))
        arrays[component] = array = initialize_array("input", component, count)
        array["id"] = np.arange(first_id, first_id + count)
        first_id += count
        for attribute, values in attributes.items():
            array[attribute] = values
    return arrays
