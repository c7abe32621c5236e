"""The flags of `gridclear envelopes`."""

from typing import Annotated

import typer

from gridclear.cli import options
from gridclear.cli.exits import compute
from gridclear.cli.options import flag


def envelopes(
    case: options.CaseName,
    rule: Annotated[
        str,
        typer.Option(
            "--rule", metavar="RULE", help="equal, proportional, max-total, max-min, proportional-fair, or all."
        ),
    ] = "all",
    days: options.Days = None,
    out: options.Out = None,
    format: options.Format = "csv",
    export_floor_mw: Annotated[float | None, flag("MW", "The least export limit of any site.")] = None,
    export_cap_mw: Annotated[float | None, flag("MW", "The largest export limit of any site.")] = None,
    import_floor_mw: Annotated[float | None, flag("MW", "The least import limit of any site.")] = None,
    import_cap_mw: Annotated[float | None, flag("MW", "The largest import limit of any site.")] = None,
    proved: Annotated[bool, typer.Option("--proved", help="Shrink any limits that cannot be proved safe.")] = False,
    solver: options.Solver = "clarabel",
    model: options.Model = None,
    assignments: options.Assignments = None,
    engine: options.EngineByLength = None,
    debug: options.Debug = False,
) -> None:
    """Issue import and export limits by a rule, with no market, over a series of any length."""
    compute("envelopes", locals())
