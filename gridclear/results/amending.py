"""A result with more to say."""

from collections.abc import Mapping

import pandas as pd

from gridclear.contents.long_table import LongTable
from gridclear.contents.summary import Summary
from gridclear.results.result import Result


def amended(result: Result, keys: Summary, tables: Mapping[str, pd.DataFrame] | None = None) -> Result:
    more = {name: LongTable.of(table) for name, table in (tables or {}).items()}
    return Result(result.facts | keys, result.tables.stored | more, result.documents.stored, result.regimes)
