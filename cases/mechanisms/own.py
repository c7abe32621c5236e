"""The case of a mechanism that is one function: that of envelope trading, with any further columns and terms."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd
from pydantic import ConfigDict

from cases.inputs import Inputs
from cases.keys import Section
from cases.mechanisms import Mechanism, envelope_trading
from cases.mechanisms.connections import MarketData, build
from cases.mechanisms.devices import ANY_FLEXIBLE_LOADS, device_columns
from cases.mechanisms.participants import BUS, NAME, unread_devices
from cases.tables import Column
from cases.tables.columns import UNITS, header_words, squash
from cases.tables.hints import suspect
from cases.tables.matching import is_filler
from cases.tables.phase_column import PHASE, refuse_unread_phases
from cases.tables.sheet import Sheet
from cases.tables.units import PER
from cases.taken_elements import as_selection
from markets.own.market import OwnMarket
from netsim.feeder import Feeder

USUAL_UNIT = {word: unit for unit in ("mw", "mwh", "mvar") for word in list(UNITS[unit])[:2]}
# A unit that divides, as in EUR/kWh or price_kwh, converts the other way.
MONEY = "eur|euros?|usd|gbp|aud|cad|chf|cny|inr|jpy|dkk|nok|sek|ct|cents?|pence|price|cost|fee|tariff"
DIVIDING = re.compile(
    rf"(?:{PER}|(?P<money>(?<![^\W_])(?:{MONEY})|[€$£¥])[\s_(\[]+)(?P<unit>{'|'.join(USUAL_UNIT)})(?=\W*$)",
    re.IGNORECASE,
)


class OwnTerms(Section):
    model_config = ConfigDict(extra="allow", frozen=True)


class OwnKeys(envelope_trading.TradingKeys):
    mechanism: Any
    terms: OwnTerms = OwnTerms()
    """Any keys, which the function gets as `community.terms`."""


def read(keys: OwnKeys, inputs: Inputs, feeder: Feeder) -> MarketData | None:
    if keys.partners is not None:
        inputs.report("partners", f"{keys.mechanism} decides for itself who trades with whom; delete the key")
    if "loss_per_mwh" in keys.tariff.model_fields_set:
        inputs.note(f"{keys.mechanism} puts no price on losses, so tariff.loss_per_mwh had no effect.")
    if keys.envelopes.commitments:
        inputs.note(f"{keys.mechanism} is given its envelopes by a rule, so envelopes.commitments had no effect.")
        keys = keys.model_copy(update={"envelopes": keys.envelopes.model_copy(update={"commitments": False})})
    key, given = keys.participants_given
    columns = pd.DataFrame()
    sheet = None
    if not as_selection(given):
        if (sheet := inputs.sheet(key, given, _known_columns())) is None:
            return None
        own = own_positions(sheet)
        columns = _read_own(sheet, own, key, inputs, feeder) if own else columns
        keys = keys.model_copy(update={key: without_columns(sheet, own)})
    data = envelope_trading.read(keys, inputs, feeder)
    if sheet is not None:
        inputs.kept[key] = sheet
    if data is None:
        return None
    further = {"mechanism": keys.mechanism, "columns": columns, "terms": keys.terms.given()}
    return replace(data, market=OwnMarket, terms={**data.terms, **further})


def _known_columns() -> tuple[Column, ...]:
    return (NAME, BUS, PHASE, *device_columns())


def own_positions(sheet: Sheet) -> list[int]:
    """Find the columns that gridclear does not know, but for those that look like a known one misspelt."""
    present = [squash(header) for header in sheet.headers]
    known = {spelling for column in _known_columns() for spelling in column.spellings()}
    absent = [column for column in _known_columns() if column.spellings().keys().isdisjoint(present)]
    # A further column in kW need not be meant for a flexible load. One that is named like a device is found below.
    absent = [column for column in absent if column not in ANY_FLEXIBLE_LOADS.columns]
    devices = unread_devices(sheet, _known_columns())
    further = (position for position, header in enumerate(present) if header not in known and position not in devices)
    return [at for at in further if not is_filler(sheet, at) and not suspect(sheet, at, absent, False)]


def without_columns(sheet: Sheet, positions: list[int]) -> Sheet:
    kept = [position for position in range(len(sheet.headers)) if position not in positions]
    return replace(sheet, headers=[sheet.headers[at] for at in kept], cells=[sheet.cells[at] for at in kept])


def _read_own(sheet: Sheet, positions: list[int], key: str, inputs: Inputs, feeder: Feeder) -> pd.DataFrame:
    """Read the mechanism's own columns, named in lower case with underscores. kW, kWh and kvar are converted."""
    columns = {}
    headers = list(sheet.headers)
    for position in positions:
        is_number = sheet.holds_numbers(position) or not sheet.cells[position].filled().any()
        if is_number and "per" not in header_words(headers[position])[-2:]:
            headers[position] = DIVIDING.sub(r"\g<money> per \g<unit>", headers[position])
        *words, last = header_words(headers[position]) or [""]
        name = "_".join([*words, USUAL_UNIT.get(last, last) if words and is_number else last])
        columns[name] = Column(name, "number" if is_number else "text", default=None, blank_ok=True)
    others = [position for position in range(len(sheet.headers)) if position not in positions]
    table = inputs.table(key, without_columns(replace(sheet, headers=headers), others), list(columns.values()))
    inputs.note(f"{sheet.source}: these columns are left to the mechanism: {', '.join(columns)}")
    if table is None:
        return pd.DataFrame()
    if PHASE.spellings().keys().isdisjoint(map(squash, sheet.headers)):
        for position in range(len(positions)):
            refuse_unread_phases(table.sheet, position, feeder, "call it phase")
    return table.frame


MECHANISM = Mechanism(OwnKeys, read, build, device_columns)
