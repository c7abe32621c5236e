"""Each command hands its flags to the Python function of the same name."""

from typing import Annotated

import typer

import gridclear
from gridclear.cli import options, terminal
from gridclear.cli.check import check
from gridclear.cli.envelopes import envelopes
from gridclear.cli.exits import compute, conclude, guarded
from gridclear.cli.hosting import hosting
from gridclear.cli.options import flag, parse_lists, parse_values
from gridclear.cli.progress_display import showing_progress
from gridclear.cli.repair import repair

PAPERS = "envelope-trading, energy-sharing, vpp-bargaining, microgrid-bargaining or flexibility-trading"
Mechanism = Annotated[str | None, flag("NAME", "Clear the same community under this one, as in double-auction.")]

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
    day: Annotated[str | None, flag("DATE", "The day to study (the sunniest, or a June day).")] = None,
    allow_root: options.AllowRoot = None,
    debug: options.Debug = False,
) -> None:
    """Write a case for your own feeder, or copy a bundled one, to edit."""
    with guarded(debug):
        from cases.bundled import assumptions_in

        written = gridclear.init(case, folder, day=day, allow_root=allow_root)
        if not (assumed := assumptions_in(written)):
            terminal.say(f"Copied {case} to {written}. Edit it, then give that folder as CASE.")
            return
        terminal.say("\n".join([*assumed, "", f"Wrote {written / 'case.toml'}. Next: gridclear compare {written}"]))


@app.command()
def run(
    case: options.CaseName,
    out: options.Out = None,
    format: options.Format = "csv",
    mechanism: Mechanism = None,
    solve: options.Solve = "central",
    solver: options.Solver = "clarabel",
    model: options.Model = None,
    assignments: options.Assignments = None,
    censoring: options.Censoring = None,
    max_rounds: options.MaxRounds = None,
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Clear a market and replay it in AC."""
    compute("run", locals())


@app.command()
def compare(
    case: options.CaseName,
    out: options.Out = None,
    format: options.Format = "csv",
    mechanism: Mechanism = None,
    mechanisms: Annotated[
        list[str] | None, flag("A,B,C", "Set these mechanisms side by side, not the regimes.")
    ] = None,
    solve: options.Solve = "central",
    solver: options.Solver = "clarabel",
    model: options.Model = None,
    assignments: options.Assignments = None,
    censoring: options.Censoring = None,
    max_rounds: options.MaxRounds = None,
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Clear a market with and without the network, or several markets, side by side."""
    compute("compare", locals())


@app.command()
def sweep(
    case: options.CaseName,
    out: Annotated[
        str | None, flag("DIR", "Write the result here. The same command then resumes after a stop.")
    ] = None,
    format: options.Format = "csv",
    command: Annotated[str, flag("compare|run", "What to do in each run.")] = "compare",
    mechanism: Mechanism = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=A,B,C", help="Values of a case key. If repeated, every combination is run."),
    ] = None,
    renewable_scale: Annotated[
        list[str] | None, flag("A,B,C", "Values for the case's renewable_scale, as in 1,1.5,2.")
    ] = None,
    days: options.Days = None,
    workers: Annotated[int | None, flag("N", "Local processes (one for each core). 1 is serial.")] = None,
    scheduler: Annotated[str | None, flag("ADDRESS", "A Dask scheduler to send the runs to.")] = None,
    solve: options.Solve = "central",
    solver: options.Solver = "clarabel",
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Clear many days and values of case keys, on Dask."""
    with guarded(debug):
        changes = parse_lists(assignments)
        scales = parse_values(",".join(renewable_scale), "--renewable-scale") if renewable_scale else None
        if out is None:
            terminal.warn("Without --out DIR, no run is kept if the sweep is stopped.")
        try:
            with showing_progress() as progress:
                result = gridclear.sweep(
                    case, command=command, mechanism=mechanism, set=changes, renewable_scale=scales,
                    days=days or None, workers=workers, scheduler=scheduler, solve=solve, solver=solver, engine=engine,
                    out=out, format=format, progress=progress,
                )  # fmt: skip
        except BaseException:
            from gridclear.commands.journal import RECORDS
            from gridclear.results.destination import unfinished_beside

            if out is not None and ((folder := unfinished_beside(out)) / RECORDS).is_file():
                terminal.warn(f"Finished runs are kept in {folder}. The same command does the missing ones.")
            raise
        status = conclude(result, out)
    raise typer.Exit(status)


@app.command()
def simulate(
    case: options.CaseName,
    actual: Annotated[str, flag("FILE", "What really happened, laid out like the case's series of forecasts.")],
    horizon: Annotated[float, flag("HOURS", "How far ahead each clearing looks.")] = 24.0,
    out: Annotated[
        str | None, flag("DIR", "Write the result here. The same command then resumes after a stop.")
    ] = None,
    format: options.Format = "csv",
    mechanism: Mechanism = None,
    solver: options.Solver = "clarabel",
    model: options.Model = None,
    assignments: options.Assignments = None,
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Clear on forecasts, interval by interval, and carry out against what happened."""
    compute("simulate", locals())


@app.command()
def reproduce(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help=f"{PAPERS}. All five take a few minutes.")
    ] = None,
    out: options.Out = None,
    format: options.Format = "csv",
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Set the papers' figures beside ours."""
    compute("reproduce", locals())


app.command()(check)
app.command()(repair)
app.command()(envelopes)
app.command()(hosting)


@app.command()
def region(
    case: options.CaseName,
    out: options.Out = None,
    format: options.Format = "csv",
    kind: Annotated[str, flag("KIND", "absorbable, dispatchable or exchange.")] = "absorbable",
    axes: Annotated[
        list[str] | None,
        typer.Option("--axis", metavar="USER", help="A user whose output varies (all with a plant). May be repeated."),
    ] = None,
    time: Annotated[str | None, flag("START", "The interval of a series (the one with the most output).")] = None,
    intervals: Annotated[int | None, flag("N", "Offer an exchange for so many, from --time or the first (1).")] = None,
    grid_reserve_mw: Annotated[
        float | None, flag("MW", "What the wider grid makes up for, if dispatchable (0).")
    ] = None,
    point: Annotated[
        list[str] | None, flag("P,Q", "A point for the schedule to deliver. One for each interval.")
    ] = None,
    method: Annotated[str, flag("rays|paper", "Both give the same region. paper is the slower Algorithm 2.")] = "rays",
    samples: Annotated[int, flag("N", "How many random points of the region to replay in AC.")] = 500,
    seed: Annotated[int, flag("N", "Of those random points.")] = 0,
    model: Annotated[str | None, flag("dc|lindistflow|ac", "The network model, in place of the case's own.")] = None,
    assignments: options.Assignments = None,
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Find what can be absorbed, redispatched or exchanged."""
    compute("region", locals())
