"""The case of elastic users who share their renewable output in a microgrid."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cases.inputs import Inputs
from cases.keys import Number, TableKey, Varying
from cases.magnitudes import TOO_LARGE, most_total_mw
from cases.mechanisms import Mechanism, devices
from cases.mechanisms.connections import MarketData, build, read_bounds
from cases.mechanisms.device_reader import DeviceReader, optional_number, optional_text
from cases.mechanisms.heat_pumps import HEAT_PUMPS
from cases.mechanisms.participants import read_participant_table
from cases.mechanisms.tariff import read_tariff
from cases.mechanisms.vehicles import VEHICLES
from cases.settings import CaseKeys, TariffKeys
from markets.devices import Demand, FlexibleLoads
from markets.energy_sharing import EnergySharing
from markets.energy_sharing.game import Bidding
from markets.participant import Participants
from markets.tariff import Tariff
from netsim.feeder import Feeder

FIXED_COLUMNS = (
    optional_number("fixed_mw", "demand_mw", "load_mw"),
    optional_text("fixed_profile", "demand_profile", "load_profile"),
    *devices.REACTIVE_COLUMNS,
)
FIXED_DEMAND = DeviceReader(FIXED_COLUMNS, partial(devices.read_demand, stem="fixed"))
# The game clears each interval by itself, and its users answer in closed form. So they have these devices alone.
COLUMNS = (*FIXED_COLUMNS, *devices.FLEXIBLE_COLUMNS, *devices.RENEWABLE_COLUMNS)
READERS = (FIXED_DEMAND, devices.RENEWABLES, devices.BATTERIES, devices.FLEXIBLE_LOADS, VEHICLES, HEAT_PUMPS)
UNUSED_KEYS = (("tariff", "loss_per_mwh"), ("envelopes", "loss_scenarios"), ("negotiation", "censoring"))


class SharingKeys(CaseKeys):
    OTHER_NAME = "users"

    users: TableKey = None
    exchange_limit_mw: Varying | None = None
    """The most that each grid connection imports or exports. At 0 the microgrid stands alone. By default 0, or no
    limit if there is a `[tariff]`."""
    tariff: TariffKeys | None = None
    """The usual `[tariff]`. Without it, the exchange is free."""
    sensitivity: Annotated[Number, Field(gt=0)] | None = None
    """In the game, the MW by which a bid shrinks for each unit of price per MWh. By default from condition C1."""
    curtail: bool = False
    """Give a user with a plant and no elastic demand one of no worth, as large as its output."""


def read(keys: SharingKeys, inputs: Inputs, feeder: Feeder) -> MarketData | None:
    for section, key in UNUSED_KEYS:
        if getattr(keys, section) is not None and key in getattr(keys, section).given():
            inputs.report(f"{section}.{key}", "energy-sharing does not use it; leave it out")
    exchange_limit_mw, tariff = _read_grid(keys, inputs, feeder)
    table = read_participant_table(inputs, *keys.participants_given, COLUMNS, feeder)
    if table is None:
        return None
    users = devices.read_devices(table, inputs, keys, READERS)
    bounds = read_bounds(keys.envelopes, table, inputs)
    if inputs.failure():
        return None
    users = _with_fixed_loads(users, inputs)
    terms = {
        "exchange_limit_mw": exchange_limit_mw,
        "tariff": tariff,
        "rule": keys.envelopes.rule,
        "bidding": Bidding(keys.sensitivity, **keys.negotiation.given()),
    }
    if not keys.curtail:
        return MarketData(EnergySharing, table.sites, users, bounds, terms)
    curtailing = ~users.of(FlexibleLoads).max_mw.any(axis=0) & users.available_mw.any(axis=0)
    if curtailing.any():
        inputs.note("A user with a plant and no elastic demand may curtail at no cost, as the key curtail says.")
    return MarketData(_with_curtailment, table.sites, users, bounds, terms | {"curtailing": curtailing})


def _with_fixed_loads(users: Participants, inputs: Inputs) -> Participants:
    """Nothing is held over to the next interval, so vehicles and heat pumps are part of the fixed demand."""
    if not (loads := users.storing_loads):
        return users
    inputs.note(
        "energy-sharing moves no demand in time, so vehicles charge on arrival and heat pumps hold their temperature. "
        "Both are part of fixed_mw."
    )
    drawn_mw = sum(users.at_sites(load, load.uncontrolled_mw(users.step_hours)) for load in loads)
    others = tuple(device for device in users.devices if device not in loads)
    return replace(users, devices=others).with_devices(Demand(users.demand_mw + drawn_mw))


def _with_curtailment(participants: Participants, curtailing: np.ndarray, **terms: Any) -> EnergySharing:
    """Give each curtailing user a flexible load of no worth, which is no part of the size of its connection."""
    loads = participants.of(FlexibleLoads)
    loads = replace(
        loads,
        max_mw=np.where(curtailing, participants.available_mw, loads.max_mw),
        disutility_quadratic=loads.disutility_quadratic * ~curtailing,
        disutility_linear=loads.disutility_linear * ~curtailing,
    )
    return EnergySharing(participants=participants.with_devices(loads), curtailing=curtailing, **terms)


def _read_grid(keys: SharingKeys, inputs: Inputs, feeder: Feeder) -> tuple[np.ndarray, Tariff]:
    """A limit or a tariff connects the microgrid. With neither it stands alone."""
    zero = np.zeros(len(inputs.series.frame))
    if keys.exchange_limit_mw is None:
        limit_mw = zero if keys.tariff is None else zero + np.inf
    else:
        limit_mw = inputs.varying("exchange_limit_mw", keys.exchange_limit_mw)
        if limit_mw.max() > most_total_mw(feeder.net).min():
            inputs.note(f"{inputs.source}, key exchange_limit_mw: {limit_mw.max():g} MW {TOO_LARGE}; check the unit")
    if keys.tariff is not None:
        return limit_mw, read_tariff(keys.tariff, inputs)
    if limit_mw.max() > 0:
        inputs.note("The case has no [tariff], so the exchange with the grid is priced at zero.")
    return limit_mw, Tariff(zero, zero)


MECHANISM = Mechanism(SharingKeys, read, build, lambda: COLUMNS, controls_devices=False)
