"""Seeded random trees and boxes, and all that a sweep claims of them held against sampled power flows.

The truth is that of `random_boxes`: Newton's method on nodal admittances that are written out here.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tests.validation.proof.random_boxes import SLACK, Trial, truth, values_at
from validation.circuit.admittances import Circuit
from validation.circuit.laws import ZIP, Laws, PortPower
from validation.circuit.ports import Directions, PortModel, PortNetwork, holding
from validation.circuit.quantities import Quantities
from validation.proof.polygons import NO_POLYGONS, Polygons
from validation.proof.relaxation import Relaxation


def random_circuit(rng, size):
    """Branches point either way. Some have a tap, a phase shift, charging, a negative reactance or one in parallel."""
    ends = [rng.permutation([rng.integers(max(node - 3, 0), node), node]) for node in range(1, size)]
    twins = rng.integers(size - 1, size=rng.choice([0, 0, 1, 2]))
    start, end = np.array([*ends, *(ends[at] for at in twins)]).T
    count = len(start)

    def sometimes(values, chance):
        return values * (rng.random() < chance)

    angle = rng.choice([0, np.pi / 2, np.nan, np.nan])
    angle = rng.uniform(sometimes(-1, 0.2), np.pi / 2, count) if np.isnan(angle) else angle
    series = 1 / (rng.uniform(0.02, 0.2, count) * np.exp(1j * angle) * min(1, 4 / size))
    shift = sometimes(np.pi / 6 * rng.integers(12, size=size - 1), 0.3)
    tap = (1 + sometimes(rng.uniform(-0.08, 0.08, count), 0.5)) * np.exp(1j * np.r_[shift, shift[twins]])
    shunts = [
        sometimes(rng.uniform(0, 1 / size, each) * np.exp(1j * rng.uniform(-1.6, 1.6, each)), 0.3)
        for each in (count, count, size)
    ]
    return Circuit(start, end, series, tap, *shunts, np.array([0]), np.ones(1, complex), np.zeros(0, int), np.zeros(0))


def random_tree(seed):
    """The last two coordinates are a share of `deviation` on the loads, and the source's voltage."""
    rng = np.random.default_rng(seed)
    size = rng.choice([2, 2, 3, 3, 4, 6, 10])
    circuit, nodes = random_circuit(rng, size), np.eye(size)
    inside = nodes[circuit.start] / circuit.tap[:, None]
    through = circuit.series[:, None] * (inside - nodes[circuit.end])
    at_start = (through + circuit.start_shunt[:, None] * inside) / circuit.tap[:, None].conj()
    at_end = circuit.end_shunt[:, None] * nodes[circuit.end] - through
    admittance = nodes[circuit.start].T @ at_start + nodes[circuit.end].T @ at_end + np.diag(circuit.node_shunt)
    measured, across = np.vstack([nodes, at_start, at_end]), nodes[1:]
    volts, amps = np.arange(size), np.arange(size, len(measured))
    parts = [(volts, volts, 0), (volts, volts, 0), (amps, amps, 0), (amps, np.r_[circuit.start, circuit.end], 1)]
    quantities = Quantities.of([(0, rng.uniform(0.5, 2), *part, False) for part in parts])
    quantities = replace(quantities, limit=np.arange(len(quantities)))
    equations = holding(sparse.csr_array(admittance), sparse.csr_array(across.T), np.array([0]))
    network = PortNetwork(*equations, sparse.csr_array(across), sparse.csr_array(measured), circuit)
    state = network.state(nodes[0])

    ports, sites, weight = size - 1, rng.integers(1, 5), rng.choice([0.1, 0.3, 0.7]) / min(size - 1, 3)

    def powers(count, chance):
        angle = rng.uniform(0, 2 * np.pi, count) if rng.random() < 0.6 else np.pi / 2 * rng.integers(4, size=count)
        return weight * rng.random(count) * np.exp(1j * angle) * (rng.random() < chance)

    laws = Laws.of(
        [ZIP[each] for each in rng.integers(1, 3, ports)], np.arange(ports), ports, rng.uniform(0.9, 1.1, ports)
    )
    shares, site_mva = np.eye(ports)[rng.integers(ports, size=sites)], powers(sites, 0.7)
    centre = np.r_[site_mva.real, site_mva.imag, rng.uniform(-1, 1, 2) * [0.5, 0.05]]
    half = np.r_[weight * rng.uniform(0.05, 1, sites), np.zeros(sites + 2)]
    half[[sites, -2, -1]] = (rng.random(3) < 0.3) * rng.uniform(0.05, 1, 3) * [weight, 1, 0.1]
    constant = sparse.csr_array(np.c_[shares.T, 1j * shares.T, np.zeros((ports, 2))])
    on_terms = sparse.csr_array(np.outer(powers(ports, 0.5), np.eye(len(half))[-2]))
    own = PortPower(laws, powers(ports, 0.5)[None], powers(ports, 0.5)[None])
    model = PortModel(
        network, quantities, Directions(constant, on_terms, np.eye(len(half))[-1:]), state, state[:, None], own
    )
    return Trial(model, admittance, across, measured, state, centre, half)


