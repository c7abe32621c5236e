"""A case: a feeder, its participants and a mechanism, checked and held in memory."""

import copy
import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cases.bundled import CASE_FILE, bundled_folder
from cases.case_feeder import on_intervals, read_feeder, same_network, with_taps_of_the_day
from cases.days import Day, Ranges, dates_of, describe_days, split_days
from cases.documents import find_case_file, locate, read_document
from cases.envelope_times import judged_length
from cases.inputs import Inputs
from cases.keys import as_number, check_keys, key_fault, spell_key, spell_keys
from cases.mechanisms import as_mechanism, find_mechanism, mechanism_names
from cases.profiles.alignment import series_of
from cases.profiles.table import require_sound_days
from cases.retired import add_new_fields, answer_for_retired_modules
from cases.settings import FORMAT_VERSION, CaseKeys, as_feeder_keys, is_network
from cases.taken_elements import TakenElements, as_selection, take_elements
from cases.varying import Series
from netsim.dropped import record_dropped
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.inverters import PARTICIPANT, store_inverters, stored_inverters
from netsim.timeline import Timeline

if TYPE_CHECKING:
    from markets.market import Market

# Profiles of a year come with a grid, whether or not their user means to clear them in one problem.
LONGEST_UNASKED_HOURS = 32 * 24
# The keys that say how to read a series, and which part of it.
SETTLING_KEYS = ("header_row", "units", "stamps", "day", "day_start_hour")
# Raise this when what mechanisms read changes, so that a case pickled before is read again from its keys.
PICKLE_FORMAT = 4

answer_for_retired_modules()


@dataclass(frozen=True, eq=False)
class _Contents:
    """`keys` hold copies in place of paths and tables, and determine all else. `data` is the mechanism's reading.

    `network` is the feeder before any key that concerns time, and `feeder` still has the elements that were `taken`.
    """

    name: str
    keys: CaseKeys
    feeder: Feeder
    network: Feeder | None
    taken: TakenElements | None
    whole_series: Series
    series: Series
    reactive_mvar: pd.DataFrame | None
    data: Any
    notes: tuple[str, ...]
    origin_notes: tuple[str, ...]
    judged_length: pd.Timedelta | None

    @property
    def timeline(self) -> Timeline:
        return self.series.timeline


class Case:
    """A market on a feeder, made from the keys of a case.toml.

    A section is a dictionary. A table is a path, a DataFrame, a list of rows or a dictionary of columns. `feeder` or
    its `source` may be a pandapower network, and `mechanism` a function. All is checked and copied at once, and faults
    raise one `InputError`. A case never changes and needs no file afterwards.
    """

    _contents: _Contents

    def __init__(self, /, **keys: Any) -> None:
        vars(self)["_contents"] = _read("case", keys, Inputs("Case", Path()), ())

    @property
    def name(self) -> str:
        """The bundled name, or that of the case's folder or file. "case" if it was made in memory."""
        return self._contents.name

    @property
    def mechanism(self) -> str:
        """The name of its mechanism."""
        return str(self._contents.keys.mechanism)

    @property
    def description(self) -> str:
        """Its key `description`, or an empty string."""
        return self._contents.keys.description

    def replace(self, changes: Mapping[str, Any], /) -> "Case":
        """A new case with other values, such as `{"feeder.v_max_pu": 1.04}`.

        None removes a key. A section given as a dictionary changes only the keys in it. A path is relative to the
        working directory. Another `mechanism` gets the same community, with notes on what it has no place for.
        """
        return self._replaced(changes, None)

    def _replaced(self, changes: Mapping[str, Any], only_days: Ranges | None, days: Ranges | None = None) -> "Case":
        if not isinstance(changes, Mapping):
            raise InputError("replace takes a dictionary of dotted keys and values, such as {'feeder.v_max_pu': 1.04}")
        earlier, keys = self._contents, self._contents.keys.given()
        names = {"participants", earlier.keys.OTHER_NAME}
        if names & set(map(spell_key, changes)):
            keys = {name: value for name, value in keys.items() if name not in names}
        changes, notes = dict(changes), earlier.origin_notes
        for key in [key for key in changes if spell_key(key) == "mechanism"]:
            chosen = _with_known_mechanism({"mechanism": changes.pop(key)}, self.name)["mechanism"]
            if chosen != earlier.keys.mechanism:
                from cases.mechanisms.switching import switched

                keys, said = switched(keys, earlier.keys.mechanism, chosen)
                notes += said
                if find_mechanism(chosen).keys.OTHER_NAME in [*map(spell_key, changes)]:
                    keys.pop("participants", None)
        for key, value in changes.items():
            _set_key(keys, key, value, self.name)
        return _case(_read(self.name, keys, Inputs(self.name, Path(), days=days, only_days=only_days), notes, earlier))

    def __getstate__(self) -> dict[str, Any]:
        return {"_contents": self._contents, "format": PICKLE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        contents = state["_contents"]
        if state.get("format") != PICKLE_FORMAT:
            keys = contents.keys.given()
            add_new_fields(keys)
            contents = _read(contents.name, keys, Inputs(contents.name, Path()), contents.origin_notes)
        vars(self)["_contents"] = contents

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Case cannot be changed; use its replace method")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a Case cannot be changed; use its replace method")

    def __repr__(self) -> str:
        contents = self._contents
        return f"<Case {self.name}: {self.mechanism} on {contents.feeder.name}, {len(contents.timeline)} intervals>"


