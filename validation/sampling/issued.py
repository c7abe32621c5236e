"""Envelopes made ready to be searched and proved."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.schedule import Schedule
from validation.circuit.boxes import Boxes
from validation.inputs import cell_faults, site_values, sites
from validation.phases.choice import PhaseChoice
from validation.sampling.bench import Bench
from validation.sampling.benches import bench_of

# A solver may return a limit of zero as slightly less.
ROUNDING_MW = 1e-9


@dataclass(frozen=True, eq=False)
class Issued:
    """`boxes` has each interval's box at each state of the taps in reach, and `interval` says whose each is.

    The first `sites` are the envelopes'. `hunting` marks the intervals in which a tap controller can hunt.
    `given` has one box for each interval.
    """

    times: pd.DatetimeIndex
    sites: pd.Index
    bench: Bench
    given: Boxes
    boxes: Boxes
    interval: np.ndarray
    hunting: np.ndarray

    @classmethod
    def of(
        cls, feeder: Feeder, envelopes: Envelopes, phases: PhaseChoice | None = None, beside: Schedule | None = None
    ) -> "Issued":
        """Sites of the schedule `beside` that have no envelope keep to that schedule."""
        labels, (low_mw, high_mw, q_mvar) = envelopes.export_limit_mw, _ranges(feeder, envelopes)
        if beside is not None:
            whole = Schedule.at_unity_power_factor(0 * labels).joined(beside)
            p_mw, fixed_mvar = (table.to_numpy(float)[:, labels.shape[1] :] for table in (whole.p_mw, whole.q_mvar))
            labels, low_mw, high_mw, q_mvar = (
                whole.p_mw,
                np.c_[low_mw, p_mw],
                np.c_[high_mw, p_mw],
                np.c_[q_mvar, fixed_mvar],
            )
        bench = bench_of(feeder, labels.columns, phases, "envelopes")
        boxes = Boxes(sites(labels)[1], bench.conditions_at(labels.index), low_mw, high_mw, q_mvar)
        own_past = bench.own_past(labels.index, boxes.points(np.arange(len(boxes)), boxes.idle_mw))
        boxes = replace(boxes, own_past=own_past)
        return cls(labels.index, labels.columns, bench, boxes, *bench.at_reachable_taps(boxes))

    def shrunk(self, factor: float, low_mw: np.ndarray, high_mw: np.ndarray) -> "Issued":
        """As `Boxes.shrunk`. Smaller envelopes drive the taps less far."""
        given = self.given.shrunk(factor, low_mw, high_mw)
        return Issued(self.times, self.sites, self.bench, given, *self.bench.at_reachable_taps(given))

    @property
    def moves_taps(self) -> bool:
        return len(self.boxes) > len(self.times)

    def of_interval(self, interval: int) -> np.ndarray:
        return np.flatnonzero(self.interval == interval)


def _ranges(feeder: Feeder, envelopes: Envelopes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least and the most active power, and the reactive power."""
    tables = {"import_limit_mw": envelopes.import_limit_mw, "export_limit_mw": envelopes.export_limit_mw}
    labels, values = envelopes.export_limit_mw, site_values(feeder, "envelopes", True, **tables)
    faults = [
        fault
        for name, limit_mw in zip(tables, values, strict=True)
        for fault in cell_faults("envelopes", labels, limit_mw < -ROUNDING_MW, f"{name} is below zero")
    ]
    if faults:
        raise InputError(faults)
    import_mw, export_mw = np.maximum(values, 0)
    if envelopes.q_mvar is None:
        return -import_mw, export_mw, np.zeros(labels.shape)
    return -import_mw, export_mw, site_values(feeder, "envelopes", True, q_mvar=envelopes.q_mvar)[0]
