"""Seeded random circuits and boxes, and all that is claimed of them held against sampled power flows.

The truth comes from Newton's method on the nodal equations, written here, and from finite differences of it.
"""

from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
from scipy import sparse

from validation.circuit.laws import ZIP, Law, Laws, PortPower
from validation.circuit.ports import Buses, Directions, PortModel, PortNetwork, holding
from validation.circuit.quantities import Quantities

STEP, SLACK = 1e-5, 1e-7


@dataclass
class Trial:
    model: PortModel
    admittance: np.ndarray
    across: np.ndarray
    measured: np.ndarray
    source: np.ndarray
    centre: np.ndarray
    half: np.ndarray


def random_trial(seed, general=False):
    """One to four buses behind a source, in one phase or three, radial or meshed, resistive or reactive.

    Many are tiny and have one kind of power only, since a term of a bound is needed most where it stands alone.
    A `general` box also moves some of: reactive power, a load that follows its voltage, and the source's voltage.
    """
    rng = np.random.default_rng(seed)
    wires, buses = rng.choice([1, 1, 3]), rng.choice([2, 2, 3, 4, 5])
    size, currents = wires * buses, []
    admittance, nodes = np.zeros((size, size), complex), np.eye(size).reshape(buses, wires, size)
    links = [(rng.integers(bus), bus) for bus in range(1, buses)] + [(0, buses - 1)] * int(
        buses > 2 and rng.random() < 0.4
    )
    angles = rng.choice([0, np.pi / 2, np.nan])
    for start, end in links:
        angle = rng.uniform(0, np.pi / 2) if np.isnan(angles) else angles
        impedance = (
            rng.uniform(0.02, 0.2) * np.exp(1j * angle) * (np.eye(wires) + rng.uniform(0, 0.8) * (1 - np.eye(wires)))
        )
        current = np.linalg.solve(impedance, drop := nodes[start] - nodes[end])
        admittance += drop.T @ current
        currents.append((current, np.arange(wires) + wires * rng.choice([start, end])))
    if rng.random() < 0.3:
        admittance += np.diag(rng.uniform(0, 0.3, size) * np.exp(1j * rng.uniform(-1.5, 1.5)))
    across = np.vstack([*nodes[1:], *([nodes[-1, 0] - nodes[-1, 1]] if wires == 3 else [])])
    ports, turn = len(across), np.exp(2j * np.pi / 3 * np.arange(wires))
    sequences = (
        [turn.conj() @ nodes[-1] / 3, turn @ nodes[-1] / 3]
        if wires == 3
        else [nodes[-1, 0] - 0.8 * nodes[0, 0], nodes[-1, 0]]
    )
    measured = np.vstack([np.eye(size), *(current for current, _ in currents), *sequences])
    volts, amps = np.arange(wires, size), size + np.arange(wires * len(links))
    beside, last = np.concatenate([at for _, at in currents]), len(measured) - 1
    parts = [(volts, volts, 0), (volts, volts, 0), (amps, amps, 0), (amps, beside, 1), (np.array([last - 1]), last, -1)]
    quantities = Quantities.of([(0, rng.uniform(0.5, 2), *part, False) for part in parts])
    quantities = replace(quantities, limit=np.arange(len(quantities)))

    weight = rng.choice([0.03, 0.2, 0.6, 1.2]) / (buses - 1)

    def powers(count, chance):
        angle = rng.uniform(0, 2 * np.pi, count) if rng.random() < 0.6 else np.pi / 2 * rng.integers(4, size=count)
        return weight * rng.random(count) * np.exp(1j * angle) * (rng.random() < chance)

    laws = [ZIP[exponent] for exponent in rng.integers(1, 3, ports)]
    if rng.random() < 0.3:
        laws = [Law((knee,), ((1, 0, 0), (0, 0, knee**-2))) for knee in rng.uniform(0.95, 1.05, ports)]
    laws = Laws.of(laws, np.arange(ports), ports, np.abs(across).sum(axis=1) ** 0.5)
    sites = rng.integers(1, 5)
    shares = np.eye(ports)[rng.integers(ports, size=sites)]
    shares[0] = np.roll(shares[0], 1) / 2 + shares[0] / 2
    equations = holding(sparse.csr_array(admittance), sparse.csr_array(across.T), np.arange(wires))
    of_nodes = Buses(np.arange(buses).repeat(wires), np.arange(wires))
    network = PortNetwork(*equations, sparse.csr_array(across), sparse.csr_array(measured), None, of_nodes)
    state = network.state(np.r_[turn.conj(), np.zeros(size - wires)])
    fixed, varying = powers(ports, 0.5), 2 * powers(ports, 0.5)
    half_mw = weight * rng.uniform(0.05, 1, sites) * rng.choice([0.1, 1])
    site_mva = powers(sites, 0.5)
    # The last two coordinates are a load's share of `deviation` and the source's voltage.
    centre, half, deviation = np.r_[site_mva.real, site_mva.imag, 0, 0], np.r_[half_mw, 0 * half_mw, 0, 0], 0 * varying
    if general:
        moves = np.arange(3) == rng.integers(3) if rng.random() < 0.6 else rng.random(3) < 0.7
        half[:sites] *= np.arange(sites) < rng.integers(3)
        half[[sites, -2, -1]] = moves * rng.uniform(0.05, 1, 3) * [weight, 1, 0.2]
        half[0] += 0.1 * weight * (not half.any())
        centre[-2:], deviation = rng.uniform(-1, 1, 2) * [1, 0.05], powers(ports, 1)
        if rng.random() < 0.3:
            # As steep as an inverter's curve.
            laws = replace(laws, pieces=0 * laws.pieces + [-5, 6, 0])
            varying, deviation = 0.1 * varying, 0.1 * deviation
    constant = np.c_[shares.T, 1j * shares.T, np.zeros((ports, 2))]
    on_terms = np.outer(deviation, np.eye(len(half))[-2])
    directions = Directions(sparse.csr_array(constant), sparse.csr_array(on_terms), np.eye(len(half))[-1:])
    model = PortModel(
        network, quantities, directions, state, state[:, None], PortPower(laws, fixed[None], varying[None])
    )
    return Trial(model, admittance, across, measured, state, centre, half)


