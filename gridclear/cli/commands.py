"""Each command hands its flags to the Python function of the same name."""

from typing import Annotated

import typer

import gridclear
from gridclear.cli import options, terminal
from gridclear.cli.exits import compute, guarded
from gridclear.cli.options import number, parse_assignments
from gridclear.cli.reproduce import reproduce
from gridclear.cli.sweep import sweep

app = typer.Typer(
    help="Local energy markets on distribution feeders, judged by AC power flow.",
    epilog="Exit status: 0 safe, 1 violations, 2 bad input, 3 infeasible or not converged, 4 a fault in gridclear.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        terminal.say(f"gridclear {gridclear.__version__}")
        raise typer.Exit


@app.callback()
def _before_command(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
    debug: options.Debug = False,
) -> None:
    if debug:
        context.default_map = {str(context.invoked_subcommand): {"debug": True}}


@app.command()
def cases(debug: options.Debug = False) -> None:
    """List the bundled cases and feeders."""
    with guarded(debug):
        terminal.show_catalogue(gridclear.cases())


@app.command()
def init(
    case: Annotated[str, typer.Argument(metavar="FEEDER|CASE", help=f"{options.FEEDERS} Or a bundled case.")],
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    day: Annotated[
        str | None, typer.Option(metavar="DATE", help="The day to study (the sunniest, or a June day).")
    ] = None,
    debug: options.Debug = False,
) -> None:
    """Write a case for your own feeder, or copy a bundled one, to edit."""
    with guarded(debug):
        from cases.bundled import assumptions_in

        written = gridclear.init(case, folder, day=day)
        if not (assumed := assumptions_in(written)):
            terminal.say(f"Copied {case} to {written}. Edit it, then give that folder as CASE.")
            return
        terminal.say("\n".join([*assumed, "", f"Wrote {written / 'case.toml'}. Next: gridclear compare {written}"]))


def _add_clearing_command(name: str, summary: str) -> None:
    @app.command(name, help=summary)
    def clear(
        case: options.CaseName,
        out: options.Out = None,
        solve: options.Solve = "central",
        solver: options.Solver = "clarabel",
        model: options.Model = None,
        assignments: options.Assignments = None,
        censoring: options.Censoring = None,
        max_rounds: options.MaxRounds = None,
        engine: options.Engine = "pypsa",
        debug: options.Debug = False,
    ) -> None:
        compute(
            name, case, out=out, solve=solve, solver=solver, model=model, set=parse_assignments(assignments),
            censoring=censoring, max_rounds=max_rounds, engine=engine, debug=debug,
        )  # fmt: skip


_add_clearing_command("run", "Clear a market and replay it in AC.")
_add_clearing_command("compare", "Clear a market with and without the network, side by side.")
app.command()(sweep)
app.command()(reproduce)


@app.command()
def check(
    feeder: Annotated[str, typer.Argument(metavar="FEEDER|CASE", help=f"{options.FEEDERS} Or a case.")],
    schedule: Annotated[
        str | None,
        typer.Argument(metavar="[SCHEDULE]", help="CSV or Excel with time, bus and p_mw. Positive is injection."),
    ] = None,
    out: options.Out = None,
    profiles: Annotated[
        str | None, typer.Option(metavar="FILE|own|none", help="Profiles of the feeder's own elements.")
    ] = None,
    days: options.Days = None,
    controllers: Annotated[
        str | None, typer.Option(metavar="run|frozen", help="Whether tap controllers act (run).")
    ] = None,
    load_scale: Annotated[float, number("X", "Multiply the feeder's own loads.")] = 1.0,
    v_min: Annotated[float | None, number("PU", "Lowest voltage allowed (0.95, or the feeder's if tighter).")] = None,
    v_max: Annotated[float | None, number("PU", "Highest voltage allowed (1.05, or the feeder's if tighter).")] = None,
    v_slack: Annotated[float | None, number("PU", "Voltage at the external grid, in place of the feeder's.")] = None,
    ratings: Annotated[
        str | None, typer.Option(metavar="FILE", help="A table of from_bus, to_bus and rating_mva or max_i_ka.")
    ] = None,
    v_tolerance: Annotated[float | None, number("PU", "How far outside the band is a violation (0.0001).")] = None,
    loading_tolerance: Annotated[float | None, number("PERCENT", "How far above 100 % is a violation (0.1).")] = None,
    stamps: Annotated[
        str | None,
        typer.Option(metavar="start|end", help="Which end of its interval a stamp marks (as the file shows)."),
    ] = None,
    engine: Annotated[
        str | None, typer.Option(metavar="pypsa|fast", help="The AC power flow (pypsa, or fast for long profiles).")
    ] = None,
    debug: options.Debug = False,
) -> None:
    """Judge a feeder by AC power flow, by itself or with your own schedule."""
    compute(
        "check", feeder, schedule, out=out, load_scale=load_scale, v_min=v_min, v_max=v_max, v_slack=v_slack,
        ratings=ratings, v_tolerance=v_tolerance, loading_tolerance=loading_tolerance, engine=engine, debug=debug,
        profiles=profiles, days=days or None, controllers=controllers, stamps=stamps,
    )  # fmt: skip


@app.command()
def envelopes(
    case: options.CaseName,
    rule: Annotated[
        str,
        typer.Option(
            "--rule", metavar="RULE", help="equal, proportional, max-total, max-min, proportional-fair, or all."
        ),
    ] = "all",
    out: options.Out = None,
    export_floor_mw: Annotated[float | None, number("MW", "The least export limit of any site.")] = None,
    export_cap_mw: Annotated[float | None, number("MW", "The largest export limit of any site.")] = None,
    import_floor_mw: Annotated[float | None, number("MW", "The least import limit of any site.")] = None,
    import_cap_mw: Annotated[float | None, number("MW", "The largest import limit of any site.")] = None,
    solver: options.Solver = "clarabel",
    model: options.Model = None,
    assignments: options.Assignments = None,
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Issue import and export limits by a rule, with no market."""
    compute(
        "envelopes", case, rule=rule, out=out, export_floor_mw=export_floor_mw, export_cap_mw=export_cap_mw,
        import_floor_mw=import_floor_mw, import_cap_mw=import_cap_mw, solver=solver, model=model,
        set=parse_assignments(assignments), engine=engine, debug=debug,
    )  # fmt: skip


@app.command()
def region(
    case: options.CaseName,
    out: options.Out = None,
    axes: Annotated[
        list[str] | None,
        typer.Option("--axis", metavar="USER", help="A user whose output varies (all with a plant). May be repeated."),
    ] = None,
    time: Annotated[
        str | None, typer.Option(metavar="START", help="The interval of a series (the one with the most output).")
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="rays|paper", help="Both give the same region. paper is the slower Algorithm 2.")
    ] = "rays",
    samples: Annotated[int, number("N", "How many random points of the region to replay in AC.")] = 500,
    seed: Annotated[int, number("N", "Of those random points.")] = 0,
    model: Annotated[
        str | None, typer.Option(metavar="dc|lindistflow|ac", help="The network model, in place of the case's own.")
    ] = None,
    assignments: options.Assignments = None,
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Find the renewable outputs that can be absorbed."""
    compute(
        "region", case, out=out, axes=axes or None, time=time, method=method, samples=samples, seed=seed, model=model,
        set=parse_assignments(assignments), engine=engine, debug=debug,
    )  # fmt: skip
