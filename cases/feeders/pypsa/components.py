"""The tables of a PyPSA network, read without changing it, and what a reader has to say of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cases.tables.sheet import MOST_FAULTS_OF_A_KIND
from netsim.errors import Fault, InputError
from netsim.wording import some


@dataclass(frozen=True, eq=False)
class Components:
    """A `kind` is PyPSA's name for a table, such as "storage_units". Each of `not_judged` completes "Not judged:"."""

    network: Any
    source: str
    notes: list[str] = field(default_factory=list)
    not_judged: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)

    @cached_property
    def kinds(self) -> dict[str, Any]:
        return dict(self.network.components.items())

    @property
    def is_optimised(self) -> bool:
        return bool(self.network.is_solved)

    def static(self, kind: str) -> pd.DataFrame:
        """This is the user's own table, so it is for reading only."""
        return self.kinds[kind].static

    def active(self, kind: str) -> pd.DataFrame:
        rows = self.static(kind)
        return rows[rows.active.astype(bool)] if "active" in rows else rows

    def series(self, kind: str, attribute: str) -> pd.DataFrame:
        """Return snapshots by those components that have a time series of it."""
        return self.kinds[kind].dynamic.get(attribute, pd.DataFrame())

    def in_time(self, kind: str, attribute: str, names: pd.Index) -> pd.DataFrame:
        """Return snapshots by these components: the time series, or else the static value, or else NaN."""
        steady = pd.to_numeric(self.static(kind).get(attribute, pd.Series()).reindex(names), errors="coerce")
        values = np.tile(steady.to_numpy(float), (len(self.network.snapshots), 1))
        series = self.series(kind, attribute)
        if (varies := names.isin(series.columns)).any():
            given = series[names[varies]].reindex(self.network.snapshots)
            values[:, varies] = given.apply(pd.to_numeric, errors="coerce") if object in set(given.dtypes) else given
        return pd.DataFrame(values, columns=names)

    def named(self, kind: str, names: Iterable[Any]) -> str:
        """As in "Line a, Line b, Line c and 12 more"."""
        return some(f"{self.kinds[kind].name} {name}" for name in names)

    def leave_out(self, kind: str, marked: pd.Series, phrase: str) -> None:
        """`phrase` has a place for the names of the `marked` components."""
        if marked.any():
            self.not_judged.append(phrase.replace("{}", self.named(kind, marked.index[marked.to_numpy(bool)])))

    def refuse(self, kind: str, marked: pd.Series, cause: str) -> None:
        names = marked.index[marked.to_numpy(bool)]
        places = [self.named(kind, [name]) for name in names[:MOST_FAULTS_OF_A_KIND]]
        places += [self.named(kind, rest)] if len(rest := names[MOST_FAULTS_OF_A_KIND:]) else []
        self.faults.extend(Fault(self.source, place, cause) for place in places)

    def raise_faults(self) -> None:
        if self.faults:
            raise InputError(self.faults)


def varies(table: pd.DataFrame) -> pd.Series:
    return table.max() > table.min()
