"""The keys that cases of every mechanism share."""

import datetime
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, field_validator

from cases.days import as_date
from cases.feeders.loading import ACCEPTED
from cases.feeders.phase_keys import MOST_UNBALANCE_PERCENT, ZERO_SEQUENCE_CHOICES
from cases.keys import Kept, Number, Section, TableKey, Varying, WholeNumber, as_choice, one_of, shown
from cases.profiles.choice import CONTROLLER_CHOICES
from cases.profiles.terms import SLACK_RANGE_PU
from cases.tables.clock import SIDES
from cases.tables.time_columns import Side

FORMAT_VERSION = 1
# A wider tolerance would pass real violations as safe.
MOST_VOLTAGE_TOLERANCE_PU = 0.05
MOST_LOADING_TOLERANCE_PERCENT = 20
MOST_LOSS_SCENARIOS = 100
MOST_RENEWABLE_SCALE = 100

PerUnit = Annotated[Number, Field(ge=0, le=2)]
Volts = Annotated[Number, Field(gt=0)] | None
Power = Annotated[Number, Field(ge=0)]
Stamps = Annotated[Side, one_of(SIDES)] | None


def is_network(value: Any) -> bool:
    """Whether this is a pandapower network, which would otherwise pass for a dictionary of keys."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(value).__mro__)


def as_feeder_keys(value: Any) -> Any:
    """`feeder = "feeder33"` and `feeder=net` are short for a section with only a source."""
    return value if isinstance(value, Mapping) and not is_network(value) else {"source": value}


class FeederKeys(Section):
    source: Any
    allow_root: str | Path | None = None
    ratings: TableKey = None
    slack_vm_pu: Annotated[Number, Field(ge=SLACK_RANGE_PU[0], le=SLACK_RANGE_PU[1])] | None = None
    v_min_pu: PerUnit | None = None
    v_max_pu: PerUnit | None = None
    v_min_volts: Volts = None
    v_max_volts: Volts = None
    balanced: bool | None = None
    zero_sequence: Annotated[str, one_of(ZERO_SEQUENCE_CHOICES)] | None = None
    max_unbalance_percent: Annotated[Number, Field(gt=0, le=MOST_UNBALANCE_PERCENT)] | None = None
    load_scale: Varying = 1.0
    profiles: TableKey = None
    controllers: Annotated[str, one_of(CONTROLLER_CHOICES)] = "run"
    own_violations: Annotated[str, one_of(("carry-on", "refuse"))] = "carry-on"
    model: str = "ac"
    voltage_tolerance_pu: Annotated[Number, Field(ge=0, le=MOST_VOLTAGE_TOLERANCE_PU)] | None = None
    loading_tolerance_percent: Annotated[Number, Field(ge=0, le=MOST_LOADING_TOLERANCE_PERCENT)] | None = None

    @field_validator("source")
    @classmethod
    def _is_a_feeder(cls, value: Any) -> Any:
        if not (
            is_network(value) or isinstance(value, Kept) or (isinstance(value, str | PathLike) and str(value).strip())
        ):
            raise ValueError(f"{shown(value)} is not a feeder; give a pandapower network, {ACCEPTED}")
        return value

    @field_validator("model", mode="before")
    @classmethod
    def _is_a_model(cls, value: Any) -> str:
        from netsim.models import MODELS

        return as_choice(value, MODELS)


class TariffKeys(Section):
    buy_per_mwh: Varying
    sell_per_mwh: Varying
    loss_per_mwh: Varying = 0.0


class EnvelopeKeys(Section):
    loss_scenarios: Annotated[WholeNumber, Field(ge=1, le=MOST_LOSS_SCENARIOS)] = 5
    rule: str | None = None
    export_floor_mw: Power = 0.0
    export_cap_mw: Power | None = None
    import_floor_mw: Power = 0.0
    import_cap_mw: Power | None = None
    bounds: TableKey = None

    @field_validator("rule", mode="before")
    @classmethod
    def _is_a_rule(cls, value: Any) -> str:
        from netsim.allocation import RULES

        return as_choice(value, RULES)


class NegotiationKeys(Section):
    """A key left out keeps the default of `markets.admm.Negotiation`."""

    censoring: bool | None = None
    max_rounds: Annotated[WholeNumber, Field(ge=1)] | None = None
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None


class CaseKeys(Section):
    """Each mechanism extends this with its own keys. One that needs `participants` has an `OTHER_NAME` for them."""

    OTHER_NAME: ClassVar[str | None] = None

    mechanism: str
    format_version: Annotated[WholeNumber, Field(ge=1)] = FORMAT_VERSION
    description: str = ""
    participants: TableKey = None
    series: TableKey = None
    stamps: Stamps = None
    day: Annotated[datetime.date, BeforeValidator(as_date)] | None = None
    day_start_hour: Annotated[Number, Field(ge=0, lt=24)] | None = None
    renewable_scale: Annotated[Number, Field(ge=0, le=MOST_RENEWABLE_SCALE)] | None = None
    feeder: Annotated[FeederKeys, BeforeValidator(as_feeder_keys)]
    envelopes: EnvelopeKeys = EnvelopeKeys()
    negotiation: NegotiationKeys = NegotiationKeys()

    @property
    def participants_given(self) -> tuple[str, Any]:
        """The key that was used, and its value."""
        key = self.OTHER_NAME if self.participants is None and self.OTHER_NAME else "participants"
        return key, getattr(self, key)