def values_at(trial, t):
    """`t` runs from -1 to 1 along each coordinate that can move."""
    return trial.centre + t @ np.diag(trial.half)[trial.half > 0]


def truth(trial, t):
    """At these points of the box: the ports' voltages and power, and the complex value of each quantity."""
    model, wires = trial.model, len(trial.source) - np.count_nonzero(trial.across.any(axis=0))
    values, laws = values_at(trial, t), model.own.laws
    constant = model.own.constant + values @ model.directions.constant.toarray().T
    varying = model.own.varying + values @ model.directions.varying.toarray().T

    def power(state):
        v = np.abs(state @ trial.across.T) / laws.rated
        is_above = v > laws.knees.max(axis=1, initial=0)
        a, b, c = np.moveaxis(np.where(is_above[..., None], laws.pieces[:, -1], laws.pieces[:, 0]), -1, 0)
        return constant + varying * (a + b * v + c * v**2)

    def mismatch(state):
        return (state @ trial.admittance.T - (power(state) / (state @ trial.across.T)).conj() @ trial.across)[
            ..., wires:
        ]

    state, free = np.outer(1 + values[:, -1], trial.source), np.eye(len(trial.source))[wires:]
    moves = np.vstack([free, 1j * free])
    with np.errstate(all="ignore"):
        for _ in range(30):
            off = mismatch(state)
            jacobian = np.moveaxis(mismatch(state + 1e-7 * moves[:, None]) - off, 0, -1) / 1e-7
            step = np.linalg.solve(
                np.hstack([jacobian.real, jacobian.imag]), np.hstack([off.real, off.imag])[..., None]
            )
            state = state - step[..., 0] @ moves
            if np.abs(step).max() < 1e-13:
                break
        state[~(np.abs(mismatch(state)).max(axis=1) < 1e-10)] = np.nan
        quantities, phasors = model.quantities, state @ trial.measured.T
        second = phasors[:, quantities.second]
        factor = np.select([quantities.exponent == 1, quantities.exponent == -1], [second.conj(), 1 / second], 1)
    return state @ trial.across.T, power(state), quantities.scale * phasors[:, quantities.first] * factor


@dataclass
class Sampled:
    trial: Trial
    t: np.ndarray
    voltage: np.ndarray
    power: np.ndarray
    values: np.ndarray
    derivatives: np.ndarray


