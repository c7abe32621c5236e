"""Markets on SimBench's rural grid of 5,479 buses, and on a tenth of it."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from cases.bundled import BUNDLED_FOLDER
from cases.case import Case

WHOLE = "1-MVLV-rural-all-0-sw"
SIZE, LOAD_SCALE, BAND = 1.5, 0.2, (0.9, 1.08)


def rural_grid(share: float = 1.0) -> Any:
    """With that share of its LV grids, and without its stored profiles."""
    import pandapower as pp
    import simbench

    net = simbench.get_simbench_net(WHOLE)
    del net["profiles"]
    grids = net.bus.subnet[net.bus.vn_kv < 1]
    kept = grids.unique()[:: round(1 / share)]
    pp.toolbox.drop_buses(net, grids.index[~grids.isin(kept)])
    return net


def rural_case(net: Any, intervals: int = 24) -> Case:
    """Its plants are the prosumers, under the sun and the prices of rooftop141."""
    net, plants = copy.deepcopy(net), net.sgen
    net.sgen = plants.iloc[:0]
    table = pd.DataFrame({"name": [f"plant {index}" for index in plants.index], "bus": plants.bus.to_numpy()})
    series = pd.read_csv(BUNDLED_FOLDER / "rooftop141" / "series.csv", index_col="time", parse_dates=True)
    times = pd.date_range(series.index[0], periods=intervals, freq=pd.Timedelta(days=1) / intervals, name="time")
    series = pd.DataFrame(
        {name: np.interp(times.asi8, series.index.asi8, column) for name, column in series.items()}, times
    )
    return Case(
        mechanism="envelope-trading",
        series=series,
        participants=table.assign(renewable_mw=SIZE * plants.p_mw.to_numpy(), renewable_profile="pv_pv1"),
        feeder={"source": net, "load_scale": LOAD_SCALE, "v_min_pu": BAND[0], "v_max_pu": BAND[1]},
        tariff={"buy_per_mwh": "buy", "sell_per_mwh": "sell", "loss_per_mwh": 100.0},
    )
