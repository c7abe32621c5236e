"""How much more each bus can export and import."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from cases.case import is_case, keys_of, notes_of, uncleared_market
from cases.checked import read_checked
from cases.inverter_keys import InverterKeys
from cases.keys import check_keys
from cases.mechanisms.inverters import with_settings
from cases.tables import TableSource
from gridclear.commands.feeder_options import FeederOptions
from gridclear.commands.options import MOST_INTERVALS_FOR_PYPSA, Changes, changed_case, on_days_left_out, saver
from gridclear.judging.given_envelopes import of_network_alone
from gridclear.judging.hosting import judged_hosting
from gridclear.judging.judge import Judge, Progress, silent
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from markets.market import Market
from netsim.errors import InfeasibleError, InputError
from netsim.feeder import Feeder
from netsim.inverters import Inverter
from netsim.opendss.outline import is_opendss
from netsim.schedule import Schedule
from validation.engines.choice import choose_engine


def hosting(
    feeder: Any,
    *,
    profiles: TableSource | None = None,
    days: Any = None,
    buses: Iterable[Any] | None = None,
    volt_var: Any = None,
    power_factor: float | None = None,
    slack_margin: float | None = None,
    load_margin: float | None = None,
    generation_margin: float | None = None,
    controllers: str | None = None,
    load_scale: float = 1.0,
    v_min: float | None = None,
    v_max: float | None = None,
    v_min_volts: float | None = None,
    v_max_volts: float | None = None,
    band_at: str | None = None,
    v_slack: float | None = None,
    ratings: TableSource | None = None,
    balanced: bool = False,
    zero_sequence: str | None = None,
    max_unbalance: float | None = None,
    set: Changes = None,
    engine: str | None = None,
    allow_root: str | PathLike[str] | None = None,
    out: Folder | None = None,
    format: str = "csv",
    progress: Progress = silent,
) -> Result:
    """Find the largest further export and import at each bus, one at a time, that is safe in every interval.

    The answer is the result's table `hosting`, for all `buses` by default. A new plant follows `volt_var` or
    `power_factor`, or else a case's [inverters]. The other keywords are as in `check`.
    """
    saved = saver(out, format, progress, inputs=(feeder, ratings, profiles))
    options = FeederOptions(locals())
    plant = {
        name: value for name, value in (("volt_var", volt_var), ("power_factor", power_factor)) if value is not None
    }
    inverters = check_keys(InverterKeys, plant, "hosting")
    progress("Reading the feeder")
    refusing = False
    if is_case(feeder):
        keys = {f"feeder.{key}": value for key, value in options.keys.items()}
        case, _ = changed_case(feeder, set, keys, days)
        market = uncleared_market(case)
        name, notes, refusing = case.name, notes_of(case), market.network.refusing
        loaded, existing = options.applied(market.network.feeder), _left_alone(market)
        inverters = inverters if plant else check_keys(InverterKeys, keys_of(case).get("inverters", {}), name)
        unjudged: tuple[str, ...] = ("the case's forecast errors",) * (market.network.uncertainty is not None)
        skips_days = existing.timeline.has_gaps
    elif set:
        raise InputError("set changes the keys of a case, and this is a feeder; use the other options, or make a case")
    else:
        checked = read_checked(feeder, None, days, None, options.keys)
        name, notes, unjudged, skips_days = checked.name, checked.notes, checked.unjudged, checked.skips_days
        loaded, existing = options.applied(checked.feeder, checked.earlier), checked.schedule

    engine = engine or ("fast" if len(existing.p_mw) > MOST_INTERVALS_FOR_PYPSA else "pypsa")
    loaded = replace(loaded, before_taps=True)
    judge = Judge("hosting", name, loaded, engine, progress, (), {"load_scale": options.load_scale}, None, unjudged)
    judge = of_network_alone(judge)
    chosen = choose_engine(judge.feeder, engine, existing.names_phases and loaded.phases.mode != "balanced")
    unjudged = judge.unjudged + (on_days_left_out(chosen) if skips_days else ())
    judge = replace(judge, chosen=chosen, notes=notes + options.notes(chosen), unjudged=unjudged)
    result = judged_hosting(judge, existing, _chosen_buses(loaded, buses), _new_inverter(inverters))
    if refusing and result.verdict == "violations":
        raise InfeasibleError(f'{name}: feeder.own_violations is "refuse". {result.facts["headline"].split(". ")[0]}')
    return saved(result)


def _left_alone(market: Market) -> Schedule:
    """Plants give all their output and loads draw what they need, unmanaged. Batteries and generators stand idle."""
    sites = market.participants.with_storing_loads(controlled=False)
    p_mw = sites.total(
        power.high_mw if device is sites.renewables else np.clip(0, power.low_mw, power.steady_mw)
        for device, power in sites.ranges.items()
    )
    return Schedule(*map(market.network.table, (p_mw, market.network.fixed_mvar, sites.available_mw)))


def _new_inverter(keys: InverterKeys) -> Callable[[float], Inverter]:
    """Volt-watt only lowers a plant's output, and every lower output is safe too. So it is left out."""
    settings = {name: value for name, value in keys if value is not None and name != "volt_watt"}
    return lambda vn_kv: with_settings(Inverter(1.0), settings, vn_kv)


def _chosen_buses(feeder: Feeder, buses: Any) -> pd.Index:
    every = feeder.net.bus.index
    if buses is None:
        return every
    if not (asked := list(buses) if pd.api.types.is_list_like(buses) else [buses]):
        raise InputError("buses is empty; give at least one, or leave it out for all")

    def spelt(bus: Any) -> str:
        return str(bus).lower() if is_opendss(feeder.net) else str(bus)

    known = every.map(spelt)
    if unknown := [str(bus) for bus in asked if spelt(bus) not in known]:
        raise InputError(f"buses: {feeder.name} has no bus {', '.join(unknown)}")
    return every[known.isin([spelt(bus) for bus in asked])]
