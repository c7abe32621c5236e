"""One community under other mechanisms than its own."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import pandas as pd

from cases.case import Case, keys_of
from cases.keys import spell_key
from cases.mechanisms import as_mechanism
from gridclear.commands.options import Changes
from gridclear.contents.figure_labels import number
from gridclear.contents.noise import FLOORS, MONEY
from gridclear.contents.summary import Summary, bare_headline, overall_verdict, with_headline, worst_verdict
from gridclear.judging.headlines import deficit, deficit_sentence
from gridclear.judging.judge import Judge
from gridclear.results.amending import amended
from gridclear.results.result import Result
from markets.market import Market, Method
from netsim.errors import ConvergenceError, GridclearError, InfeasibleError, InputError
from netsim.schedule import BACKGROUND

Chosen = str | Callable[..., Any]
Several = str | Iterable[Chosen] | Mapping[str, Chosen]
# As a share of the largest bill. A smaller change is the solvers' rounding.
SAME_BILL = 1e-4


def cases_under(case: Case, mechanisms: Any, changes: Changes) -> dict[str, Case]:
    """All are read before any is cleared. A changed key goes to those mechanisms that have it."""
    from cases.mechanisms.switching import takes_key

    if not isinstance(changes, Mapping | None):
        raise InputError("set takes a dictionary of dotted keys and values, such as {'feeder.v_max_pu': 1.04}")
    named, changes, own = _named(mechanisms), dict(changes or {}), keys_of(case)["mechanism"]
    if "mechanism" in map(spell_key, changes):
        raise InputError("mechanisms takes the place of the key mechanism; leave that out of --set")
    # A key that none of them has goes to the case itself, which says what is wrong with it.
    further = {key: value for key, value in changes.items() if not takes_key(own, key)}
    further = {key: value for key, value in further.items() if any(takes_key(each, key) for each in named.values())}
    if common := {key: value for key, value in changes.items() if key not in further}:
        case = case.replace(common)
    cases = {}
    for name, mechanism in named.items():
        with _under(name):
            taken = {key: value for key, value in further.items() if takes_key(mechanism, key)}
            cases[name] = case.replace({"mechanism": mechanism, **taken})
    return cases


def side_by_side(
    cases: Mapping[str, Case], prepared: Callable[[Case], tuple[Market, Judge, Method]], changes: Changes
) -> Result:
    """A mechanism that has no outcome does not stop the others, but leaves the comparison unresolved."""
    results, failures = [], {}
    for name, case in cases.items():
        try:
            with _under(name):
                market, judge, method = prepared(case)
                method.progress(f"Clearing {judge.name} under {name}")
                outcome = replace(market.clear(method), regime=name).with_reactive(market.network.reactive_mvar)
                results.append(judge.result(outcome))
        except (InfeasibleError, ConvergenceError) as error:
            failures[name] = error
    if not results:
        raise next(iter(failures.values()))
    compared, gains = judge.comparison(results, judged=results), _gains(results)
    facts, names = compared.facts, list(cases)
    settings = {**facts["settings"], "mechanism": ", ".join(names)}
    if changes:
        settings["changes"] = ", ".join(f"{key} = {value!s:.60}" for key, value in changes.items())
    summary = {
        "verdict": worst_verdict([facts["verdict"], *(["unresolved"] if failures else [])]),
        "notes": [*(f"No outcome {error}" for error in failures.values()), *facts["notes"]],
        "mechanisms": names,
        "settings": settings,
    }
    tables = {"comparison": _table(compared.comparison, gains, failures), "gains": gains}
    said = _headline(compared, list(failures))
    return amended(compared, with_headline(facts | cast(Summary, summary), said), tables)


def _named(given: Any) -> dict[str, Any]:
    """By the names of their folders in a result."""
    listed = given if pd.api.types.is_list_like(given) else [given]
    pairs: list[tuple[str | None, Any]] = list(given.items()) if isinstance(given, Mapping) else []
    for each in () if pairs else listed:
        pairs += [(None, part) for part in each.split(",") if part.strip()] if isinstance(each, str) else [(None, each)]
    named: dict[str, Any] = {}
    for name, each in pairs:
        if name is not None and not re.fullmatch(r"\w[\w -]{0,58}(?<! )", str(name)):
            raise InputError(f"mechanisms: {name!r} cannot name a folder; use letters, digits, spaces, - and _")
        try:
            mechanism = as_mechanism(each, name)
        except ValueError as error:
            raise InputError(f"mechanisms: {error}") from error
        if (name := str(mechanism if name is None else name)).casefold() in map(str.casefold, named):
            raise InputError(f"mechanisms: {name} is there twice; delete one, or name functions in a dictionary")
        named[name] = mechanism
    if not named:
        raise InputError("mechanisms is empty; give some, as in envelope-trading,double-auction")
    return named


@contextmanager
def _under(name: str) -> Iterator[None]:
    try:
        yield
    except GridclearError as error:
        error.args = (f"under {name}: {error}",)
        raise


def _gains(results: list[Result]) -> pd.DataFrame:
    """Against the first. One who has no bill there, such as a generator that it leaves out, has no gain."""
    bills = {}
    for result in results:
        table = result.tables.get("settlement", pd.DataFrame(columns=["participant", "cost_after"]))
        cost = table[table.participant != BACKGROUND].groupby("participant", sort=False).cost_after.sum()
        bills[result.facts["regime"]] = cost.astype(float)
    first = next(iter(bills.values()))
    parts = [
        pd.DataFrame({"mechanism": name, "participant_cost": cost, "gain": first.reindex(cost.index) - cost})
        for name, cost in bills.items()
    ]
    return pd.concat(parts).reset_index()[["mechanism", "participant", "participant_cost", "gain"]]


def _table(figures: pd.DataFrame, gains: pd.DataFrame, failures: Mapping[str, GridclearError]) -> pd.DataFrame:
    rounding = SAME_BILL * gains.participant_cost.abs().max()
    for name, way in (("gainers", 1), ("losers", -1)):
        figures[name] = figures.regime.map((way * gains.gain > rounding).groupby(gains.mechanism).sum())
    # A mechanism that reports none cannot curtail.
    figures["curtailed_mwh"] = figures.reindex(columns=["curtailed_mwh"]).curtailed_mwh.fillna(0.0)
    if failures:
        words = ["infeasible" if isinstance(error, InfeasibleError) else "unresolved" for error in failures.values()]
        failed = pd.DataFrame({"regime": list(failures), "verdict": words, "overall_verdict": words})
        figures = pd.concat([figures, failed], ignore_index=True)
        figures = figures.fillna(dict.fromkeys(figures.select_dtypes(object), ""))
    figures.insert(1, "mechanism", figures.regime)
    return figures


def _headline(compared: Result, failed: list[str]) -> str:
    headline = bare_headline(compared.facts)
    costs = {name: each.facts["participants_cost"] for name, each in compared.regimes.items()}
    if len(costs) > 1:
        if compared.verdict == "safe":
            headline = re.sub(r", with room to export .*? MWh(?: \(.*?\) to .*? MWh \(.*?\))?\.", ".", headline)
        # The verdict names only one of those that fail, and a bill that is low by breaking limits wins nothing.
        unsafe = [name for name, each in compared.regimes.items() if overall_verdict(each.facts) != "safe"]
        headline += f" Not shown to be safe: {', '.join(unsafe)}." * (len(unsafe) > 1)
        # Nor does one that is low because the market pays out money that nobody put in.
        unfunded = {name: short for name, each in compared.regimes.items() if (short := deficit(each.facts))}
        if unfunded:
            for name in unfunded:
                headline = headline.replace(deficit_sentence(compared.regimes[name].facts), "")
            listed = ", ".join(f"{name} ({number(short)})" for name, short in unfunded.items())
            headline += f" Not ranked, for a deficit in the budget: {listed}."
        if ranked := [name for name in costs if name not in unsafe and name not in unfunded]:
            headline += (
                (" Of the other safe ones, the" if unfunded else " Of the safe ones, the")
                if unsafe or unfunded
                else " The"
            )
            headline += f" participants {_ranking({name: costs[name] for name in ranked})}."
    if failed:
        return f"Unresolved: there is no outcome under {' or '.join(failed)}. Of the rest: {headline}"
    return headline


def _ranking(costs: Mapping[str, float]) -> str:
    """Mechanisms whose costs differ only by rounding share a place."""
    least = min(costs.values())
    most = max(costs.values())
    rounding = SAME_BILL * max(abs(least), abs(most)) + FLOORS[MONEY]
    best = [name for name, cost in costs.items() if cost <= least + rounding]
    worst = [name for name, cost in costs.items() if cost >= most - rounding and name not in best]
    if not worst and len(best) > 1:
        return f"do equally well under {' and '.join(best)}, {_fare(least)}"
    ranking = f"do best under {' and '.join(best)}, {_fare(least)}"
    return f"{ranking}, and worst under {' and '.join(worst)}, {_fare(most)}" if worst else ranking


def _fare(cost: float) -> str:
    return f"{'earning' if cost < 0 else 'paying'} {number(abs(cost))}"
