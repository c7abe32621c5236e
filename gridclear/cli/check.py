"""The flags of `gridclear check`."""

from typing import Annotated

import typer

from gridclear.cli import options
from gridclear.cli.exits import compute
from gridclear.cli.options import flag


def check(
    feeder: Annotated[str, typer.Argument(metavar="FEEDER|CASE", help=f"{options.FEEDERS} Or a case.")],
    schedule: Annotated[
        str | None,
        typer.Argument(
            metavar="[SCHEDULE]", help="CSV, Excel or Parquet with time, bus and p_mw. Positive is injection."
        ),
    ] = None,
    out: options.Out = None,
    format: options.Format = "csv",
    envelopes: Annotated[str | None, flag("FILE", "Limits to judge, as envelopes.csv or csip_aus.csv.")] = None,
    slack_margin: Annotated[float | None, flag("PU", "Envelopes must hold with the head voltage this far off.")] = None,
    load_margin: Annotated[float | None, flag("PERCENT", "The same for each of the feeder's own loads.")] = None,
    generation_margin: Annotated[float | None, flag("PERCENT", "The same for each of its own plants.")] = None,
    profiles: Annotated[str | None, flag("FILE|own|none", "Profiles of the feeder's own elements.")] = None,
    days: options.Days = None,
    controllers: Annotated[str | None, flag("run|frozen", "Whether tap controllers act (run).")] = None,
    load_scale: Annotated[float, flag("X", "Multiply the feeder's own loads.")] = 1.0,
    v_min: Annotated[float | None, flag("PU", "Lowest voltage allowed (0.95, or the feeder's if tighter).")] = None,
    v_max: Annotated[float | None, flag("PU", "Highest voltage allowed (1.05, or the feeder's if tighter).")] = None,
    v_min_volts: Annotated[float | None, flag("V", "The same in volts, for the buses of that voltage level.")] = None,
    v_max_volts: Annotated[float | None, flag("V", "Likewise the highest, as in 253.")] = None,
    band_at: options.BandAt = None,
    v_slack: Annotated[float | None, flag("PU", "Voltage at the external grid, in place of the feeder's.")] = None,
    ratings: Annotated[str | None, flag("FILE", "A table of from_bus, to_bus and rating_mva or max_i_ka.")] = None,
    v_tolerance: Annotated[float | None, flag("PU", "How far outside the band is a violation (0.0001).")] = None,
    loading_tolerance: Annotated[float | None, flag("PERCENT", "How far above 100 % is a violation (0.1).")] = None,
    balanced: Annotated[bool, typer.Option("--balanced", help="Spread all power evenly over the phases.")] = False,
    zero_sequence: Annotated[
        str | None, flag("own|typical", "Whether typical ratios fill in lacking data (own).")
    ] = None,
    max_unbalance: Annotated[float | None, flag("PERCENT", "Highest voltage unbalance allowed (no limit).")] = None,
    stamps: Annotated[
        str | None, flag("start|end", "Which end of its interval a stamp marks (as the file shows).")
    ] = None,
    header_row: options.HeaderRow = None,
    unit: options.Unit = None,
    engine: options.EngineByLength = None,
    allow_root: options.AllowRoot = None,
    debug: options.Debug = False,
) -> None:
    """Judge a feeder by AC power flow, by itself or with your own schedule or envelopes."""
    compute("check", locals())
