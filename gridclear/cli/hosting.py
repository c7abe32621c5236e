"""The flags of `gridclear hosting`."""

from typing import Annotated

import typer

from gridclear.cli import options
from gridclear.cli.exits import compute
from gridclear.cli.options import flag


def hosting(
    feeder: options.FeederOrCase,
    out: options.Out = None,
    format: options.Format = "csv",
    profiles: options.Profiles = None,
    days: options.Days = None,
    buses: Annotated[
        list[str] | None, typer.Option("--bus", metavar="BUS", help="Only this bus (all). May be repeated.")
    ] = None,
    volt_var: Annotated[str | None, flag("CURVE", "A new plant's curve, as in ieee1547-b (the case's).")] = None,
    power_factor: Annotated[float | None, flag("PF", "Or its power factor. A negative one absorbs.")] = None,
    slack_margin: options.SlackMargin = None,
    load_margin: options.LoadMargin = None,
    generation_margin: options.GenerationMargin = None,
    controllers: options.Controllers = None,
    load_scale: options.LoadScale = 1.0,
    v_min: options.VMin = None,
    v_max: options.VMax = None,
    v_min_volts: options.VMinVolts = None,
    v_max_volts: options.VMaxVolts = None,
    band_at: options.BandAt = None,
    v_slack: options.VSlack = None,
    ratings: options.Ratings = None,
    balanced: options.Balanced = False,
    zero_sequence: options.ZeroSequence = None,
    max_unbalance: options.MaxUnbalance = None,
    assignments: options.Assignments = None,
    engine: options.EngineByLength = None,
    allow_root: options.AllowRoot = None,
    debug: options.Debug = False,
) -> None:
    """Find how much more each bus can export and import, through a series of any length."""
    compute("hosting", locals())
