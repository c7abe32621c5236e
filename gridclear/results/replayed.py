"""A result's feeder in the state in which it was replayed, from the result's own files."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cases.feeders import load_feeder
from cases.feeders.pandapower_json import network_of
from cases.feeders.whole_network import OWN_ELEMENTS
from gridclear.contents.contents import Contents
from netsim.conditions import Conditions
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.opendss.outline import is_opendss
from netsim.phases import ALL_PHASES
from netsim.schedule import BACKGROUND, Schedule, site_index
from netsim.timeline import Timeline, format_time
from validation.circuit.laws import ZIP
from validation.circuit.own_power import read_own_power
from validation.engines.choice import choose_engine
from validation.replay import replay_on

# What is left of the background once the elements that make it up are taken out, in MVA.
ROUNDING_MVA = 1e-10
NO_ROWS = '"index":[],"data":[]'


@dataclass(frozen=True, eq=False)
class Replayed:
    """`schedule` is all that flowed besides the feeder's own elements, with what inverters and converters did.

    `conditions` has the taps after they had reacted. `vm_pu` is time by buses.
    """

    feeder: Feeder
    conditions: Conditions
    schedule: Schedule
    vm_pu: pd.DataFrame
    in_phases: bool
    step_hours: float

    @property
    def times(self) -> pd.DatetimeIndex:
        return self.vm_pu.index

    @cached_property
    def own_mva(self) -> pd.DataFrame:
        """Time by the `table`, `id` and `bus` of the feeder's own elements: what each injected at its voltage."""
        own = read_own_power(self.feeder, None)
        parts = own.parts.assign(bus=self.feeder.net.bus.index[own.parts.bus])
        exponent = np.array([ZIP.index(law) for law in own.laws], int)[parts.law]
        vm_pu = self.vm_pu[parts.bus].fillna(1.0).to_numpy()
        power = (own.by_weights @ own.weights(self.conditions)).T * vm_pu**exponent
        labels = pd.MultiIndex.from_frame(parts[["table", "id", "bus"]])
        return pd.DataFrame(power.T, labels, self.times).groupby(level=labels.names, sort=False).sum().T

    @cached_property
    def sites(self) -> pd.DataFrame:
        """The `participant`, `bus` and `phase` of each column of the schedule, and a `name` that tells it apart."""
        sites = self.schedule.p_mw.columns.to_frame(index=False).assign(phase=self.schedule.phases)
        is_ambiguous = sites.participant.duplicated(keep=False) | (sites.participant == BACKGROUND)
        place = " at bus " + sites.bus.astype(str) + (" " + sites.phase).where(sites.phase != ALL_PHASES, "")
        return sites.assign(name=sites.participant + place.where(is_ambiguous, ""))

    @cached_property
    def site_mva(self) -> np.ndarray:
        return self.schedule.p_mw.to_numpy(float) + 1j * self.schedule.q_mvar.to_numpy(float)


def replayed(result: Contents, time: Any, what: str) -> Replayed:
    """Return the intervals that start at this time or these times, or with None all. `what` is to be made of them."""
    name = result.facts["name"]
    if result.regimes:
        raise InputError(
            f"{name}: a comparison has several schedules; take one of its regimes: {', '.join(result.regimes)}"
        )
    if "network" not in result.documents or "schedule" not in result.tables:
        raise InputError(f"{name}: a result of {result.facts['command']} has no schedule, so it cannot be {what}")
    net = _network(result, "network")
    if is_opendss(net):
        raise InputError(f"{name}: an OpenDSS model has its own phases, neutrals and controls, so it cannot be {what}")
    vm_pu = result.tables.stored["voltages"].wide("vm_pu", "bus")
    every = pd.DatetimeIndex(vm_pu.index, name="time")
    times = every if time is None else _chosen(every, time, name)
    feeder = load_feeder(net)
    schedule = _as_it_flowed(result, feeder, every).changed(lambda table: table.loc[times])
    if (unknown := (schedule.p_mw + schedule.q_mvar).isna().any(axis=1)).any():
        raise InputError(f"{name}: the power at {format_time(times[unknown][0])} is not known; choose other times")
    in_phases = "phase_voltages" in result.tables
    conditions, step_hours = _conditions(result, feeder, times), Timeline(every).step_hours
    state = Replayed(feeder, conditions, schedule, vm_pu.loc[times].set_axis(times), in_phases, step_hours)
    if OWN_ELEMENTS not in result.documents:
        return state
    whole = load_feeder(_network(result, OWN_ELEMENTS))
    return _with_own_elements(state, replace(state, feeder=whole, conditions=_conditions(result, whole, times)))


