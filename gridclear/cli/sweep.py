"""The `sweep` command: its lists of values, and its result on the terminal."""

import csv
import tomllib
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Exit, Option

import gridclear
from gridclear.cli import options, terminal
from gridclear.cli.exits import STATUS_OF_VERDICT, guarded

if TYPE_CHECKING:
    import pandas as pd

    from gridclear.results.result import Result

MOST_COMBINATIONS_SHOWN = 8
MOST_CAUSES_SHOWN = 3
HEADERS = {
    "regime": "Regime",
    "safe_days": "Safe\ndays",
    "cost": "Cost",
    "participants_cost": "Own\nbills",
    "curtailed_mwh": "Curtailed\n(MWh)",
    "loss_mwh": "Losses\n(MWh)",
    "hours_in_violation": "In violation\n(h)",
}


def sweep(
    case: options.CaseName,
    out: Annotated[
        str | None, Option(metavar="DIR", help="Write the result here. The same command then resumes after a stop.")
    ] = None,
    command: Annotated[str, Option(metavar="compare|run", help="What to do in each run.")] = "compare",
    assignments: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=A,B,C", help="Values of a case key. If repeated, every combination is run."),
    ] = None,
    renewable_scale: Annotated[
        list[str] | None, Option(metavar="A,B,C", help="Factors on installed renewables, as in 1,1.5,2.")
    ] = None,
    days: options.Days = None,
    workers: Annotated[int | None, options.number("N", "Local processes (one for each core). 1 is serial.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to send the runs to.")] = None,
    solve: options.Solve = "central",
    solver: options.Solver = "clarabel",
    engine: options.Engine = "pypsa",
    debug: options.Debug = False,
) -> None:
    """Clear many days and values of case keys, on Dask."""
    changes = parse_lists(assignments)
    scales = parse_values(",".join(renewable_scale), "--renewable-scale") if renewable_scale else None
    with guarded(debug):
        if out is None:
            terminal.warn("Without --out DIR, no run is kept if the sweep is stopped.")
        try:
            with terminal.progress() as progress:
                result = gridclear.sweep(
                    case, command=command, set=changes, renewable_scale=scales, days=days or None, workers=workers,
                    scheduler=scheduler, solve=solve, solver=solver, engine=engine, out=out, progress=progress,
                )  # fmt: skip
        except BaseException:
            _say_what_is_kept(out)
            raise
        _show(result, out)
    raise Exit(STATUS_OF_VERDICT[result.verdict])


def parse_lists(assignments: list[str] | None) -> dict[str, Any]:
    """A key with one value is set for all runs."""
    changes = {}
    for assignment in assignments or ():
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise BadParameter(f"{assignment!r} must be KEY=A,B,C, as in feeder.v_max_pu=1.03,1.05", param_hint="--set")
        if key in changes:
            raise BadParameter(f"{key} is given twice; give it once, as {key}=A,B,C", param_hint="--set")
        values = parse_values(text, "--set")
        changes[key] = values[0] if len(values) == 1 and not isinstance(values[0], list) else values
    return changes


def parse_values(text: str, flag: str) -> list[Any]:
    """Each as in a TOML file, except that text needs no quotes, and `none` leaves the key out."""
    try:
        values = tomllib.loads(f"values = [{text}]")["values"]
        # A list of plain values is no value of any key, so its brackets were meant for the whole.
        wrapped = len(values) == 1 and isinstance(values[0], list) and dict not in map(type, values[0])
        return list(values[0] if wrapped else values)
    except tomllib.TOMLDecodeError:
        parts = [part.strip() for part in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))]
    if not all(parts):
        raise BadParameter(f"{text!r} has an empty value; separate values by single commas", param_hint=flag)
    return [None if part.lower() == "none" else options.parse_assignments([f"key={part}"])["key"] for part in parts]


def _say_what_is_kept(out: str | None) -> None:
    from gridclear.results.destination import unfinished_beside

    if out is not None and any((folder := unfinished_beside(out)).glob("run-*.json")):
        terminal.warn(f"Finished runs are kept in {folder}. The same command does the missing ones.")


def _show(result: "Result", out: str | None) -> None:
    from gridclear.contents.sweep_tables import describe

    summary, runs = result.summary, result.runs
    parameters = list(summary["parameters"])
    for note in summary["notes"]:
        terminal.warn(f"Note: {note}")
    _show_totals(result.totals, parameters)
    if "safe_scales" in result.tables:
        _show_safe_scales(result.safe_scales, parameters)
    if len(unsafe := runs[runs.judged & (runs.verdict != "safe")]):
        terminal.say("")
        for run in unsafe.head(MOST_CAUSES_SHOWN).to_dict("records"):
            where = ", ".join(filter(None, [run["day"], describe({key: run[key] for key in parameters})]))
            terminal.say(f"- {where} ({run['verdict']}): {run['cause']}")
        if len(unsafe) > MOST_CAUSES_SHOWN:
            terminal.say(f"- and {len(unsafe) - MOST_CAUSES_SHOWN:,} more in runs.csv")
    terminal.show_conclusion(result, out)


def _show_totals(totals: "pd.DataFrame", parameters: list[str]) -> None:
    from gridclear.contents.figure_labels import numbers
    from gridclear.contents.sweep_tables import MEASURES, describe, groups

    texts = totals.assign(
        safe_days=[f"{row.safe_days} of {row.days}" for row in totals.itertuples()],
        regime=totals.regime + totals.days_without_result.map(lambda days: " *" if days else ""),
        **{name: numbers(totals[name].tolist()) for name in MEASURES},
    )
    combinations, rows = list(groups(texts, parameters)), []
    for labels, own in combinations[:MOST_COMBINATIONS_SHOWN]:
        rows += [[describe(labels)]] * bool(labels)
        rows += [["  " * bool(labels) + regime, *rest] for regime, *rest in own[list(HEADERS)].to_numpy().tolist()]
    terminal.show_figures(list(HEADERS.values()), rows)
    if len(combinations) > MOST_COMBINATIONS_SHOWN:
        terminal.say(f"and {len(combinations) - MOST_COMBINATIONS_SHOWN:,} more combinations in totals.csv")
    if totals.days_without_result.any():
        terminal.say("* The sums leave out days without a result.")


def _show_safe_scales(scales: "pd.DataFrame", parameters: list[str]) -> None:
    from gridclear.contents.sweep_tables import describe, groups

    combinations = list(groups(scales, [key for key in parameters if key in scales]))
    for labels, own in combinations[:MOST_COMBINATIONS_SHOWN]:
        terminal.say(f"\nLargest safe renewable scale{' with ' * bool(labels)}{describe(labels)}:")
        for row in own.itertuples():
            largest = f"{row.largest_safe_scale:g}" if row.largest_safe_scale >= 0 else "none"
            beyond = f"{row.next_verdict} at {row.next_scale:g}" if row.next_verdict else "the largest tried"
            terminal.say(f"  {row.regime}: {largest} ({beyond})")