def sampled(seed, general=False):
    """At every corner, and at random points."""
    trial = random_trial(seed, general)
    sites, rng = np.count_nonzero(trial.half), np.random.default_rng(seed)
    corners = 2.0 * ((np.arange(2**sites)[:, None] >> np.arange(sites)) % 2) - 1
    t = np.vstack(
        [
            corners,
            rng.uniform(-1, 1, (12, sites)),
            np.where(
                rng.random((12, sites)) < 0.3, rng.uniform(-1, 1, (12, sites)), corners[rng.integers(2**sites, size=12)]
            ),
        ]
    )
    nudges = STEP * np.vstack([np.zeros(sites), np.eye(sites), -np.eye(sites)])
    found = [
        each.reshape(len(nudges), len(t), -1)
        for each in truth(trial, (t * (1 - STEP) + nudges[:, None]).reshape(-1, sites))
    ]
    derivatives = np.moveaxis(found[2][1 : 1 + sites] - found[2][1 + sites :], 0, -1) / (2 * STEP)
    return Sampled(trial, t * (1 - STEP), *(each[0] for each in found), derivatives)


def method(proof, sparsely):
    enclose = proof.sparse_enclosure.enclose_sparsely if sparsely else proof.enclosure.enclose
    return proof.box.Method(enclose, proof.box.MOST_STEPS)


def broken_claims(found, proof, sparsely=False):
    """The names of the claims that the samples contradict, or None with no enclosure. `proof` has the modules."""
    trial, model, quantities = found.trial, found.trial.model, found.trial.model.quantities
    centre = model.solve(trial.centre[None])[0]
    enclosure = np.isfinite(centre.voltage).all() and method(proof, sparsely).enclose(centre, trial.half)
    if not enclosure:
        return None
    plain, powers = enclosure.of(quantities), np.flatnonzero(quantities.exponent == 1)
    tight, size = enclosure.of(quantities), np.abs(found.values)
    tight[powers] = enclosure.of_powers(quantities[powers], tight[powers])
    flows = replace(model.solve(values_at(trial, found.t)), voltage=found.voltage, power=found.power)
    claims = {
        "existence": np.isfinite(found.values).all(),
        "remainder": all(enclosure.holds(flows[point]) for point in range(len(found.t))),
        "shift": (np.abs(found.voltage / centre.voltage - 1) <= enclosure.most_shift + SLACK).all(),
    }
    if sparsely:
        # A voltage that only turns leaves the power as it is, and turns the current with it.
        turning = np.abs(found.power * (centre.voltage / found.voltage) ** 2)
        claims["feedback"] = (turning <= enclosure.feedback + SLACK).all()
    least, most = enclosure.voltage_range(np.arange(model.network.ports))
    claims["voltages"] = ((least - SLACK <= np.abs(found.voltage)) & (np.abs(found.voltage) <= most + SLACK)).all()
    for screen in (enclosure.roughly, enclosure.narrowly):
        least, most = screen(quantities)
        claims[screen.__name__] = ((least - SLACK <= size) & (size <= most + SLACK)).all()
    for name, each in (("plain", plain), ("tight", tight)):
        claims[f"{name} value"] = not (
            np.abs(found.values - each.centre - found.t @ each.slope.T) > each.error + SLACK
        ).any()
        claims[f"{name} derivative"] = not (np.abs(found.derivatives - each.slope) > each.slope_error + SLACK).any()
    return [name for name, holds in claims.items() if not holds]


def proof_at(found, proof, rows, margin, sparsely=False):
    """With the limits of these quantities at this share beyond their sampled extremes. A negative one breaks them."""
    trial, quantities, size = found.trial, found.trial.model.quantities, np.abs(found.values)
    voltages = np.count_nonzero(quantities.first < len(trial.source)) // 2
    direction = np.where(np.arange(len(quantities)) < voltages, -1.0, 1.0)
    edge = np.where(direction > 0, size.max(axis=0) + 1e-9, size.min(axis=0)) * (1 + direction * margin)
    model = replace(trial.model, quantities=quantities[rows])
    bounds = proof.box.Bounds(direction, edge, np.zeros(len(edge)))
    return proof.box.prove_by(
        method(proof, sparsely), model, bounds, trial.centre - trial.half, trial.centre + trial.half
    )


def wrongly_proved(found, proof, seed, count=3, sparsely=False):
    """Whether a box is proved although one of its samples just breaks a limit, for some limits taken one at a time."""
    live = np.flatnonzero(np.abs(found.values).max(axis=0) > 1e-3)
    rows = np.random.default_rng(seed).permutation(live)[:count]
    return any(proof_at(found, proof, np.array([row]), -1e-5, sparsely).status == "proved" for row in rows)


