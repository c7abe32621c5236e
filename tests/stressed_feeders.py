"""Seeded tiny feeders at or past their own limits, and what no job on them may do.

`python -m tests.stressed_feeders FIRST LAST` runs every job on those seeds, and prints each fault and the counts.

A job may refuse only on a feeder that is sound by itself, and only if the sites' least power breaks a limit. It may
worsen a limit only as far as that least power does, and a note must then name the cause. The least power is worked
out here from the sites' table, and is replayed without the optimiser. What a continuous tap adds to that within its own
tolerance is counted apart, and needs a note too.
"""

import copy
import itertools
import sys
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import gridclear
from cases.case import market_of
from gridclear.contents.violations import limit_columns
from netsim.allocation import RULES
from netsim.schedule import Schedule
from validation.engines.choice import choose_engine
from validation.replay import FeederJudge, replay_on

JOBS = ("compare", *RULES, "region")
TAPS = (None, "discrete", "continuous")
# The feeder's own peak as a share of its limit: just inside, within the judge's tolerance, and well past.
STRESSES = (0.998, 1.0005, 1.01, 1.05, 1.05, 1.15, 1.15)
TOLERANCE = {"pu": 1e-4, "%": 0.1}
TAP_TOLERANCE = {"pu": 1e-3, "%": 0.1}
EMPTY_NETWORK = pp.create_empty_network()