def _network(result: Contents, document: str) -> Any:
    """Most of a network's tables are empty, and decoding those would take most of the time."""
    entries = result.documents[document]["_object"]
    is_empty = {key: isinstance(entry, dict) and NO_ROWS in str(entry.get("_object")) for key, entry in entries.items()}
    net = network_of({key: entry for key, entry in entries.items() if not is_empty[key]}, result.facts["name"])
    net.name = net.name or result.facts["settings"]["feeder"]
    return net


def _chosen(every: pd.DatetimeIndex, time: Any, name: str) -> pd.DatetimeIndex:
    """A time with no zone is read in the result's own."""
    try:
        stamps = [pd.Timestamp(each) for each in (time if pd.api.types.is_list_like(time) else [time])]
        rows = every.get_indexer([stamp if stamp.tz else stamp.tz_localize(every.tz) for stamp in stamps])
    except Exception:  # pandas has errors of several kinds for what is no time, or is two at a change of the clocks
        rows = np.array([-1])
    if not len(rows) or (rows < 0).any():
        raise InputError(
            f"{name}: {time!s:.80} is not the start of an interval; they start from {format_time(every[0])} to "
            f"{format_time(every[-1])}"
        )
    return every[np.unique(rows)]


def _as_it_flowed(result: Contents, feeder: Feeder, times: pd.DatetimeIndex) -> Schedule:
    rows = result.tables.stored["schedule"].shared()
    first = rows.iloc[: len(rows) // len(times)]
    sites = site_index(first.participant, first.bus, first.get("phase"))

    def wide(column: str) -> pd.DataFrame:
        return pd.DataFrame(rows[column].to_numpy(float).reshape(len(times), len(sites)), times, sites)

    schedule = Schedule(wide("p_mw"), wide("q_mvar"))
    if "inverter_mvar" in rows or not feeder.inverters:
        return schedule
    # A repair's schedule is for the user's own feeder, so it leaves out what the inverters add.
    offered = replace(schedule, plant_mw=wide("plant_mw") if "plant_mw" in rows else None)
    added = replay_on(choose_engine(feeder, "fast", schedule.names_phases), offered).inverters
    return schedule if added is None else schedule.joined(added)


def _conditions(result: Contents, feeder: Feeder, times: pd.DatetimeIndex) -> Conditions:
    conditions = feeder.conditions_at(times)
    if "taps" not in result.tables:
        return conditions
    taps = result.tables.stored["taps"].wide("tap_pos", "element").loc[times, feeder.changers.names].to_numpy()
    return conditions.tapped(np.where(np.isnan(taps), conditions.taps, taps))


def _with_own_elements(state: Replayed, whole: Replayed) -> Replayed:
    """Move the power that `whole` has on named elements out of the schedule's background."""
    both = pd.concat([state.own_mva, -whole.own_mva], axis=1)
    both = both.loc[:, state.vm_pu[both.columns.get_level_values("bus")].notna().any().to_numpy()]
    moved = both.T.groupby(level="bus").sum().T
    sites = site_index([BACKGROUND] * moved.shape[1], moved.columns)
    parts = (pd.DataFrame(part(moved.to_numpy(complex)), state.times, sites) for part in (np.real, np.imag))
    schedule = state.schedule.joined(Schedule(*parts))
    has_power = (np.hypot(schedule.p_mw, schedule.q_mvar) > ROUNDING_MVA).any().to_numpy()
    is_supplied = state.vm_pu[schedule.buses].notna().any().to_numpy()
    is_kept = (has_power & is_supplied) | (schedule.p_mw.columns.get_level_values("participant") != BACKGROUND)
    return replace(whole, schedule=schedule.changed(lambda table: table.loc[:, is_kept]))
