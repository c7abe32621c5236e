"""The arguments and flags that several commands share."""

import tomllib
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

CaseName = Annotated[str, Argument(metavar="CASE", help="A bundled name, a case.toml, or the folder that holds one.")]
FEEDERS = "A bundled feeder, simbench:CODE, a pandapower .json or .xlsx, a MATPOWER .m, or a CSV folder."
Days = Annotated[list[str] | None, Option(metavar="DATES", help="Only these, as in 2016-01-18,2016-07-11..2016-07-17.")]
Out = Annotated[str | None, Option(metavar="DIR", help="Write the result folder, with report.html, here.")]
Solve = Annotated[str, Option(metavar="central|distributed", help="One optimisation, or a negotiation.")]
Solver = Annotated[
    str,
    Option(metavar="clarabel|ecos|highs|scip", help="By default Clarabel, and HiGHS for binaries."),
]
Model = Annotated[
    str | None, Option(metavar="dc|lindistflow|socp|ac", help="The network model, in place of the case's own.")
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a case key, as in feeder.v_max_pu=1.04. May be repeated."),
]
Censoring = Annotated[
    bool | None,
    Option("--censoring/--no-censoring", help="In a negotiation, skip messages that carry little news (the default)."),
]
MaxRounds = Annotated[int | None, Option(metavar="N", help="Give up a negotiation after this many rounds.")]
Engine = Annotated[
    str, Option(metavar="pypsa|fast", help="The AC power flow. fast suits long series; PyPSA repeats its worst cases.")
]
Debug = Annotated[bool, Option("--debug", help="Show the traceback of an error.")]


def number(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text)


def parse_assignments(assignments: list[str] | None) -> dict[str, Any]:
    """A value is read as in a TOML file, except that text needs no quotes."""
    changes = {}
    for assignment in assignments or ():
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise BadParameter(f"{assignment!r} must be KEY=VALUE, as in feeder.v_max_pu=1.04", param_hint="--set")
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            changes[key] = text
    return changes
