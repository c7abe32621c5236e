"""A summary's figures as people read them, for the terminal and the report alike."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from gridclear.contents.noise import noisy_unit, without_noise
from gridclear.contents.summary import Summary, further_verdicts, is_of_worst_points

# In the order shown. Any other figure is named after its key, and comes before these.
REPLAY_LABELS = {
    "loss_mwh": "Losses",
    "v_min_pu": "Lowest voltage",
    "v_max_pu": "Highest voltage",
    "max_loading_percent": "Highest loading",
    "max_unbalance_percent": "Highest unbalance",
    "violation_count": "Violations",
    "violations_without_schedule": "  the feeder's own",
    "worsened_violations": "  caused or worsened",
    "intervals_in_violation": "Intervals in violation",
    "unresolved_intervals": "Unresolved intervals",
    "hunting_intervals": "  with a tap hunting",
    "unrated_branches": "Unrated branches",
    "slack_import_mwh": "Drawn from upstream",
    "slack_export_mwh": "Sent upstream",
}
ENVELOPE_LABELS = {
    "points": "Envelope points tried",
    "unsafe_points": "  unsafe",
    "v_min_pu": "  lowest voltage",
    "v_max_pu": "  highest voltage",
    "max_loading_percent": "  highest loading",
}
EXTREMES = ("v_min_pu", "v_max_pu", "max_loading_percent")
# Of the envelopes' worst points alone, these would mislead: no year has such losses, and other points go further.
OF_A_SCHEDULE = ("loss_mwh", "slack_import_mwh", "slack_export_mwh", *EXTREMES)
# The terminal leaves these out; the rare ones only while they are zero.
DETAILS = ("slack_import_mwh", "slack_export_mwh", "cone_gap")
RARE = ("violations_without_schedule", "unresolved_intervals", "hunting_intervals")
UNITS = {
    "_per_mwh": "per MWh",
    "_per_mw": "per MW",
    "_mwh": "MWh",
    "_mw": "MW",
    "_kw": "kW",
    "_mvarh": "Mvarh",
    "_mvar": "Mvar",
    "_kvar": "kvar",
    "_mva": "MVA",
    "_pu": "pu",
    "_percent": "%",
    "_hours": "h",
}
DECIMALS = {"pu": 4, "%": 1, "kWh": 1}
ON_A_STREET = {"MW": "kW", "MWh": "kWh", "Mvar": "kvar", "Mvarh": "kvarh", "MVA": "kVA"}
# A street's powers are below the first, and the energy that flows or was stopped is below the second.
STREET_MW, STREET_MWH = 0.5, 10
FLOWING = ("slack_import_mwh", "slack_export_mwh", "curtailed_mwh", "cut_mwh")
SIGNIFICANT_DIGITS = 4
ABSENT = "-"


def figure_rows(summaries: Mapping[str, Summary], brief: bool = False) -> list[list[str]]:
    """Rows of a label and one text per summary."""
    columns = list(summaries.values())
    street = is_street(columns)
    own = dict.fromkeys(key for summary in reversed(columns) for key in numbers_of(summary) if key not in REPLAY_LABELS)
    further = dict.fromkeys(key for summary in columns for key in further_verdicts(summary))
    rows = [["Schedule verdict" if further else "Verdict", *(summary["verdict"] for summary in columns)]]
    for stage in dict.fromkeys(name for summary in columns for name in summary.get("stages", ())):
        verdicts = (summary.get("stages", {}).get(stage, {}).get("verdict", ABSENT) for summary in columns)
        rows.append([f"  {stage} stage", *verdicts])
    for key in further:
        rows.append(
            [key.replace("_", " ").capitalize(), *(further_verdicts(each).get(key, ABSENT) for each in columns)]
        )
    left_out = OF_A_SCHEDULE if all(map(is_of_worst_points, columns)) else ()
    for key in (key for key in (*own, *REPLAY_LABELS) if key not in left_out):
        values = [summary.get(key) for summary in columns]
        if any(key in summary for summary in columns) and not (
            brief and (key in DETAILS or (key in RARE and not any(values)))
        ):
            rows.append(_row(key, REPLAY_LABELS.get(key), values, street))
    if "envelope_verdict" in further:
        for key, words in ENVELOPE_LABELS.items():
            rows.append(_row(key, words, [summary.get("envelope_figures", {}).get(key) for summary in columns]))
    if any("envelope_proof" in summary for summary in columns):
        rows.append(["Envelope proof", *(summary.get("envelope_proof", ABSENT) for summary in columns)])
    return rows


def numbers_of(summary: Summary) -> dict[str, float | None]:
    """The figures of a summary: its plain numbers, None where one could not be found."""
    return {
        key: value
        for key, value in summary.items()
        if key != "format_version" and (value is None or type(value) is int or type(value) is float)
    }


def is_street(summaries: Iterable[Summary]) -> bool:
    """Tell whether these figures read best in kW and kWh. The terminal and the report both ask this."""

    def is_small(summary: Summary) -> bool:
        if "slack_import_mwh" not in summary:
            return False
        figures = {key: abs(value or 0) for key, value in numbers_of(summary).items()}
        hours = summary["settings"]["intervals"] * summary["settings"]["step_hours"]
        energy_mwh = sum(figures.get(key, 0) for key in FLOWING)
        powers_mw = [energy_mwh / hours, *(value for key, value in figures.items() if unit_of(key) == "MW")]
        return bool(energy_mwh < STREET_MWH and max(powers_mw) < STREET_MW)

    return all(map(is_small, summaries))


def envelope_extremes(summary: Summary) -> dict[str, float | None]:
    """As columns for a table of figures. The summary's own extremes are only those of its schedule."""
    inside = summary.get("envelope_figures")
    return {f"envelope_{key}": inside.get(key) for key in EXTREMES} if inside else {}


