"""The few figures under the verdict."""

from collections.abc import Iterator

from gridclear.contents.figure_labels import REPLAY_LABELS, count, figure_texts, label, number, unit_of
from gridclear.contents.summary import Summary, further_verdicts, is_of_worst_points
from gridclear.report.blocks import KeyFigure
from gridclear.report.sections.hosting import hosting_key_figures
from gridclear.report.sections.opening import gains
from gridclear.report.sections.region import region_key_figures
from gridclear.report.view import View

# For each extreme: the violation that it shows, and the way in which it gets worse.
EXTREMES = {
    "v_min_pu": ("undervoltage", -1),
    "v_max_pu": ("overvoltage", 1),
    "max_loading_percent": ("overload", 1),
    "max_unbalance_percent": ("unbalance", 1),
}


def key_figures(view: View) -> list[KeyFigure]:
    """Of the regime that gives the verdict. Whatever makes that verdict worse than safe is among them."""
    summary = view.summaries[view.main]
    judged = [*(figure for key in EXTREMES for figure in _extreme(view, key)), *_verdicts(summary)]
    if "region" in view.result.documents:
        return [*region_key_figures(view.result), *judged]
    if "hosting" in view.result.tables:
        return [*hosting_key_figures(view), *judged]
    if "cut_mwh" in summary:
        return [
            *(_figure(summary, key, street=view.is_street) for key in ("cut_mwh", "cut_mvarh") if key in summary),
            *judged,
        ]
    errors = ["cost_of_forecast_errors"] * ("cost_of_forecast_errors" in summary)
    gained = [_gain(summary, key, view.is_street) for key in (*gains(summary)[:1], *errors)]
    return [*judged, *gained, *_cost_of_margins(summary, view.is_street)]


def _cost_of_margins(summary: Summary, street: bool) -> Iterator[KeyFigure]:
    if (percent := summary.get("export_given_up_for_margins_percent")) is not None:
        remark = f"{number(percent, '%')} % of the room without them"
        yield _figure(summary, "export_given_up_for_margins_mwh", remark, street=street)


def _extreme(view: View, key: str) -> Iterator[KeyFigure]:
    """The schedule's, unless envelopes or a stage that are not safe go further. With none, the envelopes'."""
    schedule, (kind, way), unit = view.findings[0], EXTREMES[key], unit_of(key)
    known = [each for each in view.findings if each.figures.get(key) is not None]
    if is_of_worst_points(view.summaries[view.main]) and schedule.verdict == "safe" and len(known) > 1:
        known = known[1:]
        schedule = known[0]
    if not (leading := [each for each in known if each is schedule or each.verdict != "safe"]):
        return
    texts = {each: number(each.figures[key], unit) for each in known}
    shown = max(leading, key=lambda each: way * float(texts[each]))
    remarks = [] if shown is schedule else [shown.where]
    remarks += [f"{text} {each.where}" for each, text in texts.items() if text != texts[shown]]
    limit, tolerance = _widest_limit(view, key)
    past = way * (shown.figures[key] - limit)
    broken = past > tolerance or any((each.violations.kind == kind).any() for each in leading)
    if not broken and past > 0 and texts[shown] != number(limit, unit):
        remarks.append(f"within the tolerance of {tolerance:g} {unit}")
    mark = "violations" if broken else "unresolved" * any(each.verdict == "unresolved" for each in view.findings)
    yield KeyFigure(label(key, REPLAY_LABELS[key]), texts[shown], "; ".join(remarks), mark)


def _widest_limit(view: View, key: str) -> tuple[float, float]:
    """With its tolerance. Only the violations tell of a bus with a narrower band, and of unbalance."""
    settings = view.summary["settings"]
    return {
        "v_min_pu": (view.buses.min_vm_pu.min(), settings["tolerance_voltage_pu"]),
        "v_max_pu": (view.buses.max_vm_pu.max(), settings["tolerance_voltage_pu"]),
        "max_loading_percent": (100, settings["tolerance_loading_percent"]),
    }.get(key, (float("inf"), 0))


def _verdicts(summary: Summary) -> Iterator[KeyFigure]:
    if found := summary["violation_count"]:
        own = summary["violations_without_schedule"]
        yield _figure(summary, "violation_count", f"{own:,} are the feeder's own" if own else "", "violations")
    if unresolved := summary["unresolved_intervals"]:
        yield _figure(summary, "unresolved_intervals", mark="unresolved")
    if sampled := "unsafe_samples_percent" in summary:
        yield _figure(summary, "unsafe_samples_percent", mark="violations" * bool(summary["unsafe_samples_percent"]))
    for name, stage in (stages := summary.get("stages", {})).items():
        yield KeyFigure(f"{name.capitalize()} stage", stage["verdict"], mark=stage["verdict"])
    for key, verdict in (further := further_verdicts(summary)).items():
        yield KeyFigure(label(key), verdict, _grounds(summary, key), verdict)
    if not (found or unresolved or sampled or stages or further):
        yield _figure(summary, "violation_count")


def _grounds(summary: Summary, key: str) -> str:
    if key == "chance_verdict":
        worst, promised = number(summary["worst_rate_percent"], "%"), summary["promised_rate_percent"]
        return f"a limit breaks in up to {worst} % of samples; {promised:g} % promised"
    if key != "envelope_verdict":
        return ""
    inside = summary["envelope_figures"]
    if summary["envelope_verdict"] == "safe":
        return summary.get("envelope_proof", "")
    points = inside.get("unsafe_points" if summary["envelope_verdict"] == "violations" else "unresolved_points")
    return f"at {points:,} of {count(inside['points'], 'point')}" if points else ""


def _gain(summary: Summary, key: str, street: bool) -> KeyFigure:
    """Bills are worded as in the headline."""
    figure = _figure(summary, key, street=street)
    if key != "participants_cost":
        return figure
    return KeyFigure(f"Participants {'earn' if summary['participants_cost'] < 0 else 'pay'}", figure.value.lstrip("-"))


def _figure(summary: Summary, key: str, remark: str = "", mark: str = "", street: bool = False) -> KeyFigure:
    (text,) = figure_texts(key, [summary.get(key)], street)
    return KeyFigure(label(key, REPLAY_LABELS.get(key), street), text, remark, mark)
