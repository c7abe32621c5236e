"""Envelopes with the injections inside them, and the limits that shape them."""

import math

import pandas as pd

from cases.days import LONGEST_DAY_HOURS
from gridclear.contents.contents import Contents
from gridclear.contents.deviations import describe_deviations
from gridclear.contents.violations import added_first, describe
from gridclear.report.blocks import Block, Chart, Choice, Table, Text
from gridclear.report.charts import BLACK, BLUE, ORANGE, SHADE, as_text, chart, compact, steps
from gridclear.report.view import View, per_regime

# The charts of single participants share this many points in each regime.
MOST_POINTS = 5_000
MOST_DATES = 8
PROOFS = (
    "Proved: every point inside the envelopes has a power flow that keeps the limits. Sampled: a search found no "
    "violation, which is no proof. Refuted: a point inside them breaks a limit."
)


def ranges(view: View) -> list[Block]:
    menu = _by_participant(view)
    means = "" if view.stride == 1 else f" Each step is the mean of {view.stride} intervals."
    if any("commitments" in each for each in view.summaries.values()):
        means += " Where it does not reach zero, the site is committed to draw or to export."
    return [Text(f"The shaded range is what may be injected; below zero is import.{means}"), *menu] if menu else []


@per_regime("envelopes")
def _by_participant(view: View, regime: Contents) -> list[Block]:
    stored = regime.tables.stored
    imports, exports = (stored["envelopes"].wide(f"{way}_limit_mw", "participant") for way in ("import", "export"))
    injections = stored["schedule"].wide("p_mw", "participant")[exports.columns]
    most = MOST_POINTS * view.stride // len(view.times)
    nearest_first = (exports - injections).mean().sort_values(kind="stable").index
    shown = exports.columns[exports.columns.isin(nearest_first[:most])]
    tables = (imports, exports, injections)
    options = {f"all {exports.shape[1]} together": [_range(view, *(table.sum(axis=1) for table in tables))]}
    options |= {str(name): [_range(view, *(table[name] for table in tables))] for name in shown}
    menu = Choice("Participant", options)
    if len(shown) == exports.shape[1]:
        return [menu]
    return [menu, Text(f"The menu holds the {len(shown)} nearest to their export limits; envelopes.csv has all.")]


def _range(view: View, imports: pd.Series, exports: pd.Series, injection: pd.Series) -> Chart:
    scale, unit = (1000, "kW") if max(imports.max(), exports.max()) < 0.5 else (1, "MW")
    traces = [
        steps("import limit", -scale * view.points(imports), ORANGE, width=1.5),
        steps("export limit", scale * view.points(exports), BLUE, width=1.5, **SHADE),
        steps("injection", scale * view.points(injection), BLACK, "dot"),
    ]
    return chart(traces, f"Injection ({unit})")


@per_regime("envelopes")
def by_day_and_hour(view: View, regime: Contents) -> list[Block]:
    if len(view.times) * view.step_hours <= LONGEST_DAY_HOURS:
        return []
    stored = regime.tables.stored["envelopes"]
    options = {way: [_calendar(stored.wide(f"{way}_limit_mw", "participant"), way)] for way in ("export", "import")}
    return [Text("Each cell is the lowest limit of the hour, as a mean over the sites."), Choice("Direction", options)]


def _calendar(limit_mw: pd.DataFrame, direction: str) -> Chart:
    mean_mw = limit_mw.mean(axis=1)
    scale, unit = (1000, "kW") if mean_mw.max() < 0.5 else (1, "MW")
    times = pd.DatetimeIndex(mean_mw.index)
    cells = (scale * mean_mw).groupby([times.hour, times.tz_localize(None).normalize()]).min().unstack()
    cells = cells.reindex(columns=pd.date_range(cells.columns[0], cells.columns[-1]))
    days = list(cells.columns.strftime("%Y-%m-%d"))
    trace = {
        "type": "heatmap",
        "x": days,
        "y": cells.index.tolist(),
        "z": [compact(row) for row in cells.to_numpy()],
        "colorscale": "Cividis",
        "colorbar": {"title": {"text": f"{direction.capitalize()}<br>limit ({unit})"}},
        "hovertemplate": f"%{{x}}, hour %{{y}}: %{{z}} {unit}<extra></extra>",
    }
    hours = {"title": {"text": "Hour" if times.tz is None else as_text(f"Hour ({times.tz})")}, "dtick": 3}
    dates = {"title": {"text": "Day"}, "type": "category", "dtick": math.ceil(len(days) / MOST_DATES)}
    return Chart([trace], {"xaxis": dates, "yaxis": hours, "hovermode": "closest"})


@per_regime("envelope_proofs")
def proof(view: View, regime: Contents) -> list[Block]:
    proofs = regime.tables["envelope_proofs"].fillna({"reason": ""})
    groups = proofs.groupby(["proof", "reason"], sort=False).time
    table = groups.agg(intervals="size", first="min", last="max").reset_index()
    blocks: list[Block] = [
        Text(PROOFS),
        Table.of(table if table.reason.any() else table.drop(columns="reason"), "envelope_proofs.csv"),
    ]
    if "envelope_worst_points" in regime.tables and len(violations := regime.tables["envelope_violations"]):
        worst, points = added_first(violations).iloc[0], regime.tables["envelope_worst_points"]
        blocks.append(Text(f"The worst point has {describe(worst)}. Each site stands at this end of its envelope:"))
        at_worst = points[points.time == worst.time].drop(columns="time")
        blocks.append(Table.of(at_worst, "envelope_worst_points.csv", view.is_street))
        if (deviations := regime.tables.get("envelope_worst_deviations")) is not None:
            blocks.append(Text(f"At that point, {describe_deviations(deviations[deviations.time == worst.time])}."))
    return blocks


@per_regime("binding")
def binding(view: View, regime: Contents) -> list[Block]:
    groups = regime.binding.groupby(["direction", "limit"]).time
    table = groups.agg(intervals="nunique", first="min", last="max").reset_index()
    if table.empty:
        return [Text("No limit of the network binds.")]
    return [Table.of(table.sort_values(["direction", "intervals"], ascending=[True, False]), "binding.csv")]
