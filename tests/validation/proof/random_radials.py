"""Seeded radial networks in one to three phases, and the bounds on their impedances against a plain inverse."""

import numpy as np
from scipy import sparse

from validation.circuit.ports import Buses, PortNetwork, holding
from validation.circuit.three_sequences import TO_PHASES

SLACK = 1e-9


def random_radial(seed, loop=False):
    """Return the network, and the exact sizes of its impedances and of its transfers.

    Laterals have fewer phases, and branches may have ratios or a delta winding. The nodes stand in any order, or are
    sequences. One port lies across a branch, and one node may hang on its own bus alone.
    """
    rng = np.random.default_rng(seed)
    count, in_sequences = rng.choice([3, 5, 12]), rng.random() < 0.3
    parents, wires = [rng.integers(max(bus - 3, 0), bus) for bus in range(1, count)], [3]
    for parent in parents:
        wires.append(3 if in_sequences or loop else min(wires[parent], rng.choice([1, 2, 3, 3])))
    of_node = np.r_[np.arange(count).repeat(wires), [count - 1] * (not in_sequences)].astype(int)
    size = len(of_node)
    nodes = [np.eye(size)[of_node == bus] for bus in range(count)]
    admittance, currents = np.diag(1j * rng.uniform(0, 0.2, size) * (rng.random() < 0.5)), []
    if not in_sequences:
        link = nodes[-1][0] - nodes[-1][-1]
        admittance += 5 * np.outer(link, link)
    for start, end in [*zip(parents, range(1, count), strict=True), *[(0, 1), (1, 2), (2, 0)] * loop]:
        own = np.eye(wires[end])
        impedance = rng.uniform(0.02, 0.2) * np.exp(1j * rng.uniform(0, 1.5)) * (own + rng.uniform(0, 0.5, own.shape))
        winding = nodes[start][rng.permutation(wires[start])[: wires[end]]]
        if wires[end] == 3 and rng.random() < 0.2:
            winding = (winding - np.roll(winding, 1, axis=0)) / np.sqrt(3)
        drop = winding * rng.choice([1, 1, 0.9, 1.1j]) - nodes[end][: wires[end]]
        currents.append(np.linalg.solve(impedance, drop))
        admittance += drop.conj().T @ currents[-1]
    across = np.vstack([*nodes[1:], *(each[0] - each[1] for each in nodes[1:] if len(each) > 1)])
    across = np.vstack([across, nodes[-1][0] - nodes[parents[-1]][0]])
    measured = np.vstack([np.eye(size), *currents])
    per_port = np.zeros((size, len(across)), complex)
    per_port[3:] = np.linalg.solve(admittance[3:, 3:], across.T[3:])

    to_state = np.kron(np.eye(count), np.linalg.inv(TO_PHASES.T)) if in_sequences else np.eye(size)
    order = np.arange(size) if in_sequences else rng.permutation(size)
    back, held = np.linalg.inv(to_state := to_state[order]), np.flatnonzero(of_node[order] == 0)
    equations = holding(sparse.csr_array(to_state @ admittance @ back), sparse.csr_array(to_state @ across.T), held)
    buses = Buses(of_node[order], held, TO_PHASES.T if in_sequences else None)
    network = PortNetwork(*equations, sparse.csr_array(across @ back), sparse.csr_array(measured @ back), None, buses)
    return network, np.abs(across @ per_port), np.abs(measured @ per_port)


def broken_size_claims(seed, proof):
    """The names of the claims that the exact sizes contradict. No guard has the chance to withhold them."""
    network, impedance, transfer = random_radial(seed)
    sizes = proof.radial_sizes.RadialSizes(network, proof.radial_sizes._eliminated(network, network.buses))
    each = np.eye(network.ports)
    claims = {
        "impedances": (impedance - SLACK <= sizes.rises(each).T).all(),
        "weighted": (sizes.weighted(each) >= impedance - SLACK).all(),
        "transfers": (transfer - SLACK <= sizes.phasors(each).T).all(),
        "own": np.allclose(sizes.own_impedance[:-1], impedance.diagonal()[:-1]),
    }
    return [name for name, holds in claims.items() if not holds]
