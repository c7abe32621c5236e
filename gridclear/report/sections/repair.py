"""What a repair cut."""

from gridclear.report.blocks import Block, Table, Text
from gridclear.report.charts import BLUE, ORANGE, chart, steps
from gridclear.report.view import View


def cuts(view: View) -> list[Block]:
    if "changes" not in view.result.tables or (changes := view.result.changes).empty:
        return []
    scale, unit = (1000, "kW") if changes.cut_mw.max() < 0.5 else (1, "MW")
    exported, traces = changes.p_before_mw > 0, []
    for name, rows, colour in (("export", changes[exported], BLUE), ("import", changes[~exported], ORANGE)):
        if len(rows):
            cut_mw = rows.groupby("time").cut_mw.sum().reindex(view.times, fill_value=0.0)
            traces.append(steps(name, scale * view.points(cut_mw), colour))
    cut = {"cut_mwh": view.step_hours * changes.cut_mw}
    if (cut_mvar := (changes.q_before_mvar - changes.q_mvar).abs()).any():
        cut["cut_mvarh"] = view.step_hours * cut_mvar
    groups = changes.assign(**cut).groupby(["participant", "limit"], sort=False)
    totals = groups[list(cut)].sum().assign(intervals=groups.time.nunique()).reset_index()
    # The long text goes last, so that a phone shows the amounts.
    totals = totals[["participant", *cut, "intervals", "limit"]]
    return [
        Text("The power that was taken off the schedule, and from whom for which limit."),
        chart(traces, f"Cut ({unit})", showlegend=True),
        Table.of(totals.sort_values("cut_mwh", ascending=False, kind="stable"), "changes.csv", view.is_street),
    ]