def load_case(source: "str | PathLike[str] | Case") -> Case:
    """Read a bundled case by name, a case.toml, or the folder that holds one. A `Case` is returned as it is."""
    return source if isinstance(source, Case) else _from_file(source, {}, None)


def load_for(source: "str | PathLike[str] | Case", changes: Any, days: Ranges | None = None) -> Case:
    """For a command that goes on to make these `changes`, and to use only these `days`.

    A case that cannot be read as it stands is read with those, since they may settle what is wrong with its series.
    """
    given = {spell_key(key): value for key, value in changes.items()} if isinstance(changes, Mapping) else {}
    settling = {key: value for key, value in given.items() if key.partition(".")[0] in SETTLING_KEYS}
    if isinstance(source, Case) or "series" in given or not (settling or days):
        return load_case(source)
    if "header_row" not in settling:
        with suppress(InputError):
            return load_case(source)
    return _from_file(source, settling | ({"day": None} if days else {}), days)


def replace_for(case: Case, changes: Mapping[str, Any], days: Ranges | None) -> Case:
    """As `Case.replace`. Where that fails, the tables of times keep only these days, as the flaw may lie on others."""
    if days:
        with suppress(InputError):
            return case.replace(changes)
    return case._replaced(changes, days)


def on_days(case: Case, changes: Mapping[str, Any], days: Ranges) -> Case:
    """As `Case.replace`, on these days of the series in place of any `day`. Its keys do not tell which they are."""
    return case._replaced({**changes, "day": None}, None, days)


def _from_file(source: Any, changes: Mapping[str, Any], only_days: Ranges | None) -> Case:
    path, notes = find_case_file(source)
    name = path.resolve().parent.name if path.name.lower() == CASE_FILE else path.stem
    keys, encoding_notes = read_document(path)
    if changes:
        keys = _with_known_mechanism(keys, str(path))
    for key, value in changes.items():
        _set_key(keys, key, value, str(path))
    inputs = Inputs(str(path), path.parent, only_days=only_days)
    return _case(_read(name or "case", keys, inputs, (*notes, *encoding_notes)))


def market_of(case: Case) -> "Market":
    """A new `Market` on each call, to be cleared as one period."""
    contents = case._contents
    if contents.keys.day is None and len(_series_of(case).after_gaps):
        days = days_of(case)
        raise InputError(
            f"{case.name}: the series has a gap of a day or more, so it cannot be cleared as one period (it covers "
            f"{describe_days(days)}); clear each day with `gridclear sweep`, or one with --set day={days[0].date}"
        )
    if contents.keys.series is None and contents.timeline.span_hours > LONGEST_UNASKED_HOURS:
        days = days_of(case)
        raise InputError(
            f"{case.name}: the feeder's profiles cover {describe_days(days)}, which is too long for one period; "
            f"clear each day with `gridclear sweep`, or one with --set day={days[0].date}"
        )
    return market_over_series(case)


def market_over_series(case: Case, for_rule: bool = False) -> "Market":
    """A market on a series of any length, with any gaps, for work that stores no energy between intervals."""
    return uncleared_market(case).with_tap_room(for_rule)


def uncleared_market(case: Case) -> "Market":
    """The same for work that only reads its feeder and participants, so that its taps need no room."""
    contents = case._contents
    market = _built(contents)
    refusing = contents.keys.feeder.own_violations == "refuse"
    network = market.network.changed(reactive_mvar=contents.reactive_mvar, refusing=refusing)
    return replace(market, network=network)


