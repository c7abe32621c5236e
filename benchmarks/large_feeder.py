"""rooftop141 many times over, for the benchmarks of scale."""

import numpy as np
import pandapower as pp
import pandas as pd

from cases.bundled import BUNDLED_FOLDER
from cases.case import Case, load_case, market_of

TRUNK_OHM = 0.02


def repeated_rooftop(copies: int, step_minutes: int = 60) -> Case:
    """The copies share the power of one, and hang on one trunk, so that all their sites affect one another."""
    case, folder = load_case("rooftop141"), BUNDLED_FOLDER / "rooftop141"
    one, table = market_of(case).network.feeder.net, pd.read_csv(folder / "prosumers.csv")
    line = one.line.assign(length_km=one.line.length_km * copies, rating_mva=one.line.rating_mva / copies)
    load = one.load.assign(scaling=1 / copies)
    table[["demand_mw", "renewable_mw", "battery_mw", "battery_mwh"]] /= copies
    net = pp.create_empty_network()
    slack = pp.create_bus(net, one.bus.vn_kv.iloc[0], index=0)
    pp.create_ext_grid(net, slack)
    busbar = pp.create_bus(net, one.bus.vn_kv.iloc[0], index=1)
    pp.create_line_from_parameters(net, slack, busbar, 1.0, TRUNK_OHM, TRUNK_OHM, 0.0, np.nan)
    rng, tables, lines, loads = np.random.default_rng(0), [], [net.line], []
    for copy in range(copies):
        number = pd.Series(one.bus.index + 1000 * copy, one.bus.index).where(
            one.bus.index != one.ext_grid.bus[0], busbar
        )
        pp.create_buses(net, len(number) - 1, one.bus.vn_kv.iloc[0], index=number[number != busbar].to_numpy())
        lines.append(line.assign(from_bus=line.from_bus.map(number), to_bus=line.to_bus.map(number)))
        loads.append(load.assign(bus=load.bus.map(number)))
        sizes = table.renewable_mw * rng.uniform(0.9, 1.1, len(table))
        tables.append(table.assign(name=table.name + f"-{copy}", bus=table.bus.map(number), renewable_mw=sizes))
    net.line, net.load = pd.concat(lines, ignore_index=True), pd.concat(loads, ignore_index=True)
    series = pd.read_csv(folder / "series.csv", index_col="time", parse_dates=True)
    times = pd.date_range(series.index[0], periods=24 * 60 // step_minutes, freq=f"{step_minutes}min", name="time")
    changes = {"feeder.source": net, "feeder.ratings": None, "prosumers": pd.concat(tables, ignore_index=True)}
    return case.replace(changes | {"series": series.reindex(times).interpolate()})
