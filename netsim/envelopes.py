"""Operating envelopes: the range of injection that each site may use in each interval."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from netsim.schedule import long_table


@dataclass(frozen=True, eq=False)
class Envelopes:
    """Time-by-site tables, labelled like a schedule. Both limits are zero or more.

    They hold with each site injecting `q_mvar`, or with none at unity power factor.
    """

    import_limit_mw: pd.DataFrame
    export_limit_mw: pd.DataFrame
    prices: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    q_mvar: pd.DataFrame | None = None

    def to_table(self) -> pd.DataFrame:
        limits = {"import_limit_mw": self.import_limit_mw, "export_limit_mw": self.export_limit_mw}
        return long_table(**limits, **self.prices, **({} if self.q_mvar is None else {"q_mvar": self.q_mvar}))
