"""The options that commands share, and the market and judge that they make of a case."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

from cases.case import Case, judged_length_of, keys_of, load_for, market_of, market_over_series, notes_of, on_days
from cases.days import date_ranges
from cases.mechanisms import left_out
from gridclear.judging.judge import Judge, Progress
from gridclear.judging.worsening import causes_in
from gridclear.results.csip_aus import length_setting
from gridclear.results.destination import Folder, require_format, require_free
from gridclear.results.result import Result
from markets.market import Market
from netsim.errors import InputError
from validation.engines.choice import ENGINES, choose_engine
from validation.engines.protocol import Engine

CaseSource = str | PathLike[str] | Case
Changes = Mapping[str, Any] | None
# Of a negotiation. Above this, the cost can be off by a percent or more.
ROUGHEST_TOLERANCE = 1e-3
# Over more intervals than this, PyPSA would take minutes, so by default it only repeats the worst.
MOST_INTERVALS_FOR_PYPSA = 1000


def require_choice(option: str, value: Any, choices: Iterable[str]) -> None:
    if value not in (choices := tuple(choices)):
        raise InputError(f"{option} cannot be {value!r}; choose from {', '.join(choices)}")


def saver(
    out: Folder | None, format: str, progress: Progress, inputs: Iterable[Any] = ()
) -> Callable[[Result], Result]:
    """What writes a command's result. A destination that will not do is refused now, before the work."""
    require_format(format)
    require_free(out, inputs)

    def saved(result: Result) -> Result:
        if out is not None:
            progress(f"Writing {out}")
            result.save(out, format)
        return result

    return saved


def prepare(
    command: str,
    source: CaseSource,
    set: Changes,
    *,
    keys: Mapping[str, Any],
    settings: Mapping[str, Any],
    engine: str | None,
    progress: Progress,
    days: Any = None,
    any_length: bool = False,
) -> tuple[Market, Judge]:
    """`keys` are the case keys that have options of their own, None where the option was not given.

    Work on a series of `any_length` may choose its `days`. With no `engine`, that length decides.
    """
    require_choice("engine", engine or "pypsa", ENGINES)
    progress("Reading the case")
    case, changes = changed_case(source, set, keys, days)
    market = market_over_series(case, for_rule=command == "envelopes") if any_length else market_of(case)
    given = keys_of(case)
    timeline = market.network.timeline
    engine = engine or ("fast" if len(timeline) > MOST_INTERVALS_FOR_PYPSA else "pypsa")
    settings = {"mechanism": case.mechanism, "model": market.network.model, **settings}
    if proved := given.get("envelopes", {}).get("proved", False):
        settings["envelopes"] = "proved only"
    settings |= length_setting(timeline.times, judged_length_of(case))
    if changes:
        settings["changes"] = ", ".join(f"{key} = {_brief(value)}" for key, value in changes.items())
    feeder = replace(market.network.feeder, before_taps=True)
    uncertainty = market.network.uncertainty
    chosen = choose_engine(feeder, engine, "phase" in market.network.sites.names)
    notes = (*notes_of(case), *market.network.notes)
    if given.get("envelopes", {}).get("first") == "export" and command != "envelopes" and not market.issuing_rule:
        notes += ("envelopes.first had no effect: it is for envelopes by a rule, such as envelopes.rule = equal.",)
    tolerance = given.get("negotiation", {}).get("tolerance") or 0
    if settings.get("solve") == "distributed" and tolerance > ROUGHEST_TOLERANCE:
        notes += (
            f"negotiation.tolerance is {tolerance:g}, so this is a rough agreement. The verdict holds, but costs, "
            "prices and bills may be far from those of --solve central.",
        )
    unjudged = left_out(notes) + (on_days_left_out(chosen) if timeline.has_gaps else ())
    judge = Judge(command, case.name, feeder, engine, progress, notes, settings, uncertainty, unjudged, chosen)
    causes = partial(causes_in, market, serves_demand=command != "envelopes")
    return market, replace(judge, proved_only=proved, causes=causes)


def changed_case(source: CaseSource, set: Changes, keys: Mapping[str, Any], days: Any) -> tuple[Case, dict[str, Any]]:
    """Return the case on these days, and the changes that were made to it."""
    if not isinstance(set, Mapping | None):
        raise InputError("set takes a dictionary of dotted keys and values, such as {'feeder.v_max_pu': 1.04}")
    changes = {**(set or {}), **{key: value for key, value in keys.items() if value is not None}}
    case = load_for(source, changes, chosen_days := date_ranges(days))
    if chosen_days is not None:
        case = on_days(case, changes, chosen_days)
    elif changes:
        case = case.replace(changes)
    return case, changes


def on_days_left_out(engine: Engine) -> tuple[str, ...]:
    """Return what is not judged where a series skips some days."""
    is_regulated = len(engine.feeder.control) > 0 or len(engine.changers) > len(engine.feeder.changers)
    return ("how the taps move on the days left out",) * is_regulated


def _brief(value: Any) -> str:
    return str(value) if isinstance(value, str | int | float | PathLike | None) else f"a {type(value).__name__}"
