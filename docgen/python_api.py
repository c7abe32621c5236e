"""The reference of `gridclear.__all__`, from signatures and docstrings."""

import inspect
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import gridclear
from docgen.markup import table

INTERNAL_MEMBERS = {"facts", "from_document", "to_document", "to_table"}
BUILT_BY_USERS = {"Case", "Clearing", "Simulation"}


def python_api() -> Iterator[str]:
    public = {name: getattr(gridclear, name) for name in gridclear.__all__}
    classes = {name: thing for name, thing in public.items() if inspect.isclass(thing)}
    errors = {name: kind for name, kind in classes.items() if issubclass(kind, Exception)}
    yield "## Functions"
    for name in sorted(public.keys() - classes):
        yield from (f"### {name}", _block(name, public[name]), _docstring(public[name]))
    yield "## Classes"
    for name in sorted(classes.keys() - errors):
        yield f"### {name}"
        if name in BUILT_BY_USERS:
            yield _block(name, classes[name])
        yield _docstring(classes[name])
        if members := list(_members(classes[name])):
            yield table(("Member", "Meaning"), members)
    yield "## Errors"
    yield table(("Error", "Meaning"), ((f"`{name}`", _docstring(kind)) for name, kind in errors.items()))


def _members(kind: type) -> Iterator[tuple[str, str]]:
    for name, member in (item for base in reversed(kind.__mro__) for item in vars(base).items()):
        if name.startswith("_") or name in INTERNAL_MEMBERS:
            continue
        if isinstance(member, property):
            yield f"`{name}`", _docstring(member.fget)
        elif inspect.isfunction(member):
            yield f"`{_call(name, member)}`", _docstring(member)


def _block(name: str, function: Callable[..., Any]) -> str:
    return "```py\n" + textwrap.fill(_call(name, function), 76, subsequent_indent="    ") + "\n```"


def _call(name: str, function: Callable[..., Any]) -> str:
    """Without annotations: the docstring says more plainly what each argument may be."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        word = f"**{parameter.name}" if parameter.kind is parameter.VAR_KEYWORD else parameter.name
        if parameter.default is not parameter.empty:
            is_plain = isinstance(parameter.default, str | int | float | None)
            word += f"={parameter.default!r}".replace("'", '"') if is_plain else "=..."
        words.append(word)
    return f"{name}({', '.join(word for word in words if word != 'self')})"


def _docstring(thing: Any) -> str:
    if not (text := inspect.getdoc(thing)):
        raise ValueError(f"{thing.__qualname__} is public, so it needs a docstring")
    return text
