"""A first case for any feeder, which says what it assumes."""

import datetime
import json
import os
import textwrap
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.bundled import ASSUMED, CASE_FILE, suggest_bundled
from cases.days import as_date, choose_days, describe_days, split_days
from cases.feeders import bundled_feeders, load_feeder
from cases.feeders.pypsa.files import is_pypsa, is_pypsa_object, netcdf_bytes
from cases.feeders.simbench_grids import PREFIX, simbench_code
from cases.magnitudes import power_at
from cases.own_sites import connections, explicit_profiles, supplied_rows
from cases.profiles.alignment import dated, series_of
from cases.profiles.bundled import typical_day
from cases.taken_elements import WIND_TYPES
from netsim.band import LOW_VOLTAGE_KV
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.opendss.outline import is_opendss
from netsim.phases import ALL_PHASES
from netsim.profiles import Profiles
from netsim.schedule import site_index

USUAL_DAY = datetime.date(2026, 6, 21)
MOST_NEW_PLANTS = 20
MOST_INTERVALS, MEANS_OVER = 300, "30min"
# Of a new plant: its size over the peak load of its bus, or else its current.
SOLAR_PER_LOAD, SOLAR_KA = 2.0, 0.02
STEADY_TYPES = r"(?i)chp|fuel|diesel|bio|hydro|gas|batter"
TEMPLATE = """\
{assumed}

mechanism = "envelope-trading"
{keys}

[feeder]
{feeder_keys}
# v_min_pu = 0.9             # the band of every bus
# v_max_pu = 1.1
# slack_vm_pu = 1.02         # the voltage at the external grid
# controllers = "frozen"     # keep the taps where they are stored
# own_violations = "refuse"  # stop where the feeder breaks a limit by itself

# A number, or the name of a column of series.
[tariff]
buy_per_mwh = 300
sell_per_mwh = 80
loss_per_mwh = 100

[envelopes]
revenue = "by-payment"       # or "kept" by the operator, "equal", "by-size" or "losers-first"
# rule = "equal"             # share the room by a rule, in place of the market
# export_floor_mw = 0.0015
"""


@dataclass
class _StarterCase:
    assumed: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    feeder_keys: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    times: pd.DatetimeIndex | None = None

    def add_table(self, name: str, table: pd.DataFrame) -> None:
        self.files[name] = table.to_csv(index=False, float_format="%.6g", lineterminator="\n").encode()


def first_case_files(source: Any, day: Any, allow_root: str | PathLike[str] | None) -> dict[str, bytes]:
    try:
        date = None if day is None else as_date(day)
    except ValueError as error:
        raise InputError(f"day: {error}") from None
    feeder, starter = _load(source, allow_root), _StarterCase()
    starter.feeder_keys.append(f"source = {json.dumps(_keep_source(source, feeder, starter))}")
    if allow_root is not None and is_opendss(feeder.net):
        starter.feeder_keys.append(f"allow_root = {json.dumps(str(Path(allow_root).expanduser().resolve()))}")
    if isinstance(feeder.stored_profiles, str):
        raise InputError(feeder.stored_profiles)
    plants = supplied_rows(feeder.net, "sgen")
    if feeder.stored_profiles:
        date = _follow_own_profiles(feeder.stored_profiles, feeder, date, starter)
    else:
        plants = plants[plants.p_mw > 0]
        _follow_typical_day(plants, date := date or USUAL_DAY, starter)
    if len(plants) or len(supplied_rows(feeder.net, "asymmetric_sgen")):
        starter.keys.append('participants = "generation"  # or "all", or a table')
        starter.assumed.append(
            f"Each bus with a plant{' or storage' * (not is_opendss(feeder.net))} is a participant, with the loads "
            "there. Its plants can be curtailed."
        )
    else:
        _add_plants(feeder, date, starter)
    starter.assumed += [*_limits(feeder), "The tariff is made up: 300 to buy, 80 to sell and 100 for losses, per MWh."]
    starter.assumed.append("The operator returns what each participant pays for its envelopes, so that they are free.")
    lines = [
        line
        for text in starter.assumed
        for line in textwrap.wrap(text, 116, initial_indent="# - ", subsequent_indent="#   ")
    ]
    parts = {"assumed": [ASSUMED, *lines], "keys": starter.keys, "feeder_keys": starter.feeder_keys}
    return starter.files | {
        CASE_FILE: TEMPLATE.format(**{name: "\n".join(part) for name, part in parts.items()}).encode()
    }


def _load(source: Any, allow_root: str | PathLike[str] | None) -> Feeder:
    is_name = isinstance(source, str) and source.replace("-", "").isalnum() and not os.path.exists(source)  # noqa: PTH110
    if is_name and source.strip().lower() not in bundled_feeders() and not source.lower().startswith("feeder"):
        raise InputError(f"{source}: there is no such bundled case, feeder or file; {suggest_bundled(source)}")
    return load_feeder(source, allow_root=allow_root)


