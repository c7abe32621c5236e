"""The kinds of value that a case key can hold, and checking keys against a model."""

import difflib
import math
import re
from collections.abc import Collection, Iterator, Mapping
from decimal import Decimal
from functools import partial
from numbers import Real
from os import PathLike
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationError, model_validator

from cases.tables.hints import opposed
from cases.tables.sheet import Sheet
from cases.tables.units import unit_in_header
from netsim.errors import Fault, InputError

BOUND_WORDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
FEE = re.compile(r"(?<![a-z])(fee|toll|levy)s?(?![a-z])", re.IGNORECASE)


class Kept:
    """What a file held, standing in for its path once a case is made."""


class Section(BaseModel):
    """A group of keys. None stands for a key left out."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        keys = spell_keys(given)
        return {name: value for name, value in keys.items() if value is not None or name not in cls.model_fields}

    def given(self) -> dict[str, Any]:
        """The keys that were set, as nested dictionaries."""
        values = {name: value for name, value in self if name in self.model_fields_set}
        return {name: value.given() if isinstance(value, Section) else value for name, value in values.items()}


def spell_key(key: Any) -> str:
    return re.sub(r"[\s-]+", "_", str(key).strip().lower())


def spell_keys(given: Mapping[Any, Any]) -> dict[str, Any]:
    names = [spell_key(key) for key in given]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{twice[0]} is given twice, in different spellings; delete one")
    return dict(zip(names, given.values(), strict=True))


def shown(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, str):
        return repr(value[:60])
    return str(value)[:60] if isinstance(value, Real) else f"a {type(value).__name__}"


def suggest(name: str, known: Collection[str], what: str) -> str:
    close = difflib.get_close_matches(name, [other for other in known if not opposed(name, other)], n=1)
    return f"did you mean {close[0]}?" if close else f"the {what} are {', '.join(list(known)[:20])}"


def as_number(value: Any) -> float:
    """Text is accepted too, as it comes from a command line or from needless quotation marks."""
    is_number = isinstance(value, Real | Decimal | str) and not isinstance(value, bool)
    try:
        number = float(value) if is_number else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{shown(value)} is not a finite number")
    return number


def as_choice(value: Any, choices: Collection[str]) -> str:
    choice = spell_key(value).replace("_", "-") if isinstance(value, str) else ""
    if choice not in choices:
        raise ValueError(f"{shown(value)} is not known; {suggest(choice, choices, 'choices')}")
    return choice


def one_of(choices: Collection[str]) -> BeforeValidator:
    return BeforeValidator(partial(as_choice, choices=choices))


def _as_whole_number(value: Any) -> int:
    if not (number := as_number(value)).is_integer():
        raise ValueError(f"{shown(value)} is not a whole number")
    return int(number)


def _as_varying(value: Any) -> float | str:
    if isinstance(value, str) and value.strip():
        return value.strip()
    if pd.api.types.is_list_like(value):
        raise ValueError("give one number, or put the values in a column of series and give its name")
    return as_number(value)


def _as_table(value: Any) -> Any:
    is_path = isinstance(value, str | PathLike) and str(value).strip()
    if not (is_path or isinstance(value, pd.DataFrame | Mapping | list | tuple | Sheet | Kept)):
        raise ValueError(f"{shown(value)} is not a table; give a file name, rows, columns or a DataFrame")
    return value


Number = Annotated[float, BeforeValidator(as_number)]
WholeNumber = Annotated[int, BeforeValidator(_as_whole_number)]
Varying = Annotated[float | str, PlainValidator(_as_varying)]
TableKey = Annotated[Any, PlainValidator(_as_table)]
Model = TypeVar("Model", bound=Section)


def key_fault(source: str, key: str, cause: str) -> Fault:
    return Fault(source, f"key {key}" if key else "", cause)


def check_keys(model: type[Model], keys: Mapping[str, Any], source: str) -> Model:
    """Raise one `InputError` with a fault for every wrong, missing or unknown key."""
    try:
        return model.model_validate(keys)
    except ValidationError as invalid:
        errors = {".".join(map(str, error["loc"])): error for error in invalid.errors()}
    known = list(_dotted_keys(model))
    meant = {key: _nearest(key, known) for key, error in errors.items() if error["type"] == "extra_forbidden"}
    raise InputError(
        key_fault(source, key, _unknown(key, meant[key], known) if key in meant else _cause(error))
        for key, error in errors.items()
        # A misspelt key is one fault, not also a missing one.
        if not (error["type"] == "missing" and key in meant.values())
    )


def _dotted_keys(model: type[Section]) -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from (f"{name}.{key}" for key in _dotted_keys(kind))


def _names_in(section: str, known: list[str]) -> dict[str, str]:
    return {key.rpartition(".")[2]: key for key in known if key.rpartition(".")[0] == section}


def _nearest(key: str, known: list[str]) -> str | None:
    """The same name in another section, else a like one in this section, else a like one anywhere."""
    section, _, name = key.rpartition(".")
    known = [other for other in known if not opposed(name, other.rpartition(".")[2])]
    anywhere, here = {other.rpartition(".")[2]: other for other in known}, _names_in(section, known)
    for names, cutoff in ((anywhere, 1.0), (here, 0.6), (anywhere, 0.75)):
        if close := difflib.get_close_matches(name, names, n=1, cutoff=cutoff):
            return names[close[0]]
    return next((other for stem, other in here.items() if stem.startswith(f"{name}_")), None)


def _unknown(key: str, meant: str | None, known: list[str]) -> str:
    section, _, written = key.rpartition(".")
    # Only a slip in the name or its unit gets the nearest fee, since a flat one is no stand-in for one by distance.
    if FEE.search(written) and not (meant and FEE.search(meant) and meant.count("_per_") == written.count("_per_")):
        return _unknown_fee(written, known)
    if meant is None:
        return f"unknown key; the keys here are {', '.join(_names_in(section, known))}"
    home, _, name = meant.rpartition(".")
    where = "" if home == section else f", under [{home}]" if home else ", above the first [section]"
    given, unit = unit_in_header(key), unit_in_header(name)
    caution = f" It is in {unit.name}, so convert the value too" if unit and given and given != unit else ""
    return f"unknown key; did you mean {name}{where}?{caution}"


def _unknown_fee(written: str, known: list[str]) -> str:
    fees = [key for key in known if FEE.search(key)]
    if not fees:
        return "this mechanism charges no fees on trades; delete the key"
    cause = "unknown key" if "_per_" in written else "this fee has no unit"
    return f"{cause}; give {' or '.join(fees)}, above the first [section]"


def _cause(error: Any) -> str:
    context, value = error.get("ctx", {}), shown(error["input"])
    for bound, words in BOUND_WORDS.items():
        if bound in context:
            return f"{value} must be {words} {context[bound]:g}"
    causes = {
        "value_error": str(context.get("error")),
        "missing": "it is required but missing",
        "model_type": f"this is a [section] of keys, but {value} was given",
        "string_type": f"{value} is not text",
        "bool_type": f"{value} is neither true nor false",
        "bool_parsing": f"{value} is neither true nor false",
    }
    return causes.get(error["type"], str(error["msg"]))
