"""Energy sharing with the key `curtail`, which a community brings along from any other mechanism."""

from dataclasses import replace
from functools import partial

import numpy as np

from cases.inputs import Inputs
from cases.mechanisms import energy_sharing
from cases.mechanisms.draft import Draft
from markets.curtailing import CurtailingSharing
from netsim.feeder import Feeder


class CurtailingKeys(energy_sharing.SharingKeys):
    curtail: bool = False
    """Give a user with a plant and no elastic demand one of no worth, as large as its output."""


def read(keys: CurtailingKeys, inputs: Inputs, feeder: Feeder) -> Draft | None:
    draft = energy_sharing.read(keys, inputs, feeder)
    if draft is None or not keys.curtail:
        return draft
    assert isinstance(draft.market, partial)
    users = draft.market.keywords["users"]
    loads, available_mw = users.flexible, users.renewables.available_mw
    curtailing = ~loads.max_mw.any(axis=0) & available_mw.any(axis=0)
    if curtailing.any():
        inputs.note("A user with a plant and no elastic demand may curtail at no cost, as the key curtail says.")
    free = {name: getattr(loads, name) * ~curtailing for name in ("disutility_quadratic", "disutility_linear")}
    users = replace(users, flexible=replace(loads, max_mw=np.where(curtailing, available_mw, loads.max_mw), **free))
    terms = draft.market.keywords | {"users": users, "curtailing": curtailing}
    return replace(draft, market=partial(CurtailingSharing, **terms))


MECHANISM = replace(energy_sharing.MECHANISM, keys=CurtailingKeys, read=read)
