"""A circuit in symmetrical components, solved in three phases by power-grid-model."""

from dataclasses import replace
from typing import Any

import numpy as np

from validation.circuit.admittances import Circuit
from validation.engines.fast_engine import RATED_VOLTS, WATTS, input_arrays
from validation.phases.ports import injection_at
from validation.phases.zero_sequence import ZeroSequence, clock_of

_TURN = np.exp(2j * np.pi / 3)
# Values of the phases a, b, c are those of the zero, positive and negative sequence times this.
TO_PHASES = np.array([[1, 1, 1], [1, _TURN**2, _TURN], [1, _TURN, _TURN**2]])
TO_SEQUENCES = np.linalg.inv(TO_PHASES)
# This method alone is used: unlike Newton's, it is repelled by the low-voltage solutions.
METHOD, MOST_ITERATIONS, LAST_STEP_PU = "iterative_current", 200, 1e-10
MOST_ROUNDS, SETTLED_PU = 60, 1e-9
# Any will do, since each transformer is given the nameplate power at which this is its impedance.
SHORT_CIRCUIT_VOLTAGE = 0.1


class SequenceCircuit:
    """Voltages and currents are points by nodes or branches by phases, in per unit. Power may enter at `nodes`."""

    def __init__(self, positive: Circuit, data: ZeroSequence, nodes: np.ndarray) -> None:
        from power_grid_model import PowerGridModel

        self._nodes = nodes
        # A copy, since whoever keeps this may do so only for as long as `positive` lives.
        self._circuits = data.circuit(positive), replace(positive), replace(positive, tap=positive.tap.conj())
        self._model: Any = PowerGridModel(input_arrays(_components(*self._circuits[:2], data, nodes)))

    def settle(self, parts: np.ndarray, held_pu: np.ndarray) -> np.ndarray:
        """Voltages for the power of the ports at `nodes`, as `injection_at` takes it, and that of each source.

        power-grid-model has no load between phases, and no source that holds its positive sequence. Rounds add both.
        """
        positive, nodes = self._circuits[1], self._nodes
        voltage = np.tile(positive.no_load_voltage[:, None] * TO_PHASES[1], (len(held_pu), 1, 1))
        power, behind, pending = injection_at(parts, voltage[:, nodes]), held_pu.copy(), np.arange(len(held_pu))
        for _ in range(MOST_ROUNDS):
            voltage[pending] = found = self._solve(power[pending], behind[pending])
            sag = held_pu[pending] - found[:, positive.slack_nodes] @ TO_SEQUENCES[:, 1]
            wanted = injection_at(parts[:, pending], found[:, nodes])
            change = np.abs(wanted - power[pending]).max(axis=(1, 2))
            moving = (np.abs(sag).max(axis=1) > SETTLED_PU) | (change > SETTLED_PU * np.abs(wanted).sum(axis=(1, 2)))
            power[pending], behind[pending] = wanted, behind[pending] + sag
            if not len(pending := pending[moving]):
                break
        voltage[pending] = np.nan
        return voltage

    def _solve(self, power_mva: np.ndarray, source_pu: np.ndarray) -> np.ndarray:
        """For the injection at `nodes` and the voltage behind each source's impedance. NaN without a solution."""
        watts = power_mva * WATTS
        nodes = self._model.calculate_power_flow(
            symmetric=False,
            update_data={
                "asym_gen": {"p_specified": watts.real.copy(), "q_specified": watts.imag.copy()},
                "source": {"u_ref": np.abs(source_pu), "u_ref_angle": np.angle(source_pu)},
            },
            calculation_method=METHOD,
            error_tolerance=LAST_STEP_PU,
            max_iterations=MOST_ITERATIONS,
            output_component_types={"node": ["u_pu", "u_angle"]},
            continue_on_batch_error=True,
            decode_error=False,
        )["node"]
        # The output of a failed point is left as it was allocated.
        if self._model.batch_error is not None:
            for values in nodes.values():
                values[self._model.batch_error.failed_scenarios] = np.nan
        return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])

    def currents(self, voltage: np.ndarray) -> tuple[np.ndarray, ...]:
        """Into the network at each node, and into each branch at its start and at its end."""
        parts = list(zip(self._circuits, (voltage @ TO_SEQUENCES).T, strict=True))
        return tuple(
            np.array([getattr(circuit, matrix) @ part for circuit, part in parts]).T @ TO_PHASES
            for matrix in ("admittance", "start_admittance", "end_admittance")
        )


def _components(zero: Circuit, positive: Circuit, data: ZeroSequence, nodes: np.ndarray) -> dict[str, dict[str, Any]]:
    """Every admittance to earth is a shunt, which leaves the branches with their series impedance and ratio."""
    from power_grid_model import LoadGenType, WindingType

    joins = positive.start != positive.end
    lines, windings = joins & ~data.is_transformer, joins & data.is_transformer
    impedance, through = 1 / positive.series, zero.series != 0
    zero_impedance = np.divide(1, zero.series, out=impedance.copy(), where=through)
    # A source's own zero-sequence impedance must have the angle of its positive one, so a shunt takes its place.
    source, shunt, zero_shunt = 1 / data.source_admittance, positive.total_shunt, zero.total_shunt.copy()
    stiff = data.source_earthing == data.source_admittance
    zero_shunt[positive.slack_nodes] += np.where(stiff, 0, data.source_earthing)
    earthed = np.flatnonzero((shunt != 0) | (zero_shunt != 0))
    clock, nameplate = clock_of(positive.tap), SHORT_CIRCUIT_VOLTAGE / np.abs(impedance)
    earthing = (zero_impedance - impedance) / 3

    def branches(chosen: np.ndarray, **values: Any) -> dict[str, Any]:
        every = {"from_node": positive.start, "to_node": positive.end, "from_status": 1, "to_status": 1, **values}
        return {name: np.broadcast_to(value, len(chosen))[chosen] for name, value in every.items()}

    return {
        "node": {"u_rated": np.full(positive.size, RATED_VOLTS)},
        "line": branches(
            lines, r1=impedance.real, x1=impedance.imag, r0=zero_impedance.real, x0=zero_impedance.imag,
            c1=0, tan1=0, c0=0, tan0=0,
        ),
        "transformer": branches(
            windings, u1=RATED_VOLTS * np.abs(positive.tap), u2=RATED_VOLTS, sn=WATTS * nameplate, clock=clock,
            uk=SHORT_CIRCUIT_VOLTAGE, pk=WATTS * impedance.real * nameplate**2, i0=0, p0=0,
            winding_from=np.where(through, WindingType.wye_n, WindingType.delta),
            winding_to=np.select([through, clock % 2 == 1], [WindingType.wye_n, WindingType.wye], WindingType.delta),
            r_grounding_to=earthing.real, x_grounding_to=earthing.imag,
            tap_side=0, tap_pos=0, tap_min=0, tap_max=0, tap_nom=0, tap_size=0,
        ),
        "shunt": {
            "node": earthed, "status": 1, "g1": shunt.real[earthed], "b1": shunt.imag[earthed],
            "g0": zero_shunt.real[earthed], "b0": zero_shunt.imag[earthed],
        },
        "source": {
            "node": positive.slack_nodes, "status": 1, "u_ref": 1, "sk": WATTS / np.abs(source),
            "rx_ratio": source.real / source.imag, "z01_ratio": np.where(stiff, 1, 1e15),
        },
        "asym_gen": {"node": nodes, "status": 1, "type": LoadGenType.const_power, "p_specified": 0, "q_specified": 0},
    }  # fmt: skip
