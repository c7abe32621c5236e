"""The reference of case keys, from their pydantic models and the docstring under each field."""

import ast
import datetime
import inspect
import textwrap
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, get_args

from pydantic.fields import FieldInfo

from cases.inverter_keys import CurveChoice, InverterKeys
from cases.keys import Section, TableKey, Varying
from cases.mechanisms import MECHANISMS, find_mechanism
from cases.mechanisms.own import OwnKeys
from cases.mechanisms.solver import SolverKeys
from cases.mechanisms.switching import LOSS_KEYS, OWN, UNUSED_KEYS
from cases.mechanisms.uncertainty import UncertaintyKeys
from cases.settings import CaseKeys, EnvelopeKeys, FeederKeys, MarginKeys, NegotiationKeys, TariffKeys
from docgen.markup import code, table

HEADER = ("Key", "Values", "Default", "Meaning")
# Each of these is listed once, with the page that says more. Any other section is listed with its mechanism.
SHARED: dict[type[Section], tuple[str, str]] = {
    FeederKeys: ("feeder", "[Feeders](feeders.md), [Profiles](../how-to/profiles.md)"),
    TariffKeys: ("tariff", "[Tariffs](case-files.md#tariffs)"),
    EnvelopeKeys: ("envelopes", "[Envelopes by rule](../how-to/envelope-rules.md)"),
    InverterKeys: ("inverters", "[Inverters](inverters.md)"),
    MarginKeys: ("margins", "[Margins](../methods/margins.md)"),
    NegotiationKeys: ("negotiation", "[Negotiation](../methods/negotiation.md)"),
    UncertaintyKeys: ("uncertainty", "[Forecast errors](../methods/uncertainty.md)"),
    SolverKeys: ("solver", "[Solvers](../methods/solvers.md)"),
}
BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def case_keys() -> Iterator[str]:
    yield "## Every mechanism"
    yield key_table(CaseKeys)
    yield f"The sections {_links(_plain_sections(CaseKeys))} are for every mechanism too."
    for model, (name, pages) in SHARED.items():
        yield from (f"## `[{name}]`", f"See {pages}.", key_table(model))
    models = {name: find_mechanism(name).keys for name in MECHANISMS} | {OWN: OwnKeys}
    unused = {name: UNUSED_KEYS.get(name, LOSS_KEYS) for name in models}
    rows = {name: list(_own_rows(model, "", unused[name])) for name, model in models.items()}
    uses = Counter(row for own in rows.values() for row in own)
    yield "## Keys of several mechanisms"
    yield table(HEADER, (row for row, count in uses.items() if count > 1))
    for name, model in models.items():
        yield "## `double-auction` and your own" if name == OWN else f"## `{name}`"
        page = "../how-to/own-mechanism.md" if name == OWN else f"../methods/mechanisms/{name}.md"
        several = [row[0] for row in rows[name] if uses[row] > 1]
        yield " ".join([f"See [its page]({page}).", *_introduction(model, several, unused[name])])
        if own := [row for row in rows[name] if uses[row] == 1]:
            yield table(HEADER, own)


def key_table(model: type[Section]) -> str:
    return table(HEADER, (_row(model, name, field, name) for name, field in _with_rows(model).items()))


def _with_rows(model: type[Section]) -> dict[str, FieldInfo]:
    """The fields that need a row. A sentence names the others."""
    named = {*_plain_sections(model), getattr(model, "OTHER_NAME", None)}
    return {name: field for name, field in model.model_fields.items() if name not in named}


def _plain_sections(model: type[Section]) -> list[str]:
    """The shared sections of which the model has nothing of its own to say."""
    sections = {name: _section(field) for name, field in model.model_fields.items() if not _meaning(model, name)}
    return [name for name, section in sections.items() if section and issubclass(section, tuple(SHARED))]


def _links(sections: Iterable[str]) -> str:
    return ", ".join(f"[`[{name}]`](#{name})" for name in sections)


