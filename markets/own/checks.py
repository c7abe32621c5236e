"""Reading the tables that a user's mechanism returns: whether the devices can follow them, and the trades add up.

`like` is always a table of times by participants, which gives the labels for matching and for messages.
"""

import re
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from markets.devices import Batteries, Renewables
from markets.participant import Participants, SetPoints
from markets.trades import Trades
from netsim.errors import InputError
from netsim.timeline import format_time

# As a share of a site's size: more than a solver's rounding, less than anything that matters.
ROUNDING = 1e-4
TRADE_COLUMNS = ("time", "seller", "buyer", "p_mw", "price_per_mwh")
FEE = "fee_per_mwh"
# A column with such a word holds money that somebody expects to see billed.
FEE_WORDS = re.compile(r"(?<![a-z])(fee|toll|levy)s?(?![a-z])", re.IGNORECASE)


class OutcomeError(InputError):
    """A fault in what a mechanism returned. Its text still lacks the name of the mechanism."""


def slack_mw(sites: Participants) -> np.ndarray:
    """Return the power by which each site may miss a bound."""
    size_mw = np.maximum(sites.import_size_mw, sites.export_size_mw)
    return np.asarray(ROUNDING * np.maximum(size_mw, size_mw.mean() / 100) + 1e-12)


def steady_set_points(sites: Participants) -> SetPoints:
    return SetPoints(sites, [power.steady_mw for power in sites.ranges.values()])


def other_demand_mw(set_points: SetPoints) -> np.ndarray:
    """Return what each site draws, leaving out its renewable plant and its battery."""
    pairs = zip(set_points.participants.devices, set_points.by_device, strict=True)
    return -set_points.participants.total(p_mw * (type(each) not in (Renewables, Batteries)) for each, p_mw in pairs)


def values_of(given: Any, like: pd.DataFrame, name: str) -> np.ndarray:
    """Return a table's finite numbers. A DataFrame is matched by its labels, and anything else by position."""
    if isinstance(given, cp.Expression):
        if given.value is None:
            raise OutcomeError(f"{name} is a cvxpy expression with no value; solve its problem first")
        given = given.value
    if isinstance(given, pd.DataFrame):
        _require_labels(given.columns, like.columns, f"the columns of {name}", "participant")
        _require_labels(given.index, like.index, f"the rows of {name}", "time")
        given = given.reindex_like(like)
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise OutcomeError(f"{name} must be a table of numbers, times by participants") from None
    if values.shape != like.shape:
        raise OutcomeError(f"{name} has the shape {values.shape}, but times by participants is {like.shape}")
    if (unknown := ~np.isfinite(values)).any():
        raise OutcomeError(f"{name} is not a finite number {first_of(unknown, like)[1]}")
    return values


def first_of(wrong: np.ndarray, like: pd.DataFrame) -> tuple[tuple[int, int], str]:
    """Return the earliest marked cell, and words that place it and count the rest."""
    interval, site = np.argwhere(wrong)[0]
    others = np.count_nonzero(wrong) - 1
    more = f" (and in {others:,} more cells)" if others else ""
    return (interval, site), f"for {like.columns[site]} at {format_time(like.index[interval])}{more}"


