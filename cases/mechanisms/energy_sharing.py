"""The case of elastic users who share their renewable output in a microgrid."""

from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from cases.inputs import Inputs
from cases.keys import Number, TableKey, Varying
from cases.magnitudes import TOO_LARGE, most_total_mw
from cases.mechanisms import Mechanism, devices
from cases.mechanisms.connections import read_bounds
from cases.mechanisms.draft import Draft, build
from cases.mechanisms.flexible_loads import FLEXIBLE_COLUMNS, read_flexible_loads
from cases.mechanisms.participants import read_participant_table
from cases.mechanisms.tariff import read_tariff
from cases.settings import CaseKeys, TariffKeys
from markets.energy_sharing import EnergySharing
from markets.energy_sharing.game import Bidding
from markets.participants import ElasticParticipants
from markets.tariff import Tariff
from netsim.feeder import Feeder

COLUMNS = (
    devices.optional_number("fixed_mw", "demand_mw", "load_mw"),
    devices.optional_text("fixed_profile", "demand_profile", "load_profile"),
    *devices.REACTIVE_COLUMNS,
    *FLEXIBLE_COLUMNS,
    *devices.RENEWABLE_COLUMNS,
)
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


def read(keys: SharingKeys, inputs: Inputs, feeder: Feeder) -> Draft | None:
    for section, key in UNUSED_KEYS:
        if getattr(keys, section) is not None and key in getattr(keys, section).given():
            inputs.report(f"{section}.{key}", "energy-sharing does not use it; leave it out")
    exchange_limit_mw, tariff = _read_grid(keys, inputs, feeder)
    table = read_participant_table(inputs, *keys.participants_given, COLUMNS, feeder)
    if table is None:
        return None
    fixed = devices.read_devices(table, inputs, "fixed")
    users = ElasticParticipants(**vars(fixed), flexible=read_flexible_loads(table, inputs))
    bounds = read_bounds(keys.envelopes, table, inputs)
    if inputs.failure():
        return None
    market = partial(
        EnergySharing,
        users=users,
        exchange_limit_mw=exchange_limit_mw,
        tariff=tariff,
        rule=keys.envelopes.rule,
        bidding=Bidding(keys.sensitivity, **keys.negotiation.given()),
    )
    return Draft(table.sites, users, bounds, market)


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


MECHANISM = Mechanism(SharingKeys, read, build, controls_devices=False)
