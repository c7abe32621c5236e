"""A case: a feeder, its participants and a mechanism, checked and held in memory."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cases.bundled import CASE_FILE
from cases.case_feeder import read_feeder, same_network
from cases.days import Day, describe_days, split_days
from cases.documents import find_case_file, read_document
from cases.inputs import Inputs
from cases.keys import as_choice, as_number, check_keys, key_fault, spell_key, spell_keys
from cases.mechanisms import MECHANISMS, find_mechanism
from cases.settings import FORMAT_VERSION, CaseKeys, as_feeder_keys, is_network
from cases.varying import Series
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.timeline import Timeline

if TYPE_CHECKING:
    from markets.market import Market


@dataclass(frozen=True, eq=False)
class _Contents:
    """`keys` hold copies in place of paths and tables, and determine all else. `data` is the mechanism's reading."""

    name: str
    keys: CaseKeys
    feeder: Feeder
    timeline: Timeline
    data: Any
    notes: tuple[str, ...]
    origin_notes: tuple[str, ...]


class Case:
    """A market on a feeder, made from the keys of a case.toml.

    A section is a dictionary. A table is a path, a DataFrame, a list of rows or a dictionary of columns. `feeder` or
    its `source` may be a pandapower network. All is checked and copied at once, and faults raise one `InputError`.
    A case never changes and needs no file afterwards.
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
        return self._contents.keys.mechanism

    @property
    def description(self) -> str:
        return self._contents.keys.description

    def replace(self, changes: Mapping[str, Any], /) -> "Case":
        """A new case with other values, such as `{"feeder.v_max_pu": 1.04}`.

        None removes a key. A section given as a dictionary changes only the keys in it. A path is relative to the
        working directory.
        """
        if not isinstance(changes, Mapping):
            raise InputError("replace takes a dictionary of dotted keys and values, such as {'feeder.v_max_pu': 1.04}")
        earlier, keys = self._contents, self._contents.keys.given()
        for key, value in changes.items():
            _set_key(keys, key, value, self.name)
        return _case(_read(self.name, keys, Inputs(self.name, Path()), earlier.origin_notes, earlier))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Case cannot be changed; use its replace method")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a Case cannot be changed; use its replace method")

    def __repr__(self) -> str:
        contents = self._contents
        return f"<Case {self.name}: {self.mechanism} on {contents.feeder.name}, {len(contents.timeline)} intervals>"


def load_case(source: "str | PathLike[str] | Case") -> Case:
    """Read a bundled case by name, a case.toml, or the folder that holds one. A `Case` is returned as it is."""
    if isinstance(source, Case):
        return source
    path, notes = find_case_file(source)
    name = path.resolve().parent.name if path.name.lower() == CASE_FILE else path.stem
    keys, encoding_notes = read_document(path)
    return _case(_read(name or "case", keys, Inputs(str(path), path.parent), (*notes, *encoding_notes)))


def market_of(case: Case) -> "Market":
    """A new `Market` on each call."""
    contents = case._contents
    if contents.keys.day is None and len(_series_of(case).after_gaps):
        days = days_of(case)
        raise InputError(
            f"{case.name}: the series has a gap of a day or more, so it cannot be cleared as one period (it covers "
            f"{describe_days(days)}); clear each day with `gridclear sweep`, or one with --set day={days[0].date}"
        )
    build = find_mechanism(case.mechanism).build
    return build(contents.keys, copy.deepcopy(contents.data), contents.feeder, contents.timeline)


def notes_of(case: Case) -> tuple[str, ...]:
    """The readers' warnings, the feeder's included."""
    return case._contents.origin_notes + case._contents.notes


def keys_of(case: Case) -> dict[str, Any]:
    """All that determines the case, with no path in it. `Case(**keys)` makes it again, in any process."""
    return case._contents.keys.given()


def days_of(case: Case) -> list[Day]:
    keys = case._contents.keys
    return [day for day in split_days(_series_of(case), keys.day_start_hour) if keys.day in (None, day.date)]


def _series_of(case: Case) -> Series:
    return case._contents.keys.series or Series.absent()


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
    inputs.read_series(keys.series, keys.stamps)
    inputs.choose_day(keys.day, keys.day_start_hour)
    inputs.renewable_scale = 1.0 if keys.renewable_scale is None else keys.renewable_scale
    reusable = earlier.feeder if earlier and same_network(keys.feeder, earlier.keys.feeder) else None
    feeder = read_feeder(keys.feeder, inputs, reusable)
    data = mechanism.read(keys, inputs, feeder) if feeder else None
    if keys.renewable_scale is not None and not inputs.has_renewables and not inputs.failure():
        inputs.report("renewable_scale", "no participant has a renewable plant to scale")
    if failure := inputs.failure():
        raise failure
    assert feeder is not None
    kept = keys.given()
    for key, copied in inputs.kept.items():
        _set_key(kept, key, copied, inputs.source)
    keys = check_keys(mechanism.keys, kept, inputs.source)
    return _Contents(name, keys, feeder, inputs.series.timeline, data, inputs.notes, origin_notes)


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
            raise ValueError(f"it is required, above the first [section]; the choices are {', '.join(MECHANISMS)}")
        return keys | {key: as_choice(keys[key], MECHANISMS)}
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