@dataclass
class SampledTree:
    """Where the first site's reactive power moves, it is tied to its active power by `polygons`."""

    trial: Trial
    polygons: Polygons
    t: np.ndarray
    state: np.ndarray
    power: np.ndarray
    readings: np.ndarray


def sampled_tree(seed):
    """At every corner, and at random points."""
    trial, rng = random_tree(seed), np.random.default_rng(seed)
    moving, sites = np.count_nonzero(trial.half), len(trial.half) // 2 - 1
    corners = 2.0 * ((np.arange(2**moving)[:, None] >> np.arange(moving)) % 2) - 1
    inside = rng.uniform(-1, 1, (40, moving))
    t = np.vstack([corners, inside, np.where(rng.random(inside.shape) < 0.3, inside, np.sign(inside))])
    polygons = NO_POLYGONS
    if trial.half[sites]:
        t[:, sites] = np.minimum(t[:, sites], -t[:, 0])
        pair = [0, sites]
        triangle = trial.centre[pair] + trial.half[pair] * np.array([[-1, -1], [-1, 1], [1, -1]])
        polygons = Polygons(np.array([pair]), triangle[None])
    voltage, power, values = truth(trial, t)
    return SampledTree(trial, polygons, t, np.c_[1 + values_at(trial, t)[:, -1], voltage], power, np.abs(values))


def swept(found, proof):
    """Sweep the box behind a smaller one, with which it must not be mixed up."""
    trial = found.trial
    boxes = [
        Relaxation(trial.model, trial.centre - share * trial.half, trial.centre + share * trial.half, polygons)
        for share, polygons in ((0.1, NO_POLYGONS), (1, found.polygons))
    ]
    tree = proof.tree.tree_of(trial.model)
    return tree, proof.sweep.Sweep(tree, boxes), proof.node_power.NodePower(tree, boxes)


def furthest(found, sweep, enough=0.0):
    """Return the bounds, and by how much each lies beyond the samples."""
    quantities = found.trial.model.quantities
    direction = np.where(np.arange(len(quantities)) < len(found.trial.source), -1.0, 1.0)
    bounds = sweep.furthest(quantities, direction, np.full(len(quantities), enough))[:, 1]
    return bounds, direction * bounds - (direction * found.readings).max(axis=0)