def street(rng, houses, taps=None, meshed=False, medium_voltage=False):
    """A transformer to bus 1, and a load at each further bus. Return the network and the size of a load in MW."""
    net = copy.deepcopy(EMPTY_NETWORK)
    high_kv, low_kv, sn_mva, load_mw = (110, 20, 25, 2.0) if medium_voltage else (20, 0.4, 0.25, 0.015)
    ohm, km = ((0.16, 0.117), 3.0) if medium_voltage else ((0.64, 0.083), 0.08)
    pp.create_buses(net, houses + 2, [high_kv] + [low_kv] * (houses + 1))
    pp.create_ext_grid(net, 0, 1.0, s_sc_max_mva=100 * sn_mva, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    vk, vkr = (12.0, 0.4) if medium_voltage else (4.0, 1.2)
    pp.create_transformer_from_parameters(
        net, 0, 1, sn_mva, high_kv, low_kv, vkr, vk, 0.0, 0.0, 150, "hv", 0, 4, -4, 1.5, tap_pos=0,
        tap_changer_type="Ratio", vector_group="Dyn", vk0_percent=vk, vkr0_percent=vkr, mag0_percent=100, mag0_rx=0,
        si0_hv_partial=0.9,
    )  # fmt: skip
    ends = [(rng.integers(max(bus - 2, 1), bus), bus) for bus in range(2, houses + 2)] + [(1, houses + 1)] * meshed
    zero_sequence = {"r0_ohm_per_km": 4 * ohm[0], "x0_ohm_per_km": 4 * ohm[1], "c0_nf_per_km": 0.0}
    length_km = km * rng.uniform(0.5, 1.5, len(ends))
    pp.create_lines_from_parameters(net, *np.array(ends).T, length_km, *ohm, 0.0, 5 * load_mw / low_kv, **zero_sequence)
    p_mw = load_mw * rng.uniform(0.5, 1.5, houses)
    pp.create_loads(net, range(2, houses + 2), p_mw, 0.3 * p_mw)
    if taps == "discrete":
        DiscreteTapControl(net, 0, 1.0, rng.choice([1.02, 1.03]))
    elif taps == "continuous":
        ContinuousTapControl(net, 0, 1.01)
    return net, load_mw


def stressed_case(seed):
    """Every 24 seeds in a row hold each blend of taps, loops, phases and reactive demand once."""
    rng = np.random.default_rng(seed)
    taps = TAPS[seed % 3]
    meshed, in_phases, reactive = ((seed // 3 >> bit) & 1 for bit in range(3))
    houses = int(rng.integers(3, 6))
    net, load_mw = street(rng, houses, taps, meshed, medium_voltage=not in_phases and rng.random() < 0.3)
    count = int(rng.integers(2, 4))
    own = rng.permutation([1.0, *rng.choice([rng.uniform(0.3, 0.8), rng.uniform(0.9, 1)], count - 1, replace=False)])
    keys = _limits_near_the_peak(rng, net, load_mw)
    times = pd.date_range("2026-06-01 11:00", periods=count, freq="h", name="time")
    series = pd.DataFrame({"own": own, "sun": rng.uniform(0, 1, count), "home": rng.uniform(0.3, 1, count)}, times)
    series.loc[series.sun < 0.25, "sun"] = 0.0
    sites = []
    for number in range(rng.integers(1, 4)):
        plant_mw = load_mw * rng.uniform(0.3, 2) * (number == 0 or rng.random() < 0.7)
        site = {"name": f"site{number}", "bus": int(rng.integers(2, houses + 2)), "renewable_mw": plant_mw}
        site |= {"demand_mw": load_mw * rng.uniform(0.03, 0.15), "demand_profile": "home", "renewable_profile": "sun"}
        site |= {"power_factor": 0.95 if reactive else 1.0}
        if rng.random() < 0.3:
            site |= {"battery_mw": 0.3 * load_mw, "battery_mwh": 0.6 * load_mw}
        if in_phases:
            site |= {"phase": str(rng.choice(["a", "b", "c", "abc"][: 3 + bool(number)]))}
        sites.append(site)
    feeder = {"source": net, "load_scale": "own", **keys}
    tariff = {"buy_per_mwh": 250, "sell_per_mwh": 50}
    case = gridclear.Case(mechanism="envelope-trading", feeder=feeder, series=series, participants=sites, tariff=tariff)
    return Study(case, pd.DataFrame(sites), series)


def _limits_near_the_peak(rng, net, load_mw):
    """Move the band or a rating to where the feeder's own peak has a chosen stress. Return the feeder's keys."""
    kind = rng.choice(["undervoltage", "undervoltage", "overload", "overload", "overvoltage", "both"])
    if kind == "overvoltage":
        pp.create_sgen(net, net.bus.index[-1], 6 * load_mw)
    stress = rng.choice(STRESSES)
    peak = copy.deepcopy(net)
    pp.runpp(peak, numba=False, run_control=len(net.controller) > 0)
    vm_pu = peak.res_bus.vm_pu
    keys = {"v_min_pu": min(0.95, vm_pu.min() - 0.01), "v_max_pu": max(1.05, vm_pu.max() + 0.01)}
    if kind in ("undervoltage", "both"):
        keys["v_min_pu"] = min(vm_pu.min() + 0.05 * (stress - 1), 0.999)
    if kind in ("overload", "both"):
        net.line.loc[0, "max_i_ka"] = peak.res_line.i_ka[0] / stress
    if kind == "overvoltage":
        keys["v_max_pu"] = max(vm_pu.max() - 0.05 * (stress - 1), 1.011)
    return keys


@dataclass(frozen=True)
class Study:
    case: gridclear.Case
    sites: pd.DataFrame
    series: pd.DataFrame

    def run(self, job):
        """The jobs share one market and one engine, and PyPSA repeats no point. That saves much of the time."""
        with (
            patch("gridclear.commands.options.market_of", return_value=self._market),
            patch("gridclear.commands.options.market_over_series", return_value=self._market),
            patch("gridclear.commands.options.choose_engine", return_value=self._engine),
        ):
            if job == "compare":
                return gridclear.compare(self.case, engine="fast").regimes["envelopes"]
            if job == "region":
                return gridclear.region(self.case, samples=20, engine="fast")
            return gridclear.envelopes(self.case, rule=job, engine="fast")

    @patch.object(FeederJudge, "recheck", lambda *_: None)
    def outcome(self, job):
        """Return how the job ended, which starts with "FAULT" if that is wrong, and the details."""
        try:
            result = self.run(job)
        except gridclear.GridclearError as error:
            rightly = isinstance(error, gridclear.InfeasibleError) and self._must_refuse(job)
            return "rightly refused" if rightly else "FAULT: wrong refusal", str(error)
        summary = result.summary
        worsened = self._worsened(job, result)
        if "unresolved" in (summary["verdict"], summary.get("envelope_verdict")):
            return "FAULT: unresolved", summary["headline"]
        if worsened.empty:
            return "none worsened", ""
        notes = " ".join(summary["notes"])
        if "none of them worse" in notes and worsened.without_schedule.any():
            return "FAULT: a note contradicts the headline", notes
        if len(avoidable := _beyond(worsened, least := self._least(job))):
            if "continuous tap" in notes and _beyond(avoidable, least, TAP_TOLERANCE).empty:
                return "worsened within a continuous tap's tolerance, with a note", ""
            return "FAULT: avoidable worsening", avoidable.iloc[:2].to_string()
        idle_mw = 0 * self._demand_mw
        by_demand = len(_beyond(worsened, self._in_region(idle_mw) if job == "region" else self._replayed(idle_mw)))
        if (cause := "firm demand" if by_demand else "reactive demand") not in notes:
            return "FAULT: no note names the cause", f"{cause}: {notes}"
        return f"worsened by {cause}, with a note", ""

    def _worsened(self, job, result):
        tables = [result.violations, *([result.tables["envelope_violations"]] if job == "compare" else [])]
        if job == "region":
            points = result.tables["region_dispatch"].pivot(index="point", columns="participant", values="p_mw")
            tables += [self._in_region(p_mw) for p_mw in points.to_numpy()[: result.summary["checked_vertices"]]]
        return pd.concat([table[table.worsened] for table in tables], ignore_index=True)

    def _must_refuse(self, job):
        is_sound = self._replayed(0 * self._demand_mw, reactive=False).empty
        return is_sound and len(self._least(job)) > 0

    def _least(self, job):
        """Return the violations at the corners between no active power and the demand that the job must serve."""
        plants_mw = self.sites.renewable_mw.to_numpy()
        if job == "region":
            return self._in_region(-self._demand_mw[self._sunniest] * (plants_mw == 0))
        firm_mw = np.maximum(self._demand_mw - np.outer(self.series.sun, plants_mw), 0) * (job == "compare")
        corners = itertools.product([0, 1], repeat=len(self.sites)) if firm_mw.any() else [0]
        # Sites that were idle until now, or for a part of each interval, have left the taps elsewhere.
        since = np.tri(len(firm_mw)).T[: len(firm_mw) if firm_mw.any() else 1, :, None]
        powers_mw = [-firm_mw * corner * drawing for corner in corners for drawing in since]
        after_a_pause = powers_mw if firm_mw.any() and len(self._engine.feeder.control) else []
        return pd.concat([*map(self._replayed, powers_mw), *map(self._after_a_pause, after_a_pause)])

    def _after_a_pause(self, p_mw):
        """The sites are idle in the first half of each interval."""
        halves = self._engine_of_halves.feeder.load_scale.index
        p_mw = np.kron(p_mw, [[0], [1]])
        q_mvar = (-self._demand_mw * np.tan(np.arccos(self.sites.power_factor.to_numpy()))).repeat(2, axis=0)
        schedule = Schedule(*(pd.DataFrame(each, halves, self._market.network.sites) for each in (p_mw, q_mvar)))
        violations = replay_on(self._engine_of_halves, schedule).violations
        return violations.assign(time=violations.time.dt.floor("h"))

    def _in_region(self, p_mw):
        """The sites join the feeder in the region's interval."""
        during = (np.arange(len(self.series)) == self._sunniest)[:, None]
        violations = self._replayed(during * p_mw, reactive=during)
        return violations[violations.time == self.series.index[self._sunniest]]

    def _replayed(self, p_mw, reactive=True):
        q_mvar = -self._demand_mw * np.tan(np.arccos(self.sites.power_factor.to_numpy())) * reactive
        return replay_on(self._engine, Schedule(*map(self._market.network.table, (p_mw, q_mvar)))).violations

    @property
    def _sunniest(self):
        return int(self.series.sun.argmax())

    @property
    def _demand_mw(self):
        return np.outer(self.series.home, self.sites.demand_mw)

    @cached_property
    def _market(self):
        return market_of(self.case)

    @cached_property
    def _engine_of_halves(self):
        halves = pd.date_range(self.series.index[0], periods=2 * len(self.series), freq="30min", name="time")
        return self._engine.on(self._engine.feeder.on_intervals(halves))

    @cached_property
    def _engine(self):
        return choose_engine(replace(self._market.network.feeder, before_taps=True), "fast", "phase" in self.sites)


def _beyond(violations, others, tolerance=TOLERANCE):
    """Return those that are further past their limit than any of the others is, by more than the tolerance."""
    keys = ["time", *limit_columns(violations)]
    most = others.groupby(keys).excess.max().reindex(pd.MultiIndex.from_frame(violations[keys]), fill_value=0.0)
    return violations[violations.excess.to_numpy() > most.to_numpy() + violations.unit.map(tolerance).to_numpy()]


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        study = stressed_case(seed)
        for job in sys.argv[3:] or JOBS:
            outcome, details = study.outcome(job)
            counts[outcome] += 1
            if outcome.startswith("FAULT"):
                print(f"seed {seed}, {job}: {outcome}: {details}", flush=True)
    print(*(f"{count:5} {outcome}" for outcome, count in sorted(counts.items())), sep="\n")
