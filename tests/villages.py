"""A village with profiles and a tap changer, and pandapower as the judge of what happens in it."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from tests.feeders import street_feeder

TARIFF = {"buy_per_mwh": 300, "sell_per_mwh": 80}
HOURS = pd.date_range("2026-06-15 06:00", periods=4, freq="4h", name="time")
SUN = np.array([0.1, 0.9, 1.0, 0.0])


def tariff_of(mechanism):
    return TARIFF | ({"wholesale_per_mwh": 150} if mechanism == "flexibility-trading" else {})


def village(control=None, **changes):
    """Four houses at buses 2 to 5, an old roof at bus 4 and a battery at bus 3, behind a weak line and 160 kVA."""
    net = street_feeder(houses=4, length_km=0.08)
    net.load["name"] = ["LV.1 a", "b", "c", "d"]
    net.trafo.loc[0, ["sn_mva", "tap_min", "tap_max", "tap_step_percent", "vk_percent"]] = [0.16, -4, 4, 1.25, 6.0]
    net.trafo.loc[0, "vkr_percent"] = 4.0
    net.ext_grid["vm_pu"] = 1.0
    for column, value in changes.items():
        net.trafo[column] = value
    pp.create_sgen(net, 4, 0.012, name="roof", type="PV")
    pp.create_storage(net, 3, 0.0, 0.02, sn_mva=0.005)
    if control == "discrete":
        DiscreteTapControl(net, 0, 0.992, 1.008)
    elif control == "continuous":
        ContinuousTapControl(net, 0, 1.0)
    return net


def profiles(evening_kw=6.0):
    columns = {
        "load.0.p_kw": [2, 1, 1, evening_kw],
        "load.3.p_mw": [0.003, 0.001, 0.002, evening_kw / 1000],
        "load.3.q_kvar": [1.0, -0.5, 0.2, 2.0],
        "sgen.0.p_kw": 12 * SUN,
        "storage.0.p_kw": [0, 2, 3, -1],
    }
    return pd.DataFrame(columns, HOURS)


def at_time(net, row):
    """Write one row of a table of profiles into the network."""
    for header, value in row.items():
        element, index, variable = header.split(".")
        per_unit = 1000 if variable in ("p_kw", "q_kvar") else 1
        variable = variable.replace("_k", "_m")
        net[element][variable] = net[element][variable].astype(float)
        net[element].loc[int(index), variable] = value / per_unit


def solved(net, injections=(), control=False):
    """Voltages and the highest loading, with (bus, MW, Mvar) injected for this power flow alone."""
    added = [pp.create_sgen(net, bus, p_mw, q_mvar) for bus, p_mw, q_mvar in injections]
    pp.runpp(net, numba=False, run_control=control, tolerance_mva=1e-10)
    net.sgen = net.sgen.drop(added)
    return net.res_bus.vm_pu.copy(), max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())


def through_the_day(net, table, schedule=None, control=False):
    """For each interval the voltages and the tap, which is carried on."""
    net, voltages, taps = copy.deepcopy(net), [], []
    for time, row in table.iterrows():
        at_time(net, row)
        rows = [] if schedule is None else schedule[schedule.time == time][["bus", "p_mw", "q_mvar"]].itertuples(False)
        voltages.append(solved(net, rows, control)[0])
        taps.append(float(net.trafo.tap_pos.iloc[0]))
    return np.array(voltages), np.array(taps)


def corners(envelopes):
    """Of one interval's rows of envelopes.csv, each as injections."""
    sites = envelopes.reindex(columns=["bus", "import_limit_mw", "export_limit_mw", "q_mvar"]).fillna(0.0)
    ends = [[(int(bus), -low, q_mvar), (int(bus), high, q_mvar)] for bus, low, high, q_mvar in sites.to_numpy()]
    return list(itertools.product(*ends))


def extremes_in_envelopes(net, table, envelopes, control=False):
    """The lowest and highest voltage and highest loading in each interval, on every path through the corners.

    Taps are read before they react and after, and may be left anywhere that some corner takes them.
    """
    net, found = copy.deepcopy(net), []
    positions = {float(net.trafo.tap_pos.iloc[0])}
    net.trafo["tap_pos"] = net.trafo.tap_pos.astype(float)
    for time, row in table.iterrows():
        at_time(net, row)
        points, reached, readings = corners(envelopes[envelopes.time == time]), set(), []
        for position, point in itertools.product({min(positions), max(positions)} if control else (), points):
            net.trafo["tap_pos"] = position
            solved(net, point, control=True)
            reached.add(float(net.trafo.tap_pos.iloc[0]))
        held = positions | reached
        for position, point in itertools.product({min(held), max(held)}, points):
            if control:
                net.trafo["tap_pos"] = position
            vm_pu, loading = solved(net, point)
            readings.append((vm_pu.min(), vm_pu.max(), loading))
        positions = reached or positions
        found.append((min(r[0] for r in readings), max(r[1] for r in readings), max(r[2] for r in readings)))
    return pd.DataFrame(found, table.index, ["v_min_pu", "v_max_pu", "loading_percent"])


def voltages_of(result):
    return result.voltages.pivot(index="time", columns="bus", values="vm_pu").to_numpy()
