"""What an AC replay finds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from netsim.schedule import Schedule


@dataclass(frozen=True, eq=False)
class PhaseTables:
    """`voltages` is time by bus and phase. `branch_table` has a row for each of `conductors` in each interval."""

    voltages: pd.DataFrame
    branch_table: Callable[..., pd.DataFrame]
    conductors: int


@dataclass(frozen=True, eq=False)
class Verdict:
    """`status` is "safe", "violations", or "unresolved" if any interval has no trustworthy power flow.

    Tables have a row per interval, NaN where it is unresolved, and `figures` cover the resolved ones.
    Branch tables hold the energised branches; `loading_percent` is NaN for one without a rating.
    `not_judged` names what the replay had to leave out.
    `supply_mva` is what each external grid and generator gives in each interval, unless it shares its node.
    `taps` has a row for each interval and tap changer that can move.
    `branch_table` gives a row for each branch in a slice of the intervals, by default all.
    With `phases`, the other tables show the phase of each bus and branch that is nearest to or furthest past a limit.
    """

    status: str
    figures: dict[str, Any]
    voltages: pd.DataFrame = field(repr=False)
    loading_percent: pd.DataFrame = field(repr=False)
    loss_mw: pd.DataFrame = field(repr=False)
    slack_p_mw: pd.Series = field(repr=False)
    violations: pd.DataFrame = field(repr=False)
    unresolved_times: pd.DatetimeIndex = field(repr=False)
    background: Schedule = field(repr=False)
    notes: tuple[str, ...]
    engine: str
    branch_table: Callable[..., pd.DataFrame] = field(repr=False)
    supply_mva: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    not_judged: tuple[str, ...] = ()
    taps: pd.DataFrame | None = field(default=None, repr=False)
    phases: PhaseTables | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class EnvelopeVerdict:
    """`worst` holds each interval's sampled point nearest to or furthest past a limit; `violations` are its.

    `proofs` has a row per interval: `time`, its `proof`, the `reason` if that is "sampled", and the `steps` it took.
    `failing` marks those with a point that breaks a limit or has no power flow.
    """

    status: str
    figures: dict[str, Any]
    violations: pd.DataFrame = field(repr=False)
    worst: Schedule = field(repr=False)
    notes: tuple[str, ...]
    proofs: pd.DataFrame = field(repr=False)
    failing: np.ndarray = field(repr=False)
