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
from cases.feeders.pypsa.files import is_pypsa_object
from cases.inverter_keys import InverterKeys
from cases.keys import Kept, Number, Section, TableKey, Varying, WholeNumber, as_choice, one_of, shown
from cases.profiles.choice import CONTROLLER_CHOICES
from cases.profiles.terms import SLACK_RANGE_PU
from cases.size_limits import MOST_HEADER_ROW
from cases.tables.clock import SIDES
from cases.tables.time_columns import Side
from cases.tables.units import bare_unit
from netsim.band import BAND_AT_CHOICES
from netsim.margins import MOST

FORMAT_VERSION = 1
# A wider tolerance would pass real violations as safe.
MOST_VOLTAGE_TOLERANCE_PU = 0.05
MOST_LOADING_TOLERANCE_PERCENT = 20
MOST_LOSS_SCENARIOS = 100
MOST_RENEWABLE_SCALE = 100
LOAD_TABLES = ("ev_sessions", "ev_fleets", "heat_pumps")

PerUnit = Annotated[Number, Field(ge=0, le=2)]
Volts = Annotated[Number, Field(gt=0)] | None
Power = Annotated[Number, Field(ge=0)]
Stamps = Annotated[Side, one_of(SIDES)] | None


def is_network(value: Any) -> bool:
    """Whether this is a network in memory. One of pandapower would otherwise pass for a dictionary of keys."""
    return is_pypsa_object(value) or any(kind.__name__ == "pandapowerNet" for kind in type(value).__mro__)


def as_feeder_keys(value: Any) -> Any:
    """`feeder = "feeder33"` and `feeder=net` are short for a section with only a source."""
    return value if isinstance(value, Mapping) and not is_network(value) else {"source": value}


