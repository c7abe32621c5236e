"""A result as the sections read it."""

import datetime
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cases.feeders.pandapower_json import decode
from cases.feeders.result_network import CUSTOMERS
from gridclear.contents.contents import Contents
from gridclear.contents.figure_labels import is_street
from gridclear.contents.summary import VERDICTS
from gridclear.report.blocks import Block, Choice
from gridclear.report.findings import Finding, findings_of

MOST_POINTS = 384


class View:
    """`regimes` holds the result itself where it is no comparison. `main` names the one that gives the verdict."""

    def __init__(self, result: Contents) -> None:
        self.result, self.summary = result, result.facts
        self.regimes = dict(result.regimes) or {self.summary["regime"]: result}
        self.summaries = {name: regime.facts for name, regime in self.regimes.items()}
        judged = self.summary.get("judged", self.regimes)
        self.main = max(judged, key=lambda name: VERDICTS.index(self.regimes[name].verdict))

    @cached_property
    def is_street(self) -> bool:
        return is_street(self.summaries.values())

    @cached_property
    def findings(self) -> list[Finding]:
        return findings_of(self.regimes[self.main])

    @cached_property
    def voltages(self) -> dict[str, pd.DataFrame]:
        return {name: regime.tables.stored["voltages"].wide("vm_pu", "bus") for name, regime in self.regimes.items()}

    @cached_property
    def terminal_voltages(self) -> dict[str, pd.DataFrame]:
        """Time by voltages among which are the lowest and the highest that are held to the band.

        A bus's own is that of one phase only.
        """
        tables = {name: table.loc[:, table.columns.isin(self.banded)] for name, table in self.voltages.items()}
        for name in self.regimes if self.in_three_phases else ():
            blocks = self.banded_phases(self.regimes[name])
            tables[name] = pd.concat([block.groupby("time").vm_pu.agg(["min", "max"]) for block in blocks])
            tables[name] = tables[name].groupby(level=0).agg({"min": "min", "max": "max"})
        return tables

    def banded_phases(self, regime: Contents) -> Iterator[pd.DataFrame]:
        """Yield the table of voltages by phase in blocks, without the buses that are not held to the band."""
        return (block[block.bus.isin(self.banded)] for block in regime.tables.stored["phase_voltages"].blocks())

    @cached_property
    def banded(self) -> pd.Index:
        """The buses that are held to the band."""
        main = self.regimes[self.main]
        buses = self.voltages[self.main].columns
        if "band_at" not in main.facts["settings"]:
            return buses
        sites = [f"bus {bus}" for bus in next(main.tables.stored["schedule"].blocks()).bus.unique()]
        return buses[("bus " + buses.astype(str)).isin([*self.network_table(CUSTOMERS).element, *sites])]

    @property
    def in_three_phases(self) -> bool:
        return "phase_voltages" in self.regimes[self.main].tables

    @cached_property
    def loadings(self) -> dict[str, pd.DataFrame]:
        tables = {name: regime.tables.stored["branches"] for name, regime in self.regimes.items()}
        return {name: table.wide("loading_percent", "element").reindex(self.times) for name, table in tables.items()}

    @cached_property
    def branches(self) -> pd.DataFrame:
        """`from_bus` and `to_bus` by element."""
        first = next(self.regimes[self.main].tables.stored["branches"].blocks())
        return first.drop_duplicates("element").set_index("element")[["from_bus", "to_bus"]]

    def network_table(self, name: str) -> pd.DataFrame:
        """Empty if the network has no such table."""
        return decode(self._network[name]) if name in self._network else pd.DataFrame()

    @cached_property
    def _network(self) -> dict[str, Any]:
        return dict(self.regimes[self.main].documents["network"]["_object"])

    @cached_property
    def buses(self) -> pd.DataFrame:
        table, labels = self.network_table("bus"), self.voltages[self.main].columns
        # JSON does not keep apart the number 632 and a bus of that name.
        names = table.name if "engine_name" in table else table.index
        table = table.set_axis(names.astype(str)).loc[labels.astype(str)].set_axis(labels)
        table.loc[~labels.isin(self.banded), ["min_vm_pu", "max_vm_pu"]] = np.nan
        return table

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return self.voltages[self.main].index

    @property
    def step_hours(self) -> float:
        return float(self.summary["settings"]["step_hours"])

    @cached_property
    def stride(self) -> int:
        """How many intervals share one point of a chart: a whole number of days, or of points to a day."""
        least, day = math.ceil(len(self.times) / MOST_POINTS), max(1, round(24 / self.step_hours))
        return next(stride for stride in itertools.count(least) if day % stride == 0 or stride % day == 0)

    def points(self, series: pd.Series, how: str = "mean") -> np.ndarray:
        """A series over time as the points of a chart: the mean, min or max of the known values in each stride."""
        values = (series if series.index.equals(self.times) else series.reindex(self.times)).to_numpy(float)
        starts, known = np.arange(0, len(values), self.stride), ~np.isnan(values)
        if how != "mean":
            return {"min": np.fmin, "max": np.fmax}[how].reduceat(values, starts)
        with np.errstate(invalid="ignore"):
            # Adding zero turns -0.0 into 0.0.
            return np.add.reduceat(np.where(known, values, 0), starts) / np.add.reduceat(known, starts) + 0.0

    def time_axis(self) -> dict[str, Any]:
        """The edges of the points. Plotly knows no zones, so all are given on the clock of the first."""
        edges = self.times[:: self.stride].append(self.times[-1:] + pd.Timedelta(hours=self.step_hours))
        offset = edges[0].utcoffset()
        zone = None if offset is None else datetime.timezone(offset)
        local = edges.tz_convert(zone) if zone else edges
        return {"edges": list(local.strftime("%Y-%m-%d %H:%M:%S")), "title": f"Time ({zone})" if zone else "Time"}


Section = Callable[[View], list[Block]]


def per_regime(table: str) -> Callable[[Callable[[View, Contents], Iterable[Block]]], Section]:
    """Makes a section of one regime's blocks: a menu of the regimes that have `table` and something to show of it."""

    def menu(blocks: Callable[[View, Contents], Iterable[Block]], view: View) -> list[Block]:
        made = {name: list(blocks(view, regime)) for name, regime in view.regimes.items() if table in regime.tables}
        options = {name: content for name, content in made.items() if content}
        if not view.result.regimes:
            return options.get(view.main, [])
        return [Choice("Regime", options, view.main)] if options else []

    return lambda blocks: partial(menu, blocks)
