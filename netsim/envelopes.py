"""Operating envelopes: the range of injection that each site may use in each interval."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from netsim.schedule import long_table

# A solver may return a limit of zero as slightly less.
ROUNDING_MW = 1e-9


@dataclass(frozen=True, eq=False)
class Envelopes:
    """Time-by-site tables, labelled like a schedule. A negative limit is a commitment: an export limit of -3 kW binds
    the site to draw at least 3 kW. Only a market with `envelopes.commitments` sets one.

    The limits hold with each site injecting `q_mvar`, or with none at unity power factor.
    """

    import_limit_mw: pd.DataFrame
    export_limit_mw: pd.DataFrame
    prices: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    q_mvar: pd.DataFrame | None = None

    @property
    def committed(self) -> pd.DataFrame:
        """Marks the envelopes that do not let their site stand idle."""
        return (self.import_limit_mw < -ROUNDING_MW) | (self.export_limit_mw < -ROUNDING_MW)

    def to_table(self) -> pd.DataFrame:
        limits = {"import_limit_mw": self.import_limit_mw, "export_limit_mw": self.export_limit_mw}
        if self.committed.any(axis=None):
            limits["committed"] = self.committed
        return long_table(**limits, **self.prices, **({} if self.q_mvar is None else {"q_mvar": self.q_mvar}))
