"""From a pandapower network to a `ThreePhaseFeeder`, by symmetrical components.

The balanced network gives the positive and the negative sequence, and `ZeroSequence` the third. An element's matrix is
the sum of the three, each projected onto the phases. Balanced node k becomes the nodes 3k, 3k + 1 and 3k + 2.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netsim.element_tables import in_service, numbers
from netsim.errors import Fault
from netsim.feeder import Feeder
from netsim.names import identifier
from netsim.phases import NEUTRAL, PAIRS, SINGLE_PHASES
from netsim.physics.balanced.conversion import Converted
from netsim.physics.balanced.passive import passive_terms
from netsim.physics.injections import Terms
from netsim.physics.interface import Regulators
from netsim.physics.nodal import extract_nodal
from netsim.physics.three_phase.feeder import EARTH, ThreePhaseFeeder
from netsim.physics.three_phase.zero_sequence import STIFF, ZeroSequence

# Sequences by phases: the zero, the positive and the negative.
SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
PROJECTIONS = SEQUENCES[:, :, None] * SEQUENCES.conj()[:, None, :] / 3
LACKING = 'it has no zero-sequence data; give them, or take typical ratios with feeder.zero_sequence = "typical"'


def convert_pandapower(feeder: Feeder) -> ThreePhaseFeeder | list[Fault]:
    """Return the feeder in three phases, or else what stands in the way."""
    if faults := [
        Fault(feeder.name, f"{table} {index}", "it has no three-phase model")
        for table in ("trafo3w", "gen")
        for index in in_service(feeder.net, table).index
    ]:
        return faults
    balanced = extract_nodal(Converted(feeder))
    kv = balanced.nominal_kv
    node_of_bus = balanced.node_of_bus
    count = balanced.branch_count
    slacks = balanced.slacks
    ends = balanced.end_node[: 2 * count].reshape(2, count)
    zero = ZeroSequence(feeder.net, balanced.ratings.element, kv[ends])
    grids = in_service(feeder.net, "ext_grid")
    behind = np.array([zero.source(grids[grids.bus.map(node_of_bus) == slack]) for slack in slacks])
    if zero.lacking and not feeder.phases.typical_zero_sequence:
        return [Fault(feeder.name, element, LACKING) for element in zero.lacking]
    earthed = _earthed(zero, _as_admittances(balanced.branches), ends, slacks, len(kv))
    shunted = np.flatnonzero((balanced.node_shunt != 0) | ~earthed)
    # Where no current can return by earth, any reference will do for the zero sequence.
    shunts = np.tile(balanced.node_shunt[shunted], (3, 1))
    shunts[0] = np.where(earthed[shunted], shunts[0], abs(1 / balanced.branches[0]).max(initial=1))
    sources = np.array([behind[:, 0], np.full(len(slacks), STIFF), behind[:, 1]])
    nodes = np.r_[ends.T.ravel(), shunted, slacks]
    per_kv = sparse.diags_array(1 / kv[nodes].repeat(3))

    def primitive(taps: np.ndarray) -> sparse.csr_array:
        positive = _as_admittances(balanced.tapped(taps) if balanced.tapped else balanced.branches)
        negative = np.vstack([positive[:3], positive[3].conj()])
        two_ports = np.array([_two_ports(each) for each in (zero.branches(positive), positive, negative)])
        branches = np.einsum("sijb,spq->bipjq", two_ports, PROJECTIONS).reshape(count, 6, 6)
        to_earth = np.einsum("sb,spq->bpq", np.hstack([shunts, sources]), PROJECTIONS)
        return sparse.csr_array(per_kv @ sparse.block_diag([_diagonal(branches), _diagonal(to_earth)]) @ per_kv)

    norton = np.zeros((len(slacks), len(kv), 3), complex)
    turned = np.exp(1j * balanced.source_angle)
    norton[np.arange(len(slacks)), slacks] = np.outer(STIFF * turned / (np.sqrt(3) * kv[slacks]), SEQUENCES[1])
    conductors, currents = _conductors(feeder, balanced.ratings, ends, kv, earthed, 3 * len(nodes))
    stored = feeder.changers.planned(np.zeros(1, int))[0]
    return ThreePhaseFeeder(
        original=feeder,
        bus_of_node=np.arange(len(kv)).repeat(3),
        end_node=(3 * nodes[:, None] + np.arange(3)).ravel(),
        role=np.repeat(["branch", "shunt", "source"], [6 * count, 3 * len(shunted), 3 * len(slacks)]),
        primitive=primitive,
        norton=norton.reshape(len(slacks), -1),
        source_pu=balanced.source_pu,
        source_buses=[identifier(node_of_bus.index[node_of_bus == slack][0]) for slack in slacks],
        terminals=_terminals(node_of_bus, kv, earthed),
        conductors=conductors,
        currents=currents,
        passive=Terms.joined([_passive(feeder, node_of_bus, kv, earthed, phase) for phase in range(3)]),
        regulators=Regulators(feeder.control, feeder.changers.names, stored),
    )


def _as_admittances(branches: np.ndarray) -> np.ndarray:
    return np.vstack([1 / branches[0], branches[1:]])


def _two_ports(branches: np.ndarray) -> np.ndarray:
    series, at_from, at_to, ratio = branches
    return np.array([[(series + at_from) / abs(ratio) ** 2, -series / ratio.conj()], [-series / ratio, series + at_to]])


def _diagonal(blocks: np.ndarray) -> sparse.bsr_array:
    count, width, _ = blocks.shape
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)), (count * width,) * 2)


def _earthed(zero: ZeroSequence, positive: np.ndarray, ends: np.ndarray, slacks: np.ndarray, size: int) -> np.ndarray:
    """Mark the balanced nodes to which a source or a transformer gives a neutral."""
    branches = zero.branches(positive)
    joined = ends[:, branches[0] != 0]
    part = connected_components(sparse.coo_array((np.ones(joined.shape[1]), joined), (size, size)), directed=False)[1]
    return np.isin(part, part[np.r_[slacks, ends[zero.earths(branches)]]])


def _terminals(node_of_bus: pd.Series, kv: np.ndarray, earthed: np.ndarray) -> pd.DataFrame:
    node = node_of_bus.to_numpy().repeat(3)
    phase = np.tile(range(3), len(node_of_bus))
    names = np.where(earthed[node], np.take(SINGLE_PHASES, phase), np.take(PAIRS, phase)).astype(object)
    return pd.DataFrame({"bus": node_of_bus.index.repeat(3), "phase": names} | _port(node, phase, earthed[node], kv))


def _passive(feeder: Feeder, node_of_bus: pd.Series, kv: np.ndarray, earthed: np.ndarray, phase: int) -> Terms:
    terms = passive_terms(feeder, node_of_bus, SINGLE_PHASES[phase])
    node = terms.table.place.to_numpy(int)
    port = _port(node, phase, earthed[node] & ~terms.table.delta.to_numpy(bool), kv)
    return terms.assign(node=port["node"], back=port["back"], nominal=port["kv"])


def _port(node: np.ndarray, phase: np.ndarray | int, wye: np.ndarray, kv: np.ndarray) -> dict[str, np.ndarray]:
    """Connect one phase of each balanced node to the earth, or else to the next phase."""
    back = np.where(wye, EARTH, 3 * node + (phase + 1) % 3)
    return {"node": 3 * node + phase, "back": back, "kv": kv[node] / np.where(wye, np.sqrt(3), 1)}


def _conductors(
    feeder: Feeder, rated: pd.DataFrame, ends: np.ndarray, kv: np.ndarray, earthed: np.ndarray, end_count: int
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """A neutral carries all that the phases do not return, and has their rating unless it has its own."""
    lines = feeder.net.line
    unit = sparse.eye_array(end_count, format="csr")
    own_ka = numbers(lines, "neutral_max_i_ka") * numbers(lines, "df") * numbers(lines, "parallel")
    own_ka = rated.element.map(dict(zip((f"line {line}" for line in lines.index), own_ka, strict=True))).astype(float)
    tables = []
    currents = []
    for side, (node, column) in enumerate(zip(ends, ("from_ka", "to_ka"), strict=True)):
        phases = [unit[6 * np.arange(len(rated)) + 3 * side + phase] for phase in range(3)]
        end = rated[["element"]].assign(node=3 * node, limit_ka=rated[column], rating_mva=rated.rating_mva / 3)
        tables += [end.assign(phase=letter, node=end.node + at) for at, letter in enumerate(SINGLE_PHASES)]
        as_a_phase = np.fmin(rated[column], rated.rating_mva / (np.sqrt(3) * kv[node]))
        neutral_ka = own_ka.fillna(as_a_phase).where(earthed[ends].any(axis=0))
        tables.append(end.assign(phase=NEUTRAL, limit_ka=neutral_ka, rating_mva=np.nan))
        currents += [*phases, -sum(phases[1:], phases[0])]
    return pd.concat(tables, ignore_index=True), sparse.vstack(currents, format="csr")
