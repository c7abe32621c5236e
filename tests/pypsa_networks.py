"""Seeded PyPSA networks, and how far gridclear is from their own power flow.

`python -m tests.pypsa_networks FIRST END` prints the differences for each of those seeds.
"""

import gc
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

import gridclear
from netsim.quiet import quietly

TIMES = pd.date_range("2026-06-21 10:00", periods=3, freq="30min")
NAMINGS = ("bus {}", "{}", "Straße {} (Süd), a.b", "0{}")


def small_network(snapshots=None):
    network = pypsa.Network()
    if snapshots is not None:
        network.set_snapshots(snapshots)
    network.add("Bus", ["a", "b"], v_nom=11.0)
    network.add("Line", "ab", bus0="a", bus1="b", r=0.5, x=0.4, s_nom=2)
    network.add("Generator", "grid", bus="a", control="Slack")
    network.add("Load", "d", bus="b", p_set=0.5)
    return network


def seeded_network(seed):  # noqa: C901
    """A meshed medium-voltage network with low-voltage spurs, and some of everything that is read."""
    random = np.random.default_rng(seed)
    uniform, pick = random.uniform, lambda options: options[random.integers(len(options))]
    network = pypsa.Network()
    snapshots = pick([TIMES, TIMES, pd.RangeIndex(3), pd.Index(["peak", "night"]), None])
    if snapshots is not None:
        network.set_snapshots(snapshots)

    def series(low, high):
        in_time = pd.Series(uniform(low, high, len(network.snapshots)), network.snapshots)
        return in_time if random.random() < 0.6 else uniform(low, high)

    naming, count = pick(NAMINGS), int(random.integers(3, 8))
    medium = [naming.format(number) for number in range(count)]
    low = [naming.format(count + number) for number in range(random.integers(1, 4))]
    network.add("Bus", medium[0], v_nom=20.0, v_mag_pu_set=series(0.99, 1.03))
    network.add("Bus", medium[1:], v_nom=20.0)
    network.add("Bus", low, v_nom=0.4, v_mag_pu_min=0.96)
    network.add("Generator", "grid", bus=medium[0], control=pick(["Slack", "Slack", "PQ"]))
    pairs = [(pick(medium[:number]), medium[number]) for number in range(1, count)]
    for number, ends in enumerate([*pairs, *[(medium[0], medium[-1])] * random.integers(3)]):
        plain = {"r": uniform(0.3, 2), "x": uniform(0.5, 2), "b": uniform(0, 2e-4), "g": uniform(0, 1e-5)}
        typed = {"type": "NA2XS2Y 1x95 RM/25 12/20 kV", "length": uniform(2, 6), "num_parallel": pick([1, 2])}
        bus0, bus1 = random.permutation(ends)
        rating = {"s_nom": uniform(1, 6), "s_max_pu": pick([1, 0.7]), "s_nom_extendable": random.random() < 0.2}
        active = number < len(pairs) or random.random() < 0.6
        network.add(
            "Line", naming.format(number), bus0=bus0, bus1=bus1, active=active, **rating, **pick([plain, typed])
        )
    for number, bus in enumerate(low):
        for name in [f"T {number}", *[f"T {number} twin"] * (random.random() < 0.3)]:
            bus0, bus1 = pick([(pick(medium), bus), (bus, pick(medium))])
            plain = {"s_nom": uniform(0.4, 1), "r": uniform(0.005, 0.02), "x": uniform(0.04, 0.08)}
            plain |= {"g": pick([0, uniform(0, 0.01)]), "b": pick([0, uniform(-0.03, 0.03)])}
            plain |= {
                "tap_ratio": uniform(0.96, 1.04),
                "tap_side": pick([0, 1]),
                "phase_shift": pick([0, uniform(-4, 4)]),
            }
            typed = {"type": "stepped", "tap_position": int(random.integers(-2, 3)), "num_parallel": pick([1, 2])}
            network.add(
                "Transformer", name, bus0=bus0, bus1=bus1, model=pick(["t", "pi"]), **pick([plain, plain, typed])
            )
    stepped = {"s_nom": 0.63, "vsc": 6, "vscr": 1.2, "pfe": 1.6, "i0": pick([0.2, 0.9]), "tap_step": 2.5}
    network.add("TransformerType", "stepped", tap_side=pick([0, 1]), tap_min=-2, tap_max=2, **stepped)

    for number, bus in enumerate([*medium, *low]):
        size, name = 0.6 if bus in medium else 0.12, naming.format(number)
        for kind, lowest in (("Load", 0), ("Generator", 0), ("StorageUnit", -1), ("Store", -1)):
            if random.random() < (0.8 if kind == "Load" else 0.3):
                powers = {"p_set": series(lowest * size, size), "q_set": series(-size / 3, size / 3)}
                sign = {"sign": pick([-1, 1, 0.5])} if random.random() < 0.2 else {}
                network.add(kind, name, bus=bus, active=random.random() < 0.85, **powers, **sign)
        if random.random() < 0.2:
            siemens = size / network.buses.v_nom[bus] ** 2
            network.add("ShuntImpedance", name, bus=bus, g=uniform(0, 0.1) * siemens, b=uniform(-0.5, 0.5) * siemens)
    if random.random() < 0.4:
        network.buses.loc[medium[-1], "v_mag_pu_set"] = uniform(1, 1.02)
        network.add("Generator", "holder", bus=medium[-1], control=pick(["PV", "Slack"]), p_set=series(0, 0.5))
    if random.random() < 0.3:
        network.add("Link", "back to back", bus0=medium[1], bus1=low[0], p_set=series(0, 0.1), efficiency=0.95)
    return network