def wrong_goals(proof, seed):
    """Whether the step from expansions to goals errs, on made-up quantities whose bounds are as tight as can be.

    Each is a plane in two coordinates, plus a ripple of just the size and steepness that its expansion allows.
    """
    rng, count = np.random.default_rng(seed), 200
    centre, ripple = (rng.random(count) ** power * np.exp(2j * np.pi * rng.random(count)) for power in (1, 3))
    slope = (rng.random((count, 2)) ** 3 * np.exp(2j * np.pi * rng.random((count, 2)))) * rng.choice(
        [0.1, 1], (count, 1)
    )
    pace, start = rng.uniform(-2, 2, (count, 2)) * rng.choice([0, 0.1, 1], (count, 1)), rng.uniform(0, 7, count)
    t = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * 2), axis=-1).reshape(-1, 2)
    values = centre + t @ slope.T + ripple * np.exp(1j * (start + t @ pace.T))
    direction = rng.choice([1.0, 1.0, -1.0], count)
    worst, every = (np.abs(values) * direction).argmax(axis=0), np.arange(count)
    goals = proof.box.Goals(
        every,
        direction,
        np.abs(values[worst, every]) * (1 - 1e-9 * direction),
        np.ones(count, complex),
        np.full(count, np.pi),
    )
    made = proof.expansion.Expansion(centre, slope, np.abs(ripple), np.abs(ripple[:, None] * pace))
    goals, made, _ = proof.box.still_open(goals, made)
    in_arc = np.abs(np.angle(values[worst, every][goals.quantity] / goals.axis)) <= goals.spread + 1e-9
    # The claim is that the size has this sign of slope wherever the quantity points into the arc.
    ends, at = proof.box.worst_ends(goals, made), goals.quantity
    inside = np.abs(np.angle(values[:, at] / goals.axis)) <= goals.spread
    turning = (1j * ripple[at] * np.exp(1j * (start[at] + t @ pace[at].T)))[..., None] * pace[at]
    rising = (values[:, at, None].conj() * (slope[at] + turning)).real * goals.direction[:, None]
    return len(set(at[in_arc])) < count or bool((inside[..., None] & (rising * ends < 0)).any())


def wrong_reciprocal(proof):
    """Whether one over 1 + a t - b t² leaves its bounds, which it meets at an end where a or b is zero."""
    t, a, b = np.linspace(-1, 1, 21)[:, None], np.array([0.5, 0, 0.3]), np.array([0, 0.5, 0.3])
    value, slope = 1 + a * t - b * t**2, a - 2 * b * t
    found = proof.expansion.Expansion(np.ones(3), a[:, None], b, 2 * b[:, None]).reciprocal()
    strays = np.abs(1 / value - found.centre - t * found.slope.T), np.abs(-slope / value**2 - found.slope.T)
    return bool((strays[0] > found.error + SLACK).any() or (strays[1] > found.slope_error.T + SLACK).any())


def wrong_size_range(proof):
    """Whether 1 + j t leaves its range of sizes, which it does by turning alone."""
    return proof.enclosure.size_range(np.ones(1), [np.array([[1j]])], np.zeros(1))[1][0] < np.sqrt(2) - SLACK


def wrong_with_rough_weights(found, proof):
    """Whether a claim of a sparse enclosure breaks when its adjoint is cut short, as any weights must be right."""
    with mock.patch.object(proof.sparse_enclosure, "MOST_ADJOINT_SOLVES", 1):
        return bool(broken_claims(found, proof, sparsely=True))


def wrong_steepest(found, proof):
    """Whether a sparse enclosure's bound on derivatives is below the exact solution of the inequalities behind it."""
    model, half = found.trial.model, found.trial.half
    centre = model.solve(found.trial.centre[None])[0]
    if not (made := proof.sparse_enclosure.enclose_sparsely(centre, half)):
        return False
    coupling = np.abs(model.network.impedance / np.outer(centre.voltage, centre.voltage))
    by_sources = np.abs(model.source_voltage @ made.source_pu / centre.voltage[:, None])
    direct = (np.abs(made.added.toarray()) + made.drift) / (1 - made.most_shift[:, None])
    identity = np.eye(len(coupling))
    current = np.linalg.solve(
        identity - made.feedback[:, None] * coupling, direct + made.feedback[:, None] * by_sources
    )
    return bool((made._steepest(0 * identity, identity) < by_sources + coupling @ current - SLACK).any())
