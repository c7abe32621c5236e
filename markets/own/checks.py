"""Whether the devices can carry out a user's schedule, and whether its trades add up."""

from typing import Any

import numpy as np
import pandas as pd

from markets.devices.battery_paths import steer, stored_mwh
from markets.own.tables import OutcomeError, first_of
from markets.participants import Participants
from markets.trades import Trades
from netsim.timeline import format_time

# As a share of a site's size: more than a solver's rounding, less than anything that matters.
ROUNDING = 1e-4
TRADE_COLUMNS = ("time", "seller", "buyer", "p_mw", "price_per_mwh")


def slack_mw(devices: Participants) -> np.ndarray:
    size_mw = np.maximum(devices.import_size_mw, devices.export_size_mw)
    return np.asarray(ROUNDING * np.maximum(size_mw, size_mw.mean() / 100) + 1e-12)


def battery_output(
    devices: Participants, hours: float, schedule_mw: np.ndarray, battery_mw: np.ndarray | None, like: pd.DataFrame
) -> np.ndarray:
    """`battery_mw` if all is within the devices' limits. Without it, the most idle output that gives the schedule."""
    batteries, slack = devices.batteries, slack_mw(devices)
    available_mw, high_mw = devices.renewables.available_mw, schedule_mw + devices.demand_mw
    lowest_mw, highest_mw = -devices.most_import_mw, devices.most_generation_mw - devices.demand_mw
    _require_within(schedule_mw, lowest_mw, highest_mw, slack, like, "the schedule is {} MW", "its devices allow")
    if battery_mw is None:
        low_mw = high_mw - available_mw
        battery_mw = steer(batteries, hours, 0 * schedule_mw, low_mw, high_mw)
        if (wrong := (battery_mw < low_mw - slack) | (battery_mw > high_mw + slack)).any():
            cell, place = first_of(wrong, like)
            state = "empty" if battery_mw[cell] < low_mw[cell] else "full"
            raise OutcomeError(
                f"the schedule is {schedule_mw[cell]:.4g} MW {place}, but its battery is {state} by then"
            )
        return battery_mw
    power_mw, stored = batteries.power_mw, stored_mwh(batteries, battery_mw, hours)
    _require_within(battery_mw, -power_mw, power_mw, slack, like, "battery_mw is {} MW", "its battery allows")
    _require_within(stored, 0, batteries.energy_mwh, slack, like, "battery_mw leaves {} MWh stored", "it holds")
    words = "the schedule and battery_mw need {} MW of renewable output"
    _require_within(high_mw - battery_mw, 0, available_mw, slack, like, words, "its plant gives")
    return battery_mw


def _require_within(
    values: np.ndarray, low: Any, high: Any, slack: np.ndarray, like: pd.DataFrame, what: str, whose: str
) -> None:
    if (wrong := (values < low - slack) | (values > high + slack)).any():
        cell, place = first_of(wrong, like)
        least, most = (np.broadcast_to(bound, values.shape)[cell] + 0.0 for bound in (low, high))
        raise OutcomeError(f"{what.format(f'{values[cell]:.4g}')} {place}, but {whose} {least:.4g} to {most:.4g}")


def trades_of(given: Any, schedule_mw: np.ndarray, slack: np.ndarray, like: pd.DataFrame) -> Trades:
    """Nobody may sell more than it injects, or buy more than it draws, once its sales and purchases are netted."""
    table = _table(given)
    interval = like.index.get_indexer(pd.Index(table.time.tolist()))
    seller, buyer = (like.columns.get_indexer(table[side]) for side in ("seller", "buyer"))
    p_mw, price = (pd.to_numeric(table[name], errors="coerce").to_numpy(float) for name in TRADE_COLUMNS[3:])
    for wrong, column, cause in (
        (
            np.array([isinstance(time, str) for time in table.time], bool) & (interval < 0),
            "time",
            "is text, not a Timestamp",
        ),
        (interval < 0, "time", "is no time of the community"),
        (seller < 0, "seller", "is no participant"),
        (buyer < 0, "buyer", "is no participant"),
        (buyer == seller, "buyer", "is the seller too"),
        (~(np.isfinite(p_mw) & (p_mw >= -slack.min())), "p_mw", "is not a number of 0 or more"),
        (~np.isfinite(price), "price_per_mwh", "is not a finite number"),
    ):
        if wrong.any():
            value = table[column].iloc[row := int(wrong.argmax())]
            shown = format_time(value) if isinstance(value, pd.Timestamp) else value
            raise OutcomeError(f"in trade {row + 1}, the {column} {shown} {cause}")
    trades = Trades(*(values[p_mw > 0] for values in (interval, seller, buyer, p_mw, price)))
    sold_mw = trades.net_sales(like.shape)
    if (wrong := (sold_mw > np.maximum(schedule_mw, 0) + slack) | (sold_mw < np.minimum(schedule_mw, 0) - slack)).any():
        cell, place = first_of(wrong, like)
        raise OutcomeError(
            f"the trades do not add up {place}: it {'sells' if sold_mw[cell] > 0 else 'buys'} {abs(sold_mw[cell]):.4g} "
            f"MW in all, but {'injects' if schedule_mw[cell] > 0 else 'draws'} {abs(schedule_mw[cell]):.4g} MW"
        )
    return trades


def _table(given: Any) -> pd.DataFrame:
    try:
        table = pd.DataFrame(given)
    except (TypeError, ValueError):
        raise OutcomeError(f"the trades must be a table of {', '.join(TRADE_COLUMNS)}") from None
    if not len(table):
        return pd.DataFrame(columns=TRADE_COLUMNS)
    if list(table.columns) == list(range(len(TRADE_COLUMNS))):
        return table.set_axis(TRADE_COLUMNS, axis=1)
    if isinstance(table.columns, pd.RangeIndex):
        raise OutcomeError(f"a trade has {table.shape[1]} values, but needs {', '.join(TRADE_COLUMNS)}")
    table = table.reset_index() if "time" in table.index.names and "time" not in table else table
    if missing := [name for name in TRADE_COLUMNS if list(table.columns).count(name) != 1]:
        raise OutcomeError(f"the trades need one column {missing[0]}; their columns are {', '.join(TRADE_COLUMNS)}")
    return table