def _keep_source(source: Any, feeder: Feeder, starter: _StarterCase) -> str:
    """The case gets a copy of a feeder's files, so that it can be moved."""
    if is_pypsa_object(source):
        starter.files["feeder.nc"] = netcdf_bytes(source)
        return "feeder.nc"
    if not isinstance(source, str | PathLike):
        import pandapower as pp

        starter.files["feeder.json"] = str(pp.to_json(source)).encode()
        return "feeder.json"
    if simbench_code(source):
        return PREFIX + feeder.name
    if isinstance(source, str) and source.strip().lower() in bundled_feeders():
        return feeder.name
    if is_opendss(feeder.net):
        starter.assumed.append("The case reads the OpenDSS model where it is now.")
        return str(Path(source).expanduser().resolve())
    if (path := Path(source)).is_dir():
        tables = [file for file in path.iterdir() if file.is_file() and file.stem.lower() in ("buses", "branches")]
        tables = list(path.glob("*.csv")) if is_pypsa(path) else tables
        starter.files |= {f"feeder/{file.name}": file.read_bytes() for file in tables}
        return "./feeder"
    starter.files[path.name] = path.read_bytes()
    return path.name


def _follow_own_profiles(
    stored: Profiles, feeder: Feeder, date: datetime.date | None, starter: _StarterCase
) -> datetime.date:
    profiles, undated = dated(stored, None, "")
    days = split_days(series_of(profiles), None)
    starter.assumed += ["The feeder's elements follow the profiles stored with it.", *undated]
    if date is None:
        output = _generation_mw(replace(feeder, profiles=profiles))
        date = max(days, key=lambda day: output[day.first : day.end].sum()).date
        if not output.any():
            date = min(days, key=lambda day: abs(day.date - USUAL_DAY.replace(year=day.date.year))).date
        if len(days) > 1 and output.any():
            starter.assumed.append(f"The day is {date}, which has the most generation of {describe_days(days)}.")
    try:
        (day,) = choose_days(days, [(date, date)], f"the profile of {feeder.name}")
    except InputError as error:
        raise InputError(str(error).replace("days: ", "day: ", 1)) from None
    if day.end - day.first > MOST_INTERVALS:
        of_the_day = replace(profiles, shapes=profiles.shapes.iloc[day.first : day.end])
        _follow_means(explicit_profiles(replace(feeder, profiles=of_the_day)), starter)
        return date
    starter.feeder_keys.append('profiles = "own"  # or a table with columns such as load.3.p_kw')
    starter.keys.append(f"day = {date}  # leave it out for `gridclear sweep` or `gridclear check` over every day")
    return date


def _generation_mw(feeder: Feeder) -> np.ndarray:
    """In each row of its profiles."""
    profiles, plants = feeder.profiles, supplied_rows(feeder.net, "sgen")
    if profiles.clock and len(plants):
        rows = np.arange(len(profiles.values))
        return np.asarray(connections(feeder, "sgen", plants, rows).injection.sum().real)
    return np.asarray(profiles.values @ profiles.injection("sgen", plants).real.sum(axis=1))


def _follow_means(profiles: Profiles, starter: _StarterCase) -> None:
    means = replace(profiles, shapes=profiles.shapes.resample(MEANS_OVER).mean())
    columns = {
        f"{element}.{id_}.{variable}": values.to_numpy()
        for element, variable in dict.fromkeys(zip(means.terms.element, means.terms.variable, strict=True))
        for id_, values in means.table(element, variable).items()
    }
    starter.times = means.shapes.index
    starter.add_table("profiles.csv", pd.DataFrame({"time": [time.isoformat() for time in starter.times], **columns}))
    starter.feeder_keys.append('profiles = "profiles.csv"  # or "own"')
    starter.assumed.append(
        "They are too fine for a market, so profiles.csv has their half-hourly means. Peaks are lost."
    )


def _follow_typical_day(plants: pd.DataFrame, date: datetime.date, starter: _StarterCase) -> None:
    day = _add_series(date, ["sun", "use"], starter)
    starter.feeder_keys.append('load_scale = "use"  # a factor on the feeder\'s own loads')
    starter.assumed.append("The feeder has no profiles. Its loads are taken as peaks, and all follow the column use.")
    kind = plants.get("type", pd.Series("", plants.index)).astype(str)
    if len(varying := kind[~kind.str.contains(STEADY_TYPES)]):
        windy = varying.str.contains(WIND_TYPES)
        shapes = {f"sgen.{index}.scaling": day.wind if wind else day.sun for index, wind in windy.items()}
        starter.add_table("profiles.csv", pd.DataFrame({"time": day.time, **shapes}))
        starter.feeder_keys.append('profiles = "profiles.csv"')
        starter.assumed.append(
            f"The p_mw of each static generator is its installed power. By their type, {(~windy).sum()} follow the sun "
            f"and {windy.sum()} the wind in profiles.csv, and {len(plants) - len(varying)} keep their stored output."
        )


