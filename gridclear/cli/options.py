"""The arguments and flags that several commands share, and how their values are read."""

import csv
import tomllib
from collections.abc import Iterator
from typing import Annotated, Any

from typer import Argument, BadParameter, Option


def flag(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text)


CaseName = Annotated[str, Argument(metavar="CASE", help="A bundled name, a case.toml, or the folder that holds one.")]
FEEDERS = (
    "A bundled feeder, simbench:CODE, a pandapower .json or .xlsx, PyPSA .nc, MATPOWER .m, OpenDSS .dss, or a CSV "
    "folder."
)
Days = Annotated[list[str] | None, flag("DATES", "Only these, as in 2016-01-18,2016-07-11..2016-07-17.")]
HeaderRow = Annotated[int | None, flag("N", "The header's row in the schedule, or else in the envelopes or profiles.")]
Unit = Annotated[str | None, flag("W|kW|MW", "The unit of the schedule's active powers (as the file shows).")]
Out = Annotated[str | None, flag("DIR", "Write the result folder, with report.html, here.")]
Format = Annotated[str, flag("csv|parquet", "Of the tables in that folder. Parquet suits a long series.")]
Solve = Annotated[str, flag("central|distributed", "One optimisation, or a negotiation.")]
Solver = Annotated[str, flag("clarabel|ecos|highs|scip", "By default Clarabel, and HiGHS for binaries.")]
Model = Annotated[str | None, flag("dc|lindistflow|socp|ac", "The network model, in place of the case's own.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a case key, as in feeder.v_max_pu=1.04. May be repeated."),
]
Censoring = Annotated[
    bool | None,
    Option("--censoring/--no-censoring", help="In a negotiation, skip messages that carry little news (the default)."),
]
MaxRounds = Annotated[int | None, flag("N", "Give up a negotiation after this many rounds.")]
Engine = Annotated[str, flag("pypsa|fast", "The AC power flow. fast suits long series; PyPSA repeats its worst cases.")]
EngineByLength = Annotated[str | None, flag("pypsa|fast", "The AC power flow (pypsa, or fast for a long series).")]
AllowRoot = Annotated[str | None, flag("DIR", "Let an OpenDSS model read files under this folder too.")]
BandAt = Annotated[str | None, flag("all|customers", "The buses that are held to the voltage band (all).")]
FeederOrCase = Annotated[str, Argument(metavar="FEEDER|CASE", help=f"{FEEDERS} Or a case.")]
SlackMargin = Annotated[float | None, flag("PU", "Limits must hold with the head voltage this far off.")]
LoadMargin = Annotated[float | None, flag("PERCENT", "The same for each of the feeder's own loads.")]
GenerationMargin = Annotated[float | None, flag("PERCENT", "The same for each of its own plants.")]
Profiles = Annotated[str | None, flag("FILE|own|none", "Profiles of the feeder's own elements.")]
Controllers = Annotated[str | None, flag("run|frozen", "Whether tap controllers act (run).")]
LoadScale = Annotated[float, flag("X", "Multiply the feeder's own loads.")]
VMin = Annotated[float | None, flag("PU", "Lowest voltage allowed (0.95, or the feeder's if tighter).")]
VMax = Annotated[float | None, flag("PU", "Highest voltage allowed (1.05, or the feeder's if tighter).")]
VMinVolts = Annotated[float | None, flag("V", "The same in volts, for the buses of that voltage level.")]
VMaxVolts = Annotated[float | None, flag("V", "Likewise the highest, as in 253.")]
VSlack = Annotated[float | None, flag("PU", "Voltage at the external grid, in place of the feeder's.")]
Ratings = Annotated[str | None, flag("FILE", "A table of from_bus, to_bus and rating_mva or max_i_ka.")]
Balanced = Annotated[bool, Option("--balanced", help="Spread all power evenly over the phases.")]
ZeroSequence = Annotated[str | None, flag("own|typical", "Whether typical ratios fill in lacking data (own).")]
MaxUnbalance = Annotated[float | None, flag("PERCENT", "Highest voltage unbalance allowed (no limit).")]
Debug = Annotated[bool, Option("--debug", help="Show the traceback of an error.")]


def parse_assignments(assignments: list[str] | None) -> dict[str, Any]:
    return {key: _value(text, "--set") for key, text in _pairs(assignments, "KEY=VALUE, as in feeder.v_max_pu=1.04")}


def parse_lists(assignments: list[str] | None) -> dict[str, Any]:
    """A key with one value is set for all runs."""
    changes = {}
    for key, text in _pairs(assignments, "KEY=A,B,C, as in feeder.v_max_pu=1.03,1.05"):
        if key in changes:
            raise BadParameter(f"{key} is given twice; give it once, as {key}=A,B,C", param_hint="--set")
        values = parse_values(text, "--set")
        changes[key] = values[0] if len(values) == 1 and not isinstance(values[0], list) else values
    return changes


def parse_values(text: str, flag: str) -> list[Any]:
    """Each as in a TOML file, except that text needs no quotes, and `none` leaves the key out."""
    try:
        values = _toml_value(f"[{text}]", flag)
        # A list of plain values is no value of any key, so its brackets were meant for the whole.
        wrapped = len(values) == 1 and isinstance(values[0], list) and dict not in map(type, values[0])
        return list(values[0] if wrapped else values)
    except tomllib.TOMLDecodeError:
        parts = [part.strip() for part in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))]
    if not all(parts):
        raise BadParameter(f"{text!r} has an empty value; separate values by single commas", param_hint=flag)
    return [None if part.lower() == "none" else _value(part, flag) for part in parts]


def _pairs(assignments: list[str] | None, form: str) -> Iterator[tuple[str, str]]:
    for assignment in assignments or ():
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise BadParameter(f"{assignment!r} must be {form}", param_hint="--set")
        yield key, text


def _value(text: str, flag: str) -> Any:
    """Read as in a TOML file, except that text needs no quotes."""
    try:
        return _toml_value(text, flag)
    except tomllib.TOMLDecodeError:
        return text


def _toml_value(text: str, flag: str) -> Any:
    # Imported here, once `guarded` has made sure that no module of the user's hides the package.
    from cases.toml_text import parse_toml

    return parse_toml(f"value = {text}", flag)["value"]