def _introduction(model: type[CaseKeys], several: Sequence[str], unused: Collection[str]) -> Iterator[str]:
    """Sentences on the keys of a mechanism that are described elsewhere on the page."""
    if other_name := getattr(model, "OTHER_NAME", None):
        yield f"Its `participants` are required, and also called `{other_name}`."
    sections = [name for name in _plain_sections(model) if name not in {*CaseKeys.model_fields, *unused}]
    if needed := [name for name in sections if model.model_fields[name].is_required()]:
        yield f"It needs {_links(needed)}."
    if optional := [name for name in sections if name not in needed]:
        yield f"It may have {_links(optional)}."
    if several:
        yield f"It takes these [shared keys](#keys-of-several-mechanisms): {', '.join(several)}."
    if unused:
        yield f"It has no use for {code(unused)}."


def _own_rows(model: type[Section], prefix: str, unused: Collection[str]) -> Iterator[tuple[str, ...]]:
    shared = {name for base in (CaseKeys, *SHARED) if issubclass(model, base) for name in base.model_fields}
    with_rows = _with_rows(model)
    for name, field in model.model_fields.items():
        if prefix + name in unused:
            continue
        if name in with_rows and name not in shared:
            yield _row(model, name, field, prefix + name)
        if section := _section(field):
            yield from _own_rows(section, f"{prefix}{name}.", unused)


def _row(model: type[Section], name: str, field: FieldInfo, key: str) -> tuple[str, ...]:
    if not (meaning := _meaning(model, name)):
        raise ValueError(f"the key {key} needs a docstring under its field in {model.__name__}")
    return f"`{key}`", _values(field), _default(field), meaning


def _parts(kind: Any) -> Iterator[Any]:
    """A field's types, validators and bounds, however they are nested."""
    yield kind
    for inner in (kind.annotation, *kind.metadata) if isinstance(kind, FieldInfo) else get_args(kind):
        yield from _parts(inner)


def _section(field: FieldInfo) -> type[Section] | None:
    return next((part for part in _parts(field) if isinstance(part, type) and issubclass(part, Section)), None)


def _values(field: FieldInfo) -> str:
    parts = list(_parts(field))
    if _section(field):
        return "list of sections" if Ellipsis in parts else "section"
    for part in parts:
        if choices := getattr(getattr(part, "func", None), "keywords", {}).get("choices"):
            return code(choices)
    limits = {bound: getattr(part, bound) for part in parts for bound in BOUNDS if hasattr(part, bound)}
    bounds = [f"{BOUNDS[bound]} {value:,}" for bound, value in limits.items()]
    if limits.keys() == {"ge", "le"}:
        bounds = [f"{limits['ge']:,} to {limits['le']:,}"]
    kinds = {get_args(TableKey)[1]: "table", get_args(Varying)[1]: "varying", bool: "`true`, `false`"}
    kinds |= {dict[str, str]: "column = text", CurveChoice: "name or points"}
    kinds |= {int: "whole number", float: "number", datetime.date: "date", str: "text"}
    return ", ".join([next((word for kind, word in kinds.items() if kind in parts), "text"), *bounds])


def _default(field: FieldInfo) -> str:
    value = field.default
    if field.is_required():
        return "required"
    if isinstance(value, bool | str):
        return f"`{str(value).lower()}`" if value != "" else ""
    return f"{value:g}" if isinstance(value, int | float) else ""


def _meaning(model: type[Section], name: str) -> str:
    owners = (base for base in model.__mro__ if issubclass(base, Section))
    return next((_docstrings(base)[name] for base in owners if name in _docstrings(base)), "")


@cache
def _docstrings(model: type[Section]) -> dict[str, str]:
    """Read here, since pydantic's `use_attribute_docstrings` would parse the source at every import."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(model))).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): ast.literal_eval(after.value)
        for field, after in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    }
