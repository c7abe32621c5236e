"""The voltage band of each bus: given, stored with a result, or the default."""

from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import flags, in_service, numbers
from netsim.errors import InputError
from netsim.margins import LOAD_TABLES, PLANT_TABLES
from netsim.wording import some

LOW_VOLTAGE_KV = 1.0
DEFAULT_BAND_PU = (0.95, 1.05)
# What pandapower gives a new bus in a table that has these columns.
FILLED_IN_PU = (0.0, 2.0)
COLUMNS = ["min_vm_pu", "max_vm_pu"]
# In a network that gridclear wrote: a row of bus, lower and upper limit for each bus that it had then.
STORED_BAND = "gridclear_band"
MOST_NAMED = 5
BAND_AT_CHOICES = ("all", "customers")
CUSTOMER_TABLES = (*LOAD_TABLES, *PLANT_TABLES, "storage")


def customer_buses(net: Any) -> set[Any]:
    """Return the buses with a load or a plant in service. A slack generator is a source."""
    tables = (in_service(net, table) for table in CUSTOMER_TABLES)
    return {bus for rows in tables if len(rows) for bus in rows.bus[~flags(rows, "slack", False)]}


def store_band(net: Any) -> None:
    # Buses with names for identifiers come from a script, so none can have been added since.
    if not any(isinstance(bus, str) for bus in net.bus.index[:1]):
        net[STORED_BAND] = [[int(bus), float(low), float(high)] for bus, low, high in net.bus[COLUMNS].itertuples()]


def settle_band(net: Any, name: str, stored: bool, v_min_pu: float | None, v_max_pu: float | None) -> tuple[str, ...]:
    """Write the band into the bus table, and return notes for the user."""
    own = np.column_stack([numbers(net.bus, column) for column in COLUMNS])
    record, live = net.pop(STORED_BAND, None), flags(net.bus, "in_service", True)
    trusted = _stored_for(net.bus.index, own, record, name) if stored else np.zeros(len(own), bool)
    band = np.where(trusted[:, None], own, _default_or_tighter(own))
    for side, given in enumerate((v_min_pu, v_max_pu)):
        if given is not None:
            band[:, side] = float(given)
    wrong = ~((band[:, 0] >= 0) & (band[:, 0] < band[:, 1]) & (band[:, 1] <= 2))
    for position in np.flatnonzero(wrong & live):
        low, high = band[position]
        raise InputError(
            f"{name}, bus {net.bus.index[position]}: the voltage band {low:g} to {high:g} pu is not usable; "
            "v_min_pu must be below v_max_pu, both between 0 and 2"
        )
    band[wrong] = DEFAULT_BAND_PU
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = band.T
    added = net.bus.index[~trusted & live]
    if not stored or added.empty or None not in (v_min_pu, v_max_pu):
        return ()
    buses = some((f"bus {bus}" for bus in added), MOST_NAMED)
    return (f"{name}: no voltage band was stored for {buses}, so the default or a given one applies",)


def _default_or_tighter(own: np.ndarray) -> np.ndarray:
    # Equal limits are a set point, as on the slack bus of most published cases.
    low, high = np.where(own[:, 0] == own[:, 1], np.nan, own.T)
    return np.column_stack([np.fmax(low, DEFAULT_BAND_PU[0]), np.fmin(high, DEFAULT_BAND_PU[1])])


def _stored_for(buses: pd.Index, own: np.ndarray, record: Any, name: str) -> np.ndarray:
    """A bus that was dropped and made again has its old number, but limits that pandapower filled in."""
    filled = own == FILLED_IN_PU
    if record is None:
        # The first release kept no record. It stored so wide a limit only where it was asked to, for every bus.
        listed, meant = np.ones(len(own), bool), filled.all(axis=0)
    else:
        try:
            then = pd.DataFrame(record, columns=["bus", *COLUMNS], dtype=float).set_index("bus").reindex(buses)
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{name}: {STORED_BAND} is damaged; delete it") from error
        listed, meant = then.notna().all(axis=1).to_numpy(), then.to_numpy() == FILLED_IN_PU
    return listed & (np.isfinite(own) & (meant | ~filled)).all(axis=1)