def feeder_of(case: Case, scheduled: Collection[str] = ()) -> tuple[Feeder, Series, bool]:
    """For a check: the feeder with all its elements but those that the `scheduled` participants stand for.

    Also the case's intervals, and whether the feeder then holds all that the case puts on it.
    """
    contents = case._contents
    if (layout := getattr(contents.data, "layout", None)) is not None:
        return layout.feeder, contents.series, False
    if contents.taken is None:
        return contents.feeder, contents.series, False
    further = {"generators", "turbines", "ev_fleets", "ev_sessions", "heat_pumps", "storage"}
    further &= contents.keys.model_fields_set
    return contents.taken.leaving(contents.feeder, scheduled), contents.series, not further


def is_case(source: Any) -> bool:
    """As opposed to a feeder. A folder with a case file in it is one."""
    if not isinstance(source, str | PathLike):
        return isinstance(source, Case)
    path = locate(source, Path())
    if os.path.isdir(path):  # noqa: PTH112
        return locate(CASE_FILE, path).is_file()
    return path.suffix.lower() == ".toml" or (isinstance(source, str) and bundled_folder(source) is not None)


def _built(contents: _Contents) -> "Market":
    feeder = contents.taken.leaving(contents.feeder) if contents.taken else contents.feeder
    build = find_mechanism(contents.keys.mechanism).build
    return build(contents.keys, copy.deepcopy(contents.data), feeder, contents.timeline)


def notes_of(case: Case) -> tuple[str, ...]:
    """The readers' warnings, the feeder's included."""
    return case._contents.origin_notes + case._contents.notes


def judged_length_of(case: Case) -> pd.Timedelta | None:
    """For a case of a single interval on a feeder with profiles: how long the feeder stays as it is judged."""
    return case._contents.judged_length


def keys_of(case: Case) -> dict[str, Any]:
    """All that determines the case, with no path in it. `Case(**keys)` makes it again, in any process."""
    return case._contents.keys.given()


def days_of(case: Case) -> list[Day]:
    keys = case._contents.keys
    return [day for day in split_days(_series_of(case), keys.day_start_hour) if keys.day in (None, day.date)]


def _series_of(case: Case) -> Series:
    return case._contents.whole_series


def _case(contents: _Contents) -> Case:
    case = object.__new__(Case)
    vars(case)["_contents"] = contents
    return case


def _read(
    name: str, given: Mapping[str, Any], inputs: Inputs, origin_notes: tuple[str, ...], earlier: _Contents | None = None
) -> _Contents:
    given = _with_known_mechanism(given, inputs.source)
    mechanism = find_mechanism(given["mechanism"])
    keys = check_keys(mechanism.keys, given, inputs.source)
    _require_participants(keys, inputs.source)
    inputs.day, inputs.day_start_hour = keys.day, keys.day_start_hour
    inputs.read_series(keys.series, keys.stamps, keys.header_row, keys.units)
    inputs.renewable_scale = 1.0 if keys.renewable_scale is None else keys.renewable_scale
    reusable = earlier.network if earlier and same_network(keys.feeder, earlier.keys.feeder) else None
    feeder = read_feeder(keys.feeder, inputs, reusable)
    feeder = feeder and feeder.with_margins(**keys.margins.given())
    if feeder or keys.series is not None:
        inputs.cut_series()
    if feeder and feeder.profiles:
        with inputs.gathering("feeder.profiles"):
            require_sound_days(series_of(feeder.profiles), _dates_used(keys, inputs))
    length = None
    if feeder and feeder.profiles and len(inputs.series.frame) == 1:
        length = judged_length(inputs.series.frame.index, series_of(feeder.profiles))
    feeder = left = feeder and on_intervals(with_taps_of_the_day(feeder, keys.feeder, inputs), keys.feeder, inputs)
    key, table = keys.participants_given
    if feeder and (selection := as_selection(table)):
        left = None
        with inputs.gathering(key):
            if not inputs.failure():
                inputs.taken = take_elements(
                    feeder,
                    selection,
                    inputs.series.timeline.times,
                    mechanism.controls_devices,
                    keys.inverters.sets_reactive_power,
                )
                inputs.unjudged += inputs.taken.not_judged
                inputs.note(*inputs.taken.notes)
                left = inputs.taken.leaving(feeder)
    data = mechanism.read(keys, inputs, left) if left else None
    if not inputs.failure():
        _require_plants(keys, inputs)
    if failure := inputs.failure():
        raise failure
    assert feeder is not None
    feeder = _carrying(inputs, feeder, data)
    kept = keys.given()
    for key, copied in inputs.kept.items():
        _set_key(kept, key, copied, inputs.source)
    keys = check_keys(mechanism.keys, kept, inputs.source)
    reactive_mvar = pd.concat(inputs.reactive_mvar, axis=1) if inputs.reactive_mvar else None
    return _Contents(
        name, keys, feeder, inputs.network, inputs.taken, inputs.whole_series, inputs.series, reactive_mvar, data,
        inputs.notes, origin_notes, length,
    )  # fmt: skip


