"""The flags of `gridclear check`."""

from typing import Annotated

import typer

from gridclear.cli import options
from gridclear.cli.exits import compute
from gridclear.cli.options import flag


def check(
    feeder: options.FeederOrCase,
    schedule: Annotated[
        str | None,
        typer.Argument(
            metavar="[SCHEDULE]", help="CSV, Excel or Parquet with time, bus and p_mw. Positive is injection."
        ),
    ] = None,
    out: options.Out = None,
    format: options.Format = "csv",
    envelopes: Annotated[str | None, flag("FILE", "Limits to judge, as envelopes.csv or csip_aus.csv.")] = None,
    slack_margin: options.SlackMargin = None,
    load_margin: options.LoadMargin = None,
    generation_margin: options.GenerationMargin = None,
    profiles: options.Profiles = None,
    days: options.Days = None,
    controllers: options.Controllers = None,
    load_scale: options.LoadScale = 1.0,
    v_min: options.VMin = None,
    v_max: options.VMax = None,
    v_min_volts: options.VMinVolts = None,
    v_max_volts: options.VMaxVolts = None,
    band_at: options.BandAt = None,
    v_slack: options.VSlack = None,
    ratings: options.Ratings = None,
    v_tolerance: Annotated[float | None, flag("PU", "How far outside the band is a violation (0.0001).")] = None,
    loading_tolerance: Annotated[float | None, flag("PERCENT", "How far above 100 % is a violation (0.1).")] = None,
    balanced: options.Balanced = False,
    zero_sequence: options.ZeroSequence = None,
    max_unbalance: options.MaxUnbalance = None,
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