def set_points_of(
    schedule_mw: np.ndarray, battery_mw: np.ndarray | None, others: SetPoints, like: pd.DataFrame
) -> SetPoints:
    """Share a schedule between each site's plant and battery. Without `battery_mw`, batteries do as little as will do.

    The other devices keep their set points in `others`.
    """
    sites = others.participants
    batteries = sites.batteries
    slack = slack_mw(sites)
    demand_mw = other_demand_mw(others)

    def require_within(values: np.ndarray, low: Any, high: Any, what: str, whose: str) -> None:
        if (wrong := (values < low - slack) | (values > high + slack)).any():
            cell, place = first_of(wrong, like)
            span = " to ".join(f"{np.broadcast_to(bound, values.shape)[cell] + 0.0:.4g}" for bound in (low, high))
            raise OutcomeError(f"{what.format(f'{values[cell]:.4g}')} {place}, but {whose} {span}")

    lowest_mw = -demand_mw - batteries.power_mw
    highest_mw = sites.available_mw + batteries.power_mw - demand_mw
    require_within(schedule_mw, lowest_mw, highest_mw, "the schedule is {} MW", "its devices allow")
    supplied_mw = schedule_mw + demand_mw
    if battery_mw is None:
        least_mw = supplied_mw - sites.available_mw
        battery_mw = batteries.steer(0 * schedule_mw, least_mw, supplied_mw, sites.step_hours)
        if (wrong := (battery_mw < least_mw - slack) | (battery_mw > supplied_mw + slack)).any():
            cell, place = first_of(wrong, like)
            state = "empty" if battery_mw[cell] < least_mw[cell] else "full"
            raise OutcomeError(
                f"the schedule is {schedule_mw[cell]:.4g} MW {place}, but its battery is {state} by then"
            )
    else:
        stored_mwh = batteries.stored_mwh(battery_mw, sites.step_hours)
        require_within(battery_mw, -batteries.power_mw, batteries.power_mw, "battery_mw is {} MW", "its battery allows")
        require_within(stored_mwh, 0, batteries.energy_mwh, "battery_mw leaves {} MWh stored", "it holds")
        words = "the schedule and battery_mw need {} MW of renewable output"
        require_within(supplied_mw - battery_mw, 0, sites.available_mw, words, "its plant gives")
    chosen = {batteries: battery_mw, sites.renewables: np.clip(supplied_mw - battery_mw, 0, sites.available_mw)}
    return SetPoints(sites, [chosen.get(*pair) for pair in zip(sites.devices, others.by_device, strict=True)])


def require_within_circles(q_mvar: np.ndarray, set_points: SetPoints, size_mva: np.ndarray, like: pd.DataFrame) -> None:
    """An inverter with no sun or wind may be off, so none is counted on there."""
    sites = set_points.participants
    plant_mw = sites.at_sites(sites.renewables, set_points.of(Renewables))
    size_mva = size_mva * (sites.available_mw > 0)
    outside = np.hypot(plant_mw, q_mvar) > size_mva + slack_mw(sites)
    if (wrong := outside & (abs(q_mvar) > slack_mw(sites))).any():
        cell, place = first_of(wrong, like)
        most_mvar = np.sqrt(max(size_mva[cell] ** 2 - plant_mw[cell] ** 2, 0))
        raise OutcomeError(
            f"q_mvar is {q_mvar[cell]:.4g} {place}, but its inverter has room for {most_mvar:.4g}. Reactive power "
            "needs an inverter_mva with no curve or power factor, some sun or wind, and no envelopes"
        )


