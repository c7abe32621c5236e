"""Seeded inverters on the proof's random circuits, and all that is claimed of them held against real power flows.

The truth is Newton's method on the nodal equations, with the inverters written here from their definition.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
from scipy import optimize, sparse

from netsim.inverters import PARTICIPANT, Inverter
from netsim.schedule import site_index
from tests.validation.proof.random_boxes import SLACK, Trial, random_trial
from tests.validation.proof.random_trees import random_tree
from validation.circuit.inverters import Inverters, with_plants
from validation.circuit.ports import Directions, PortModel
from validation.points import Coordinates
from validation.proof.box import Bounds
from validation.proof.inverters import enclosed_relaxations, prove_with_inverters, voltage_range
from validation.proof.swept_curves import sweeps_of
from validation.proof.tree import tree_of


@dataclass
class Sampled:
    """`voltage` is points by ports, and `size` points by quantities."""

    trial: Trial
    model: PortModel
    low: np.ndarray
    high: np.ndarray
    voltage: np.ndarray
    size: np.ndarray
    values: np.ndarray


def random_inverter(rng, size, curves):
    settings = {name: size * rng.random() * (rng.random() < 0.4) for name in ("most_draw_mw", "most_feed_mw")}
    if curves and rng.random() < 0.7:
        pu = np.sort(rng.uniform(0.93, 1.07, 4)) + 0.01 * np.arange(4)
        settings["volt_var"] = tuple(zip(pu, (rng.uniform(0, 0.6), 0, 0, -rng.uniform(0, 0.6)), strict=True))
        settings["var_of_headroom"] = rng.random() < 0.3
    else:
        settings["power_factor"] = rng.choice([-1, -1, 1]) * rng.uniform(0.7, 0.99)
    if curves and rng.random() < 0.3:
        settings["volt_watt"] = ((start := rng.uniform(0.98, 1.03), 1.0), (start + 0.04, 0.2))
    return Inverter(size, **settings)


def sampled(seed, curves, count=40, trial=None):
    """Every site has an inverter, and so has one plant of the feeder's own, which deviates with the load."""
    trial, rng = trial or random_trial(seed, general=seed % 2 == 1), np.random.default_rng([seed, 1])
    model, sites = trial.model, (len(trial.half) - 2) // 2
    shares = model.directions.constant.toarray().real[:, :sites].T
    reach = (np.abs(trial.centre) + trial.half)[:sites].max() + 0.01
    every = [random_inverter(rng, reach * rng.uniform(0.5, 1.5), curves) for _ in range(sites + 1)]
    own_mw, own_shares = every[-1].size_mva * rng.uniform(0, 1.1) * (rng.random() < 0.5), shares[-1:]
    owners = [*((PARTICIPANT, str(k)) for k in range(sites)), ("sgen", 0)]
    feeder = SimpleNamespace(inverters=dict(zip(owners, every, strict=True)))
    labels = site_index(map(str, range(sites)), range(sites))
    coordinates = with_plants(feeder, Coordinates(labels, (("sgen", 0), ("ext_grid", 0))))
    rated = model.own.laws.rated
    inverters = Inverters.of(
        feeder, coordinates, sparse.csr_array(shares), rated, owners[-1:], sparse.csr_array(own_shares)
    )
    constant, varying, source = model.directions.constant.toarray(), *model.directions[1:]
    constant[:, -2] += own_mw * own_shares[0]
    wider = [np.pad(each, ((0, 0), (0, sites))) for each in (constant, varying.toarray(), source)]
    model = replace(
        model,
        directions=Directions(sparse.csr_array(wider[0]), sparse.csr_array(wider[1]), wider[2]),
        own=replace(model.own, constant=model.own.constant + own_mw * own_shares),
        inverters=inverters,
        own_output_mw=np.array([[own_mw]]),
    )
    low, high = np.r_[trial.centre - trial.half, [0] * sites], np.r_[trial.centre + trial.half, [1] * sites]
    low[2 * sites], high[2 * sites] = np.clip([low[2 * sites], high[2 * sites]], -1, 1)
    share = np.where(
        rng.random((count, len(low))) < 0.2, rng.random((count, len(low))), rng.random((count, len(low))) < 0.5
    )
    values = low + share * (high - low)
    # The worst is often at a knee, where a site begins to export or its plant reaches an end.
    knees = np.array([[0, 2e-9, each.most_feed_mw, each.size_mva - each.most_draw_mw] for each in every[:-1]])
    at_knees = knees[np.arange(sites), rng.integers(4, size=(count, sites))]
    values[:, :sites] = np.where(rng.random((count, sites)) < 0.3, at_knees, values[:, :sites])
    values = np.clip(values, low, high)
    state = np.array([truth(trial, model, every, np.vstack([shares, own_shares]), point) for point in values])
    quantities, phasors = model.quantities, state @ trial.measured.T
    size = quantities.scale * np.abs(phasors[:, quantities.first])
    size *= np.abs(phasors[:, quantities.second]) ** quantities.exponent
    return Sampled(trial, model, low, high, state @ trial.across.T, size, values)


