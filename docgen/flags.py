"""The reference of commands and flags, from the command line's own help."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from typer.main import get_command

from docgen.markup import code, table
from gridclear.cli.commands import app

HEADER = ("Argument or flag", "Default", "Meaning")
# Nearly every command has these, so one sentence names them.
COMMON = ("--out", "--format", "--debug")
Row = tuple[str, str, str]


def flags() -> Iterator[str]:
    group: Any = get_command(app)
    rows = {name: [_row(parameter) for parameter in command.params] for name, command in group.commands.items()}
    uses = Counter(row for own in rows.values() for row in own)
    yield "## Commands"
    yield "Every command takes `--debug`, and each that has a result takes `--out` and `--format`."
    for name, command in group.commands.items():
        arguments = [parameter.metavar for parameter in command.params if parameter.param_type_name == "argument"]
        yield from (f"### {name}", f"`{' '.join(['gridclear', name, *arguments])}`", command.help)
        if own := [row for row in rows[name] if uses[row] == 1]:
            yield table(HEADER, own)
        names = [row[0].strip("`").split()[0].strip("`,") for row in rows[name] if uses[row] > 1]
        if shared := [flag for flag in names if flag not in COMMON]:
            yield f"[Shared](#shared-arguments-and-flags): {code(shared)}."
    yield "## Shared arguments and flags"
    yield table(HEADER, (row for row, count in uses.items() if count > 1))


def _row(parameter: Any) -> Row:
    # A bar would end a table's cell.
    if not parameter.help:
        raise ValueError(f"{parameter.opts[0]} needs a help text")
    value = (parameter.metavar or "").replace("|", "/")
    if parameter.param_type_name == "argument":
        return f"`{value}`", "", parameter.help
    names = code(f"{name} {value}".strip() for name in (*parameter.opts, *parameter.secondary_opts))
    default = parameter.default
    if parameter.required or isinstance(default, bool | None):
        return names, "required" if parameter.required else "", parameter.help
    return names, f"`{default}`" if isinstance(default, str) else f"{default:g}", parameter.help