def _require_plants(keys: CaseKeys, inputs: Inputs) -> None:
    if keys.renewable_scale is not None and not inputs.has_renewables:
        inputs.report("renewable_scale", "no participant has a renewable plant to scale")
    if any(value for _, value in keys.inverters) and not (inputs.inverters or inputs.has_renewables):
        inputs.report("inverters", "no participant has a plant to set; give the column renewable_mw or inverter_mva")


def _carrying(inputs: Inputs, feeder: Feeder, data: Any) -> Feeder:
    """Store in the feeder what is not judged and the participants' inverters, so that both sides and results see them.

    The same goes into the feeder that a mechanism may have made of it.
    """
    if not (inputs.not_judged or inputs.inverters or feeder.inverters):
        return feeder
    from cases.mechanisms.inverters import beside_other_devices

    # The network itself may serve a later case, which has other tables.
    net = copy.copy(feeder.net)
    inverters = beside_other_devices(inputs.inverters, data.sites, data.participants)
    for each in (net, *([data.layout.feeder.net] if hasattr(data, "layout") else [])):
        record_dropped(each, inputs.not_judged)
        of_plants = {
            owner: its for owner, its in stored_inverters(each, feeder.name).items() if owner[0] != PARTICIPANT
        }
        store_inverters(each, of_plants | {(PARTICIPANT, name): its for name, its in inverters.items()})
    return replace(feeder, net=net)


def _dates_used(keys: CaseKeys, inputs: Inputs) -> Ranges | None:
    """None where the case takes all the days of the feeder's profiles."""
    if keys.day is not None or inputs.days is not None:
        return inputs.dates_used()
    return None if keys.series is None else dates_of(inputs.series)


def _require_participants(keys: CaseKeys, source: str) -> None:
    if (other := keys.OTHER_NAME) and (keys.participants is None) == (getattr(keys, other) is None):
        cause = (
            "it is required but missing"
            if keys.participants is None
            else "it is another name for participants; keep one"
        )
        raise InputError([key_fault(source, other, cause)])


def _with_known_mechanism(given: Mapping[str, Any], source: str) -> dict[str, Any]:
    """The format and the mechanism decide which keys there are, so they are checked before the rest."""
    key = ""
    try:
        keys = spell_keys(given)
        key = "format_version"
        if keys.get(key) is not None and (version := as_number(keys[key])) > FORMAT_VERSION:
            raise ValueError(f"format {version:g} is newer than format {FORMAT_VERSION}, read here; upgrade gridclear")
        key = "mechanism"
        if keys.get(key) is None:
            choices = ", ".join(mechanism_names())
            raise ValueError(f"it is required, above the first [section]; the choices are {choices}")
        return keys | {key: as_mechanism(keys[key])}
    except ValueError as error:
        raise InputError([key_fault(source, key, str(error))]) from None


def _set_key(keys: dict[str, Any], dotted: str, value: Any, source: str) -> None:
    *sections, name = map(spell_key, str(dotted).split("."))
    for section in sections:
        if keys.get(section) is None:
            keys[section] = {}
        keys = keys[section]
        if not isinstance(keys, dict) or is_network(keys):
            raise InputError([key_fault(source, dotted, f"{section} is not a section; replace it as a whole")])
    if name == "feeder" and not sections and value is not None:
        value = as_feeder_keys(value)
    if isinstance(value, Mapping) and not sections and type(keys.get(name)) is dict:
        keys[name] = keys[name] | {spell_key(key): inner for key, inner in value.items()}
    else:
        keys[name] = dict(value) if type(value) is dict else value