def trades_of(given: Any, schedule_mw: np.ndarray, slack: np.ndarray, like: pd.DataFrame) -> tuple[Trades, list[str]]:
    """Return the trades, and the names of any columns that were not read.

    Nobody may sell more than it injects, or buy more than it draws, once its sales and purchases are netted.
    """
    table = _trade_table(given)
    unread = [name for name in table if name not in (*TRADE_COLUMNS, FEE)]
    _refuse_other_fees(table[unread])
    fee = pd.to_numeric(table[FEE], errors="coerce").to_numpy(float) if FEE in table else np.zeros(len(table))
    interval = like.index.get_indexer(pd.Index(table.time.tolist()))
    seller = like.columns.get_indexer(table.seller)
    buyer = like.columns.get_indexer(table.buyer)
    p_mw = pd.to_numeric(table.p_mw, errors="coerce").to_numpy(float)
    price = pd.to_numeric(table.price_per_mwh, errors="coerce").to_numpy(float)
    is_text = np.array([isinstance(time, str) for time in table.time], bool)
    for wrong, column, cause in (
        (is_text & (interval < 0), "time", "is text, not a Timestamp"),
        (interval < 0, "time", "is no time of the community"),
        (seller < 0, "seller", "is no participant"),
        (buyer < 0, "buyer", "is no participant"),
        (buyer == seller, "buyer", "is the seller too"),
        (~(np.isfinite(p_mw) & (p_mw >= -slack.min())), "p_mw", "is not a number of 0 or more"),
        (~np.isfinite(price), "price_per_mwh", "is not a finite number"),
        (~np.isfinite(fee), FEE, "is not a finite number"),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            value = table[column].iloc[row]
            shown = format_time(value) if isinstance(value, pd.Timestamp) else value
            raise OutcomeError(f"in trade {row + 1}, the {column} {shown} {cause}")
    trades = Trades(*(values[p_mw > 0] for values in (interval, seller, buyer, p_mw, price, fee)))
    sold_mw = trades.net_sales(like.shape)
    if (wrong := (sold_mw > np.maximum(schedule_mw, 0) + slack) | (sold_mw < np.minimum(schedule_mw, 0) - slack)).any():
        cell, place = first_of(wrong, like)
        raise OutcomeError(
            f"the trades do not add up {place}: it {'sells' if sold_mw[cell] > 0 else 'buys'} {abs(sold_mw[cell]):.4g} "
            f"MW in all, but {'injects' if schedule_mw[cell] > 0 else 'draws'} {abs(schedule_mw[cell]):.4g} MW"
        )
    return trades, [str(name) for name in unread]


def _refuse_other_fees(unread: pd.DataFrame) -> None:
    for name, values in unread.items():
        if FEE_WORDS.search(str(name)):
            row = int((values.notna() & (values != 0)).argmax())
            cause = "is not read" if re.search("per|/", str(name)) else "has no unit"
            raise OutcomeError(
                f"in trade {row + 1}, the {name} {values.iloc[row]} {cause}; give it as {FEE}, in that unit"
            )


def _trade_table(given: Any) -> pd.DataFrame:
    if isinstance(given, list | tuple):
        # Some trades may have a fee and others none.
        given = [_with_fee(row) for row in given]
    try:
        table = pd.DataFrame(given)
    except (TypeError, ValueError):
        raise OutcomeError(f"the trades must be a table of {', '.join(TRADE_COLUMNS)}") from None
    if not len(table):
        return pd.DataFrame(columns=TRADE_COLUMNS)
    for names in (TRADE_COLUMNS, (*TRADE_COLUMNS, FEE)):
        if list(table.columns) == list(range(len(names))):
            return table.set_axis(names, axis=1)
    if isinstance(table.columns, pd.RangeIndex):
        raise OutcomeError(f"a trade has {table.shape[1]} values, but needs {', '.join(TRADE_COLUMNS)}")
    table = table.reset_index() if "time" in table.index.names and "time" not in table else table
    if missing := [name for name in TRADE_COLUMNS if list(table.columns).count(name) != 1]:
        raise OutcomeError(f"the trades need one column {missing[0]}; their columns are {', '.join(TRADE_COLUMNS)}")
    if list(table.columns).count(FEE) > 1:
        raise OutcomeError(f"the trades have more than one column {FEE}; add them up")
    return table


def _with_fee(row: Any) -> Any:
    if isinstance(row, Mapping):
        return {FEE: 0.0, **row}
    return (*row, 0.0) if type(row) in (tuple, list) and len(row) == len(TRADE_COLUMNS) else row


def _require_labels(labels: pd.Index, own: pd.Index, where: str, kind: str) -> None:
    given = set(labels)
    known = set(own)
    for wrong, cause in (
        ([label for label in labels if label not in known], f"is no {kind} of the community"),
        ([label for label in own if label not in given], "is missing"),
        (labels[labels.duplicated()], "is there twice"),
    ):
        if len(wrong):
            label = format_time(wrong[0]) if isinstance(wrong[0], pd.Timestamp) else repr(wrong[0])
            raise OutcomeError(f"among {where}, {label} {cause}; label it like community.demand_mw")
