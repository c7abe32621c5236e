"""Operating envelopes: the range of injection that each site may use in each interval."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from netsim.schedule import long_table


@dataclass(frozen=True, eq=False)
class Envelopes:
    """Time-by-site tables, labelled like a schedule. Both limits are zero or more."""

    import_limit_mw: pd.DataFrame
    export_limit_mw: pd.DataFrame
    prices: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def to_table(self) -> pd.DataFrame:
        return long_table(import_limit_mw=self.import_limit_mw, export_limit_mw=self.export_limit_mw, **self.prices)
