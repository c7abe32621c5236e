"""The one shape of every result: a summary, named tables, named JSON documents, and the regimes compared."""

import json
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import pandas as pd

from gridclear.contents.long_table import LongTable
from gridclear.contents.region_files import read_regions
from gridclear.contents.summary import Summary, json_text, overall_verdict, with_overall_verdict

if TYPE_CHECKING:
    from netsim.regions.region import Region

Stored = TypeVar("Stored")
Handed = TypeVar("Handed")


class Copies(Mapping[str, Handed], Generic[Stored, Handed]):
    """A read-only mapping that hands out a new copy of a value each time. `stored` is for gridclear's own use."""

    def __init__(self, stored: Mapping[str, Stored], copy: Callable[[Stored], Handed]) -> None:
        self.stored, self._copy = dict(stored), copy

    def __getitem__(self, name: str) -> Handed:
        return self._copy(self.stored[name])

    def __contains__(self, name: object) -> bool:
        return name in self.stored

    def __iter__(self) -> Iterator[str]:
        return iter(self.stored)

    def __len__(self) -> int:
        return len(self.stored)

    def __repr__(self) -> str:
        return f"<{', '.join(self.stored)}>"


class Contents:
    """All of a result that can be read. `Result` adds saving and showing, which need the report."""

    __slots__ = ("_documents", "_regimes", "_summary", "_tables")

    def __init__(
        self,
        summary: Summary,
        tables: Mapping[str, LongTable],
        documents: Mapping[str, str],
        regimes: Mapping[str, Self],
    ) -> None:
        self._summary = json_text(with_overall_verdict(summary))
        self._tables = Copies(tables, LongTable.whole)
        self._documents = Copies(documents, json.loads)
        self._regimes = dict(regimes)

    @property
    def verdict(self) -> str:
        """The worst of the summary's verdicts: "safe", "violations" or "unresolved"."""
        return overall_verdict(self.facts)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return dict(self.facts)

    @property
    def facts(self) -> Summary:
        """`summary` with its keys checked by mypy, for gridclear's own use."""
        return json.loads(self._summary)

    @property
    def tables(self) -> Copies[LongTable, pd.DataFrame]:
        """The content of each CSV file, by its name without `.csv`."""
        return self._tables

    @property
    def documents(self) -> Copies[str, Any]:
        """The content of each further JSON file, by its name without `.json`."""
        return self._documents

    @property
    def regimes(self) -> Mapping[str, Self]:
        """The results that a comparison sets side by side. Empty for any other result."""
        return MappingProxyType(self._regimes)

    @property
    def regions(self) -> Mapping[str, "Region"]:
        """Of `region`: the "central", "sharing" and "self_serving" regions, and those of an offer by their times."""
        return MappingProxyType(read_regions(self._documents))

    @property
    def region(self) -> "Region":
        """The central one of `regions`."""
        return self.regions["central"] if "region" in self._documents else self.__getattr__("region")

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._tables:
            regimes = f"; its regimes are {', '.join(self._regimes)}" if self._regimes else ""
            raise AttributeError(f"this result has no {name!r}; its tables are {', '.join(self._tables)}{regimes}")
        return self._tables[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._tables]

    def __repr__(self) -> str:
        return f"<Result of {self.facts['command']}. {self.facts['headline']}>"