def label(key: str, words: str | None = None, street: bool = False) -> str:
    """A key in words with its unit, as in "Export limit (MW)"."""
    unit = shown_unit(key, street)
    if words is None:
        stem = stem_of(key)
        words = "Power" if stem == "p" else stem.replace("_", " ").capitalize().replace("jain", "Jain")
        words = words.replace("Participants ", "Participants' ")
    return f"{words} ({unit})" if unit else words


def unit_of(key: str) -> str:
    return UNITS.get(key.removeprefix(stem_of(key)), "")


def shown_unit(key: str, street: bool) -> str:
    unit = unit_of(key)
    return ON_A_STREET.get(unit, unit) if street else unit


def stem_of(key: str) -> str:
    return key.removesuffix(next((suffix for suffix in UNITS if key.endswith(suffix)), ""))


def denoised(key: str, values: Iterable[Any]) -> list[Any]:
    return without_noise(values, noisy_unit(key, unit_of(key)))


def shown_values(key: str, values: Iterable[Any], street: bool) -> list[Any]:
    """Return the values in their `shown_unit`, without a solver's noise."""
    scale = 1000 if street and unit_of(key) in ON_A_STREET else 1
    return [None if value is None else scale * value for value in denoised(key, values)]


def figure_texts(key: str, values: Iterable[Any], street: bool = False) -> list[str]:
    """As `numbers`, in the unit of the key's label."""
    return numbers(shown_values(key, values, street), unit_of(key))


def number(value: Any, unit: str = "") -> str:
    return numbers([value], unit)[0]


def numbers(values: list[Any], unit: str = "") -> list[str]:
    """All with the same decimals, enough for the largest, so that a street and a town both read well."""
    given = [value for value in values if value is not None and math.isfinite(value)]
    largest = max(map(abs, given), default=0)
    if unit in DECIMALS:
        style = f"z.{DECIMALS[unit]}f"
    elif all(isinstance(value, int) for value in given) or largest == 0:
        style = "z,.0f"
    elif largest < 1e-5:
        style = "z.1e"
    else:
        style = f"z,.{max(2, SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(largest)))}f"
    return [ABSENT if value is None or not math.isfinite(value) else format(value, style) for value in values]


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def _row(key: str, words: str | None, values: list[Any], street: bool = False) -> list[str]:
    return [label(key, words, street), *figure_texts(key, values, street)]