def _as_units(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise ValueError(f'{shown(value)} names no column; write it like {{usage = "kWh"}}')
    units = {str(name): unit for name, unit in value.items() if unit is not None}
    for unit in units.values():
        if not (isinstance(unit, str) and (bare_unit(unit) or unit.casefold() == "pu")):
            raise ValueError(f"{shown(unit)} is not a unit; give one such as kWh, kW, EUR/MWh, ct/kWh or pu")
    return units


class FeederKeys(Section):
    source: Any
    """A bundled feeder, `simbench:CODE`, or the path of a pandapower, PyPSA, MATPOWER or OpenDSS file or folder."""
    allow_root: str | Path | None = None
    """A folder under which an OpenDSS model may read files, besides its own."""
    ratings: TableKey = None
    """`from_bus`, `to_bus`, and `rating_mva`, `max_i_ka` or `neutral_max_i_ka`. Other branches keep their ratings."""
    slack_vm_pu: Annotated[Number, Field(ge=SLACK_RANGE_PU[0], le=SLACK_RANGE_PU[1])] | None = None
    """The voltage at every external grid, in place of the feeder's own."""
    v_min_pu: PerUnit | None = None
    """The lowest voltage allowed. By default 0.95, or a bus's own tighter limit."""
    v_max_pu: PerUnit | None = None
    """The highest voltage allowed. By default 1.05, or a bus's own tighter limit."""
    v_min_volts: Volts = None
    """The lowest voltage in volts, for the buses of that voltage level."""
    v_max_volts: Volts = None
    """The highest voltage in volts, for the buses of that voltage level."""
    band_at: Annotated[str, one_of(BAND_AT_CHOICES)] | None = None
    """The buses that are held to the band: `all`, the default, or `customers`, those with a load, plant or site."""
    balanced: bool | None = None
    """Spread all power evenly over the phases. By default an unbalanced feeder is judged in three phases."""
    zero_sequence: Annotated[str, one_of(ZERO_SEQUENCE_CHOICES)] | None = None
    """Whether typical ratios fill in the zero-sequence data that the network lacks. By default `own`."""
    max_unbalance_percent: Annotated[Number, Field(gt=0, le=MOST_UNBALANCE_PERCENT)] | None = None
    """The highest voltage unbalance allowed. By default there is no limit."""
    load_scale: Varying = 1.0
    """A factor on the feeder's own loads."""
    profiles: TableKey = None
    """Profiles of the feeder's own elements, or `own` or `none`. By default `own` for `simbench:`, else `none`."""
    controllers: Annotated[str, one_of(CONTROLLER_CHOICES)] = "run"
    """`frozen` keeps controlled taps as they are stored."""
    own_violations: Annotated[str, one_of(("carry-on", "refuse"))] = "carry-on"
    """`refuse` stops with status 3 where the feeder breaks a limit by itself."""
    model: str = "ac"
    """The network model to clear on: `dc`, `lindistflow`, `socp` or `ac`. The verdict is always from AC power flow."""
    voltage_tolerance_pu: Annotated[Number, Field(ge=0, le=MOST_VOLTAGE_TOLERANCE_PU)] | None = None
    """How far outside the band is a violation. By default 0.0001."""
    loading_tolerance_percent: Annotated[Number, Field(ge=0, le=MOST_LOADING_TOLERANCE_PERCENT)] | None = None
    """How far above 100 % is a violation. By default 0.1."""

    @field_validator("source")
    @classmethod
    def _is_a_feeder(cls, value: Any) -> Any:
        if not (
            is_network(value) or isinstance(value, Kept) or (isinstance(value, str | PathLike) and str(value).strip())
        ):
            raise ValueError(f"{shown(value)} is not a feeder; give a pandapower or PyPSA network, {ACCEPTED}")
        return value

    @field_validator("model", mode="before")
    @classmethod
    def _is_a_model(cls, value: Any) -> str:
        from netsim.models import MODELS

        return as_choice(value, MODELS)


class TariffKeys(Section):
    buy_per_mwh: Varying
    """What a participant pays the grid."""
    sell_per_mwh: Varying
    """What the grid pays a participant. It may be above the purchase price."""
    loss_per_mwh: Varying = 0.0
    """What the feeder's losses cost the operator."""


class EnvelopeKeys(Section):
    loss_scenarios: Annotated[WholeNumber, Field(ge=1, le=MOST_LOSS_SCENARIOS)] = 5
    """Expected losses are the mean over this many even steps of export up to the limits."""
    proved: bool = False
    """Shrink the limits of each interval that cannot be proved safe as they are."""
    rule: str | None = None
    """Clear under the envelopes of `equal`, `proportional`, `max-total`, `max-min` or `proportional-fair`."""
    first: Annotated[str, one_of(("import", "export"))] = "import"
    """The direction that a rule gives the room to first. The other gets its floors, and what is left."""
    export_floor_mw: Power = 0.0
    """The smallest export limit that each participant gets."""
    export_cap_mw: Power | None = None
    """The largest export limit that each participant gets."""
    import_floor_mw: Power = 0.0
    """The smallest import limit that each participant gets."""
    import_cap_mw: Power | None = None
    """The largest import limit that each participant gets."""
    bounds: TableKey = None
    """`name` and any of those four floors and caps. A filled cell overrides the key for that participant."""

    @field_validator("rule", mode="before")
    @classmethod
    def _is_a_rule(cls, value: Any) -> str:
        from netsim.allocation import RULES

        return as_choice(value, RULES)


class MarginKeys(Section):
    slack_vm_pu: Annotated[Number, Field(ge=0, le=MOST["slack_vm_pu"])] | None = None
    """Envelopes hold with the voltage of each external grid up to this much higher or lower. By default 0."""
    load_percent: Annotated[Number, Field(ge=0, le=MOST["load_percent"])] | None = None
    """They hold with each of the feeder's own loads up to this much larger or smaller. By default 0."""
    generation_percent: Annotated[Number, Field(ge=0, le=MOST["generation_percent"])] | None = None
    """They hold with each of the feeder's own plants giving up to this much more or less. By default 0."""


class NegotiationKeys(Section):
    """A key left out keeps the default of `markets.admm.Negotiation`."""

    censoring: bool | None = None
    """Hold back a message that differs little from the last one sent. By default `true`."""
    max_rounds: Annotated[WholeNumber, Field(ge=1)] | None = None
    """A run of rounds that reaches this has not converged. By default 1000; 5000 in the bidding game."""
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    """The residuals at which it ends, as shares of a typical participant's size and of a typical price. By default
    1e-5; 1e-4 for virtual power plants and microgrid bargaining; 1e-6 in the bidding game."""


class CaseKeys(Section):
    """Each mechanism extends this with its own keys. One that needs `participants` has an `OTHER_NAME` for them."""

    OTHER_NAME: ClassVar[str | None] = None

    mechanism: str
    """A bundled mechanism, or one that an installed package registers. In Python, a function too."""
    format_version: Annotated[WholeNumber, Field(ge=1)] = FORMAT_VERSION
    """A newer format is refused."""
    description: str = ""
    """A line about the case."""
    participants: TableKey = None
    """The mechanism's participants, or `generation` or `all` to take them from the network."""
    ev_sessions: TableKey = None
    """Known stays of vehicles at a charger, each with its `participant`."""
    ev_fleets: TableKey = None
    """Fleets of vehicles to draw at random, each with its `participant`."""
    seed: Annotated[WholeNumber, Field(ge=0)] = 0
    """For the fleets, and for a sampled Shapley value."""
    heat_pumps: TableKey = None
    """Heat pumps and their buildings, each with its `participant`."""
    series: TableKey = None
    """A `time` column of evenly spaced stamps, and a column for each profile or price. Without it, the intervals
    are those of the feeder's profiles, or one hour stamped 2000-01-01T00:00."""
    stamps: Stamps = None
    """Which end of its interval a stamp of `series` marks. By default as the series shows."""
    header_row: Annotated[WholeNumber, Field(ge=1, le=MOST_HEADER_ROW)] | None = None
    """The row of `series` that holds its header, counted from 1. By default it is looked for."""
    units: Annotated[dict[str, str], BeforeValidator(_as_units)] | None = None
    """The unit of a column of `series`, whatever its file says, as in `{usage = "kWh"}`. A plain factor is `pu`."""
    day: Annotated[datetime.date, BeforeValidator(as_date)] | None = None
    """Clear only this date of the series, whose other days may then be missing or flawed."""
    day_start_hour: Annotated[Number, Field(ge=0, lt=24)] | None = None
    """The hour at which a day begins, for `day` and for sweeps. By default 0."""
    renewable_scale: Annotated[Number, Field(ge=0, le=MOST_RENEWABLE_SCALE)] | None = None
    """A factor on every participant's renewable plant. By default 1."""
    feeder: Annotated[FeederKeys, BeforeValidator(as_feeder_keys)]
    """The section `[feeder]`. `feeder = "feeder33"` is short for one with only a `source`."""
    envelopes: EnvelopeKeys = EnvelopeKeys()
    margins: MarginKeys = MarginKeys()
    inverters: InverterKeys = InverterKeys()
    negotiation: NegotiationKeys = NegotiationKeys()

    @property
    def participants_given(self) -> tuple[str, Any]:
        """The key that was used, and its value."""
        key = self.OTHER_NAME if self.participants is None and self.OTHER_NAME else "participants"
        return key, getattr(self, key)
