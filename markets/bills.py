"""Each participant's cost before and after a market."""

import numpy as np
import pandas as pd

from netsim.models import Network


def bill_table(network: Network, cost_before: np.ndarray, **items: np.ndarray) -> pd.DataFrame:
    """The `items` add up to `cost_after`. Positive means that the participant pays."""
    cost_after = np.sum(list(items.values()), axis=0)
    columns = {"cost_before": cost_before, **items, "cost_after": cost_after, "saving": cost_before - cost_after}
    return network.sites.to_frame(index=False).assign(**{name: value + 0.0 for name, value in columns.items()})


def bill_figures(bills: pd.DataFrame, later: float = 0.0) -> dict[str, float]:
    """`later` is what stages after those in `bills` add to them."""
    return {"participants_cost": float(bills.cost_after.sum()) + later}
