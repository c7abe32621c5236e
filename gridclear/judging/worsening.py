"""Why the participants make a limit worse: what their least power does, which no market or rule can prevent."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.contents.figure_labels import count
from gridclear.contents.violations import limit_columns
from markets.market import Market
from netsim.feeder import Feeder
from netsim.schedule import Schedule

TAP_AT_REST = "The sites' least power, with a continuous tap that may rest anywhere within its tolerance,"


class Cause(NamedTuple):
    """Something that the sites must be let do, in words and as a schedule."""

    words: str
    schedule: Schedule


def causes_in(market: Market, serves_demand: bool) -> Iterator[Cause]:
    """Yield each cause that this market has. All of them come with the reactive demand, so that is first."""
    network = market.network
    if not network.carries_on:
        return
    none_mw = np.zeros(network.shape)
    firm_mw = np.maximum(market.participants.firm_import_mw, 0)
    q_mvar = network.table(network.fixed_mvar)
    if network.fixed_mvar.any():
        words = "The sites' reactive demand, which no limit on active power holds back,"
        yield Cause(words, Schedule(network.table(none_mw), q_mvar))
    for words, p_mw in (
        ("The floor under the import limits", none_mw - market.connections.imports.floor_mw),
        ("The floor under the export limits", none_mw + market.connections.exports.floor_mw),
        ("The firm demand that the sites' own plants cannot meet", -serves_demand * firm_mw),
    ):
        if p_mw.any():
            yield Cause(words, Schedule(network.table(p_mw), q_mvar))


def worsened_limits(*violations: pd.DataFrame) -> pd.DataFrame:
    """A limit counts once in an interval, at its worst, whether the schedule or the envelopes worsen it."""
    return _at_their_worst(pd.concat([table[table.worsened] for table in violations if len(table)] or violations[:1]))


def _at_their_worst(violations: pd.DataFrame) -> pd.DataFrame:
    keys = ["time", *limit_columns(violations)]
    return violations.sort_values("excess").drop_duplicates(keys, keep="last").set_index(keys)


def notes_on_causes(
    worsened: pd.DataFrame, causes: Iterable[Cause], replay: Callable[[Schedule], pd.DataFrame], feeder: Feeder
) -> Iterator[str]:
    """A cause accounts for a violation if a replay of that cause alone takes the limit as far."""
    tolerance = feeder.tolerance
    of_all = f"of the {count(len(worsened), 'violation')} that the participants cause or worsen."
    is_voltage = worsened.unit == "pu"
    within = np.where(is_voltage, tolerance.voltage_pu, tolerance.loading_percent * worsened.limit.abs() / 100)
    beyond = np.full(len(worsened), np.inf)
    for cause in causes:
        alone = _at_their_worst(replay(cause.schedule)).excess.reindex(worsened.index).astype(float)
        earlier = beyond
        beyond = np.fmin(beyond, (worsened.excess - alone.fillna(0.0)).to_numpy() - within)
        if accounted := np.count_nonzero((beyond <= 0) & (earlier > 0)):
            yield f"{cause.words} accounts for {accounted:,} {of_all}"
        if (beyond <= 0).all():
            return
    # Whether such a tap moves can hang on the smallest export, and no room can be left that never tips it.
    control = feeder.control
    play_pu = (control.upper_pu - control.lower_pu)[control.continuous].max(initial=0) / 2
    play = play_pu * np.where(is_voltage, 1, worsened.value.abs())
    if accounted := np.count_nonzero((beyond > 0) & (beyond <= play)):
        yield f"{TAP_AT_REST} accounts for {accounted:,} {of_all}"
