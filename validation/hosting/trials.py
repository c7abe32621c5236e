"""The feeder with one further connection, and its power flow.

A *trial* is a connection that exports or imports in one interval, with the feeder at one corner of its margins.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root

from netsim.inverters import Inverter
from netsim.rows import Rows
from netsim.schedule import Schedule, site_index
from validation.circuit.laws import InverterLaws, Plants
from validation.engines.protocol import Engine
from validation.points import Coordinates, Points, Solution, blocks
from validation.replay import FeederJudge
from validation.search.margins import deviating_elements

NEW_SITE = "the new connection"
EXPORT, IMPORT = 1, -1
# As a share of the inverter's size. This moves a voltage by less than an engine's agreement.
SETTLED_SHARE = 1e-5


@dataclass(frozen=True, eq=False)
class Trials(Rows):
    """`site` counts the new sites, and `direction` is `EXPORT` or `IMPORT`.

    `corner` has a column for each participant and each element with a margin. That is 1 where it injects most and
    -1 where it draws most, so a load that exports in some interval is then at its other end.
    """

    site: np.ndarray
    direction: np.ndarray
    interval: np.ndarray
    corner: np.ndarray

    def __setitem__(self, rows: np.ndarray, other: "Trials") -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)

    def at_corner(self, corner: np.ndarray) -> "Trials":
        return replace(self, corner=np.tile(corner, (len(self), 1)))


class ConnectedFeeder:
    """The coordinates have the `existing` participants, and then the new `sites`, of which a point uses only one.

    `inverters` has for each new site how its plant gives reactive power, for a size of 1 MVA. `corners` are those at
    which all draws most and all injects most, or only the forecast where there are no margins.
    """

    def __init__(self, engine: Engine, existing: Schedule, sites: pd.DataFrame, inverters: Sequence[Inverter]) -> None:
        self.engine = engine.quick
        self.times = existing.p_mw.index
        self.conditions = engine.conditions_at(self.times)
        self.first_site = count = existing.p_mw.shape[1]
        names = [*existing.p_mw.columns.get_level_values(0), *[NEW_SITE] * len(sites)]
        index = site_index(names, [*existing.buses, *sites.bus], [*existing.phases, *sites.phase])
        elements = deviating_elements(engine)
        self.coordinates = Coordinates(index, tuple(elements))
        self.judge = FeederJudge(engine, self.coordinates, (), "hosting")
        self.limits = self.judge.limits
        self._terminals = self.limits.site_terminals[count:]
        self.first_terminal = self._terminals.indices[self._terminals.indptr[:-1]]

        self._power_mva = existing.p_mw.to_numpy(float) + 1j * existing.q_mvar.to_numpy(float)
        self._plant_mw = 0 * self._power_mva.real if existing.plant_mw is None else existing.plant_mw.to_numpy(float)
        self._most = np.array(list(elements.values()))
        # The coordinate that each column of a corner moves.
        self.deviating = np.r_[np.arange(count), 2 * len(index) + np.arange(len(elements))]
        self.corners = np.outer([-1, 1] if engine.feeder.margins else [0], np.ones(len(self.deviating))).astype(np.int8)
        # By intervals and columns of a corner: 1 if more of that coordinate injects more, and else -1.
        self.sense = np.ones((len(self.times), len(self.deviating)), np.int8)
        for block in blocks(len(self.times), len(elements)) if elements else ():
            self.sense[block, count:][self.engine.forecast_mw(self.conditions[block], self.coordinates) < 0] = -1

        self._kind, distinct = pd.factorize(np.array(inverters, object))
        self._laws = InverterLaws(tuple(distinct))
        self.has_volt_var = any(each.volt_var for each in distinct)

    @cached_property
    def baselines(self) -> list[Solution]:
        """The whole series with no new connection, at each of the `corners`."""
        return [self.engine.solve(self.series_at(corner), "follow") for corner in self.corners]

    def series_at(self, corner: np.ndarray) -> Points:
        every = np.arange(len(self.times))
        trials = Trials(0 * every, 0 * every, every, np.tile(corner, (len(every), 1)))
        return self._points(trials, self.conditions.taps, np.zeros(len(every)))

    def own_taps(self, trials: Trials) -> np.ndarray:
        """Return where the feeder by itself leaves the taps in each trial's interval."""
        return self.baselines[0].taps[trials.interval]

    def points(self, trials: Trials, taps: np.ndarray, size_mw: np.ndarray, output: Any = 1.0) -> Points:
        """Return the points at which connections of this size run at the share `output` of it.

        A plant's inverter is as large as the plant. As in an envelope, its circle cuts nothing.
        """
        output = np.broadcast_to(output, size_mw.shape)
        p_mw = trials.direction * output * size_mw
        inverter_mva = size_mw * (trials.direction == EXPORT)
        share = self._reactive_share(trials.site, output, np.ones(len(trials)))

        def asked(tried: np.ndarray, rows: np.ndarray) -> np.ndarray:
            points = self._points(trials[rows], taps[rows], p_mw[rows] + 1j * tried * inverter_mva[rows])
            size_pu = np.abs(self.engine.solve(points, "hold").voltage_pu)
            vm_pu = self._terminals[trials.site[rows]].multiply(np.nan_to_num(size_pu, nan=1.0)).sum(axis=1)
            return self._reactive_share(trials.site[rows], output[rows], vm_pu)

        if self.has_volt_var and len(rows := np.flatnonzero(inverter_mva)):
            # A curve falls with voltage, so it settles between nothing and what it asks for at first.
            share[rows] = asked(np.zeros(len(rows)), rows)
            if len(rows := rows[share[rows] != 0]):
                ends = np.minimum(share[rows], 0), np.maximum(share[rows], 0)
                close = {"xatol": SETTLED_SHARE, "fatol": SETTLED_SHARE}
                root = find_root(lambda tried, at: asked(tried, at) - tried, ends, args=(rows,), tolerances=close)
                share[rows] = np.where(root.success, root.x, share[rows])
        return self._points(trials, taps, p_mw + 1j * share * inverter_mva)

    def site_voltage(self, trials: Trials, solution: Solution) -> np.ndarray:
        return solution.voltage_pu[np.arange(len(trials)), self.first_terminal[trials.site]]

    def _reactive_share(self, site: np.ndarray, output: np.ndarray, vm_pu: np.ndarray) -> np.ndarray:
        laws = self._laws
        output, vm_pu = (np.tile(each[:, None], len(laws)) for each in (output, vm_pu))
        plants = Plants(laws, output, output, np.ones(output.shape, bool), np.zeros(len(laws), bool))
        return plants.added(vm_pu).imag[np.arange(len(site)), self._kind[site]]

    def _points(self, trials: Trials, taps: np.ndarray, new_mva: np.ndarray) -> Points:
        """A participant's plant and demand have the margins of the feeder's own."""
        count, margins = self.first_site, self.engine.feeder.margins
        high = trials.corner[:, :count]
        plant_mw = self._plant_mw[trials.interval]
        others_mva = self._power_mva[trials.interval] - plant_mw
        offered_mw, power_mva = (
            np.zeros((len(trials), len(self.coordinates.sites)), kind) for kind in (float, complex)
        )
        offered_mw[:, :count] = plant_mw * (1 + high * margins.generation_percent / 100)
        more = np.where(others_mva.real > 0, high, -high)
        power_mva[:, :count] = offered_mw[:, :count] + others_mva * (1 + more * margins.load_percent / 100)
        power_mva[np.arange(len(trials)), count + trials.site] = new_mva
        conditions = self.conditions[trials.interval].tapped(taps)
        deviations = (trials.corner * self.sense[trials.interval])[:, count:] * self._most
        return Points.of(conditions, self.coordinates, power_mva, deviations, plant_mw=offered_mw if count else None)