def broken_tree_claims(found, proof):
    """The names of the claims that the samples contradict, or None if the sweep makes none."""
    tree, sweep, power = swept(found, proof)
    if np.isnan(first_v := sweep.first_v[:, 1::2]).any():
        return None
    voltage = found.state[:, tree.original] / tree.ratio
    current = (voltage - voltage[:, tree.parent])[:, 1:] / tree.impedance[1:]
    claims = {
        "existence": np.isfinite(found.readings).all(),
        "image": holds_its_image(found, tree, sweep, power),
        "rough": not (furthest(found, sweep, np.inf)[1] < -SLACK).any(),
        "tight": not (furthest(found, sweep)[1] < -SLACK).any(),
    }
    for end, nodes in enumerate((np.arange(1, len(tree)), tree.parent[1:])):
        v, flow = np.abs(voltage[:, nodes]) ** 2, voltage[:, nodes] * current.conj()
        (low, high), heights = first_v[:, nodes], sweep.heights[end, :, 3::2]
        heights = heights[0] + ((v - low) / (high - low))[..., None] * (heights[1] - heights[0])
        claims[f"outline {end}"] = not (
            (flow[..., None] * proof.outline.DIRECTIONS.conj()).real > heights + SLACK
        ).any()
        height, slope = (each[end, 3::2] for each in sweep.floors)
        claims[f"floor {end}"] = not (-v > height + (slope.conj() * flow).real + SLACK).any()
    return [name for name, holds in claims.items() if not holds]


def holds_its_image(found, tree, sweep, power):
    """Whether the equations, from the ends of some ranges of v and l, stay within what the sweep makes of those."""
    rng, size, model = np.random.default_rng(0), len(tree), found.trial.model
    ranges = np.sort(rng.uniform(0.8, 1.2, (2, size)), axis=0), np.outer([0, 1], rng.uniform(0, 1, size))
    at_source = np.zeros((2, 2 * size))
    at_source[:, :2] = power.source_v
    image = sweep._image(power, at_source, *(each.repeat(2, axis=1) for each in ranges))[..., 1::2]
    v, current = (np.where(rng.random((len(found.t), size)) < 0.5, *each) for each in ranges)
    at_ports = (np.sqrt(v) * np.abs(tree.ratio))[:, tree.port_node]
    flow = -tree.shunt.conj() * v
    values = values_at(found.trial, found.t)
    constant = model.own.constant + values @ model.directions.constant.toarray().T
    varying = model.own.varying + values @ model.directions.varying.toarray().T
    flow[:, tree.port_node] += constant + varying * (at_ports / model.own.laws.rated) ** model.own.laws.exponent
    for node in range(size - 1, 0, -1):
        flow[:, tree.parent[node]] += flow[:, node] - tree.impedance[node] * current[:, node]
    new_v = 2 * (tree.impedance.conj() * flow).real - np.abs(tree.impedance) ** 2 * current
    new_v[:, 0] = np.abs(found.state[:, 0]) ** 2
    for node in range(1, size):
        new_v[:, node] += new_v[:, tree.parent[node]]
    new = np.stack([new_v, np.abs(flow) ** 2 / v], axis=1)
    return ((image[:, 0] - SLACK <= new) & (new <= image[:, 1] + SLACK)).all()


def wrong_flow_bound(proof):
    """Whether a current leaves its bound on made-up outlines, each of which a steep floor cuts somewhere."""
    rng, count = np.random.default_rng(0), 1000

    def points(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    # At each end of v, the outline is that of a line between two powers.
    ends, v = points(count, 2) + 0.3 * points(2, count, 2), np.outer([0.5, 1.5], np.ones(count))
    outline = proof.outline.Outline((ends[..., None] * proof.outline.DIRECTIONS.conj()).real.max(axis=2), v)
    floor = proof.sweep.Floor(-rng.uniform(0.5, 1.2, (count, 1)), 0.5 * points(count, 1))
    ones = np.ones((count, 1))
    with np.errstate(all="ignore"):
        bound = proof.sweep._most_on_outline(outline, floor, 0 * ones, ones, ones)
    up, over = (each.reshape(-1, 1) for each in np.meshgrid(*[np.linspace(0, 1, 21)] * 2))
    power = sum(
        share * ((1 - over) * end[:, 0] + over * end[:, 1]) for share, end in zip((1 - up, up), ends, strict=True)
    )
    is_above = -(0.5 + up) <= floor.height.T + (floor.slope.T.conj() * power).real
    return bool((is_above & (np.abs(power) / np.sqrt(0.5 + up) > bound + SLACK)).any())