def _add_series(date: datetime.date, columns: list[str], starter: _StarterCase) -> pd.DataFrame:
    day, season = typical_day(date)
    starter.add_table("series.csv", day[["time", *columns]])
    starter.keys.append('series = "series.csv"')
    starter.assumed.append(
        f"series.csv is a sunny {season} day in Germany, scaled from SimBench (ODbL) and dated {date}."
    )
    return day


def _add_plants(feeder: Feeder, date: datetime.date, starter: _StarterCase) -> None:
    net, first = feeder.net, np.zeros(1, int)
    loads = pd.concat(
        [connections(feeder, table, supplied_rows(net, table), first) for table in ("load", "asymmetric_load")]
    )
    sites = (SOLAR_PER_LOAD * loads.infer_objects().groupby(["bus", "phase"]).size_mw.sum()).reset_index()
    heads, sized = [*net.ext_grid.bus, *net.trafo.lv_bus], f"{SOLAR_PER_LOAD:g} times the load of its bus"
    lumped = sites.bus.isin(_substation_buses(net)) | (sites.bus.isin(heads) & (sites.phase == ALL_PHASES))
    # A model that has its customers at low voltage has only other feeders and lumps of load above that.
    is_low = sites.bus.map(net.bus.vn_kv) < LOW_VOLTAGE_KV
    lumped |= ~is_low & (is_low.mean() > 0.5)
    if (sites := sites[(sites.size_mw > 0) & ~lumped]).empty:
        buses, sized = supplied_rows(net, "bus"), f"{1000 * SOLAR_KA:g} A"
        kv = buses.vn_kv[~buses.index.isin(heads) | buses.index.isin(heads).all()]
        sites = pd.DataFrame({"bus": kv.index, "phase": ALL_PHASES, "size_mw": power_at(kv.to_numpy(), SOLAR_KA)})
    sites = sites.iloc[np.unique(np.linspace(0, len(sites) - 1, MOST_NEW_PLANTS).round().astype(int))]
    size_mw = sites.size_mw.clip(upper=power_at(sites.bus.map(net.bus.vn_kv), 1.0))
    if "series.csv" not in starter.files:
        _add_sun_to_profiles(feeder, date, starter)
    names = "solar " + sites.bus.astype(str) + np.where(sites.phase == ALL_PHASES, "", " " + sites.phase)
    rows = site_index(names, sites.bus, sites.phase).to_frame(index=False).rename(columns={"participant": "name"})
    starter.add_table("participants.csv", rows.assign(renewable_kw=1000 * size_mw.to_numpy(), renewable_profile="sun"))
    starter.keys.append('participants = "participants.csv"')
    starter.assumed.append(
        f"The feeder has no plants, so participants.csv makes up {len(size_mw)} solar ones, each of {sized}."
    )


def _substation_buses(net: Any) -> set[Any]:
    """Where a load stands for neighbouring feeders, on whichever phase: at a source, and above low voltage at a
    transformer's far end, or behind a regulator at either."""
    windings = net.trafo[net.trafo.lv_bus.map(net.bus.vn_kv) > LOW_VOLTAGE_KV]
    steps_down = windings.hv_bus.map(net.bus.vn_kv) > 1.5 * windings.lv_bus.map(net.bus.vn_kv)
    buses = {*net.ext_grid.bus, *windings.lv_bus[steps_down]}
    return buses | set(windings.lv_bus[windings.hv_bus.isin(buses)])


def _add_sun_to_profiles(feeder: Feeder, date: datetime.date, starter: _StarterCase) -> None:
    """At the intervals of the feeder's own profiles."""
    assert isinstance(feeder.stored_profiles, Profiles)
    series = series_of(dated(feeder.stored_profiles, None, "")[0])
    times, clock = (series.frame.index, series.clock) if starter.times is None else (starter.times, starter.times)
    sun = _add_series(date, ["sun"], starter).sun.to_numpy()[clock.hour]
    starter.add_table("series.csv", pd.DataFrame({"time": [time.isoformat() for time in times], "sun": sun}))


def _limits(feeder: Feeder) -> list[str]:
    from netsim.physics import physics_of

    buses, controllers = feeder.net.bus, len(feeder.control)
    said = [f"Voltages must stay between {buses.min_vm_pu.min():g} and {buses.max_vm_pu.max():g} pu."]
    said += [f"Its tap controllers run: {controllers} in all."] if controllers else []
    try:
        physics_of(Feeder(feeder.name, feeder.net), site_index([], []))
    except InputError as error:
        said.append(f"`check` takes this case, but no market can clear on it as it is. {' '.join(str(error).split())}")
    return said