def added_by(inverter, vm_pu, output_mw, exposed_mw, is_on, has_circle):
    size, ratio = inverter.size_mva, np.sign(inverter.power_factor) * np.sqrt(inverter.power_factor**-2 - 1)
    var = np.interp(vm_pu, *zip(*inverter.volt_var, strict=True)) if inverter.volt_var and is_on else 0.0
    most = size * np.interp(vm_pu, *zip(*inverter.volt_watt, strict=True)) if inverter.volt_watt else size
    if has_circle:
        most = min(most, size * abs(inverter.power_factor) * (1 if inverter.var_of_headroom else np.sqrt(1 - var**2)))
    cut = max(exposed_mw - most, 0)
    base = np.sqrt(max(size**2 - (output_mw - cut) ** 2, 0)) if inverter.var_of_headroom else size
    return 1j * (base * var + ratio * (output_mw - cut)) - cut


def truth(trial, model, every, shares, values):
    """The state at one point, or NaN."""
    sites, laws = len(every) - 1, model.own.laws
    wires = len(trial.source) - np.count_nonzero(trial.across.any(axis=0))
    plants = []
    for inverter, p_mw, share in zip(every, values[:sites], values[-sites:], strict=False):
        least, most = np.clip([p_mw - inverter.most_feed_mw, p_mw + inverter.most_draw_mw], 0, inverter.size_mva)
        plants.append((least + share * (most - least), least, p_mw > 1e-9 or share > 0, False))
    own_mw = model.own_output_mw[0, 0] * (1 + values[2 * sites])
    plants.append((own_mw, own_mw, own_mw > 1e-9, True))
    constant = model.own.constant[0] + model.directions.constant @ values
    varying = model.own.varying[0] + model.directions.varying @ values
    first = trial.source * (1 + values[2 * sites + 1])

    def state_of(x):
        return first + np.r_[np.zeros(wires), x.view(complex)]

    def mismatch(x):
        voltage = trial.across @ state_of(x)
        v = np.abs(voltage) / laws.rated
        a, b, c = np.where((v > laws.knees.max(axis=1, initial=0))[:, None], laws.pieces[:, -1], laws.pieces[:, 0]).T
        added = [added_by(each, pu, *plant) for each, pu, plant in zip(every, shares @ v, plants, strict=True)]
        power = constant + varying * (a + b * v + c * v**2) + added @ shares
        return (trial.admittance @ state_of(x) - (power / voltage).conj() @ trial.across)[wires:].view(float)

    found = optimize.root(mismatch, np.zeros(2 * (len(first) - wires)), options={"xtol": 1e-12})
    return state_of(found.x) * (1 if np.abs(found.fun).max() < 1e-10 else np.nan)


def broken_claims(found):
    """The names of the claims that the samples contradict, or None with no enclosure."""
    enclosed, _ = enclosed_relaxations(found.model, found.low, found.high)
    solved = np.isfinite(found.size).all(axis=1)
    size, vm_pu = found.size[solved], found.model.inverters.voltage(found.voltage[solved])
    broken = set()
    for relaxation, enclosure in enclosed:
        floor, ceiling = voltage_range(found.model, relaxation, enclosure)
        least, most = enclosure.roughly(found.model.quantities)
        claims = {
            "range": (floor - SLACK <= vm_pu) & (vm_pu <= ceiling + SLACK),
            "shift": np.abs(found.voltage[solved] / enclosure.centre.voltage - 1) <= enclosure.most_shift + SLACK,
            "rough": (least - SLACK <= size) & (size <= most + SLACK),
        }
        broken |= {name for name, holds in claims.items() if not holds.all()}
    return sorted(broken) if enclosed else None


def past_the_sweeps(seed):
    """On a random tree, count the sweeps that narrow a box, and those that some real power flow lies outside."""
    found = sampled(seed, curves=True, count=20, trial=random_tree(seed))
    quantities = found.model.quantities
    direction = np.where(np.arange(len(quantities)) < len(found.trial.source), -1.0, 1.0)
    sweeps = sweeps_of(tree_of(found.model), found.model, found.low, found.high)
    bounds = np.array([sweep.furthest(quantities, direction, 0 * direction)[:, 0] for sweep in sweeps])
    return len(bounds) - 1, int((direction * (found.size[:, None] - bounds) > SLACK).any(axis=(0, 2)).sum())


def proof_at(found, rows, margin):
    """With the limits of these quantities at this share beyond their sampled extremes. A negative one breaks them."""
    quantities = found.model.quantities
    voltages = np.count_nonzero(quantities.first < len(found.trial.source)) // 2
    direction = np.where(np.arange(len(quantities)) < voltages, -1.0, 1.0)
    edge = np.where(direction > 0, np.nanmax(found.size, axis=0) + 1e-9, np.nanmin(found.size, axis=0))
    bounds = Bounds(direction, edge * (1 + direction * margin), np.zeros(len(edge)))
    return prove_with_inverters(replace(found.model, quantities=quantities[rows]), bounds, found.low, found.high)


def wrongly_proved(found, seed, count=3):
    """Whether a box is proved although one of its samples just breaks a limit, for some limits taken one at a time."""
    live = np.flatnonzero(np.nanmax(found.size, axis=0) > 1e-3)
    rows = np.random.default_rng(seed).permutation(live)[:count]
    return any(proof_at(found, np.array([row]), -1e-5).status == "proved" for row in rows)