def solved(network):
    """Return the voltages, and the loadings as shares, by PyPSA's own power flow. Columns are as in a result."""
    with quietly():
        assert network.pf(x_tol=1e-10).converged.to_numpy().all()
    loadings = []
    for table, rows, flows in (
        ("line", network.lines, network.lines_t),
        ("trafo", network.transformers, network.transformers_t),
    ):
        if len(rows := rows[rows.active & (rows.s_nom > 0)]):
            mva = np.maximum(np.hypot(flows.p0, flows.q0), np.hypot(flows.p1, flows.q1))[rows.index]
            loadings.append((mva / (rows.s_nom * rows.s_max_pu)).add_prefix(f"{table} "))
    return network.buses_t.v_mag_pu, pd.concat(loadings, axis=1) if loadings else pd.DataFrame()


def voltages_of(result):
    return result.voltages.pivot(index="time", columns="bus", values="vm_pu")


def gap(found, expected):
    """A result of a network with no time series has one interval, which stands for every snapshot."""
    assert set(found.columns) == set(expected.columns)
    assert len(found) in (1, len(expected))
    return float(np.abs(found[expected.columns].to_numpy() - expected.to_numpy()).max())


def differences(seed, folder):
    """Of a check, and of the network that comes back, in pu of voltage and of rating.

    Files take most of the time, so only some seeds pass through them, and go on to pandapower.
    """
    import pandapower as pp

    has_files = seed % 10 < 2
    with quietly():
        network = source = seeded_network(seed)
        if has_files and seed % 2:
            network.export_to_netcdf(source := folder / "feeder.nc")
        elif has_files:
            network.export_to_csv_folder(source := folder / "feeder")
    result = gridclear.check(source)
    result = gridclear.load_result(result.save(folder / "result")) if has_files else result
    voltages, loadings = solved(network)
    found = result.branches.pivot(index="time", columns="element", values="loading_percent") / 100
    back_voltages, back_loadings = solved(result.to_pypsa())
    gaps = {
        "voltage": gap(voltages_of(result), voltages),
        "loading": gap(found, loadings),
        "voltage back": gap(back_voltages, voltages),
        "loading back": gap(back_loadings, loadings),
    }
    if has_files:
        pp.runpp(net := result.to_pandapower(found.index[-1]), tolerance_mva=1e-9, numba=False)
        gaps["voltage in pandapower"] = gap(net.res_bus.vm_pu.set_axis(net.bus.name).to_frame().T, voltages.iloc[-1:])
    return gaps


if __name__ == "__main__":
    gc.freeze()
    for seed in range(*map(int, sys.argv[1:3])):
        with tempfile.TemporaryDirectory() as scratch:
            print(seed, differences(seed, Path(scratch)), flush=True)
