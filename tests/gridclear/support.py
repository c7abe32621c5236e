"""Small inputs for the front door's tests."""

import json

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from gridclear.cli.commands import app

FORMULA = "=HYPERLINK(1)"
MARKUP = "</script><img src=x onerror=console.error(1)>[/red]%{x}"
NAMES = (FORMULA, MARKUP, "007", "NA")


def street_schedule(peak_mw, times=None):
    """Four houses of `street_feeder` with awkward names, exporting more in each interval."""
    times = pd.date_range("2026-06-01 10:00", periods=3, freq="30min") if times is None else times
    p_mw = np.linspace(0, peak_mw, len(times))
    houses = [
        pd.DataFrame({"time": times, "participant": name, "bus": bus, "p_mw": p_mw})
        for name, bus in zip(NAMES, (9, 8, 7, 6), strict=True)
    ]
    return pd.concat(houses, ignore_index=True)


def command(*arguments):
    return CliRunner(env={"COLUMNS": "80"}).invoke(app, [str(argument) for argument in arguments])


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def strict_json(path):
    def refuse(constant):
        raise AssertionError(f"{path} holds {constant}")

    return json.loads(path.read_text(), parse_constant=refuse)
