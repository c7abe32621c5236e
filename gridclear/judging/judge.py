"""From a schedule or an outcome to a result. Nothing becomes a result without its AC replay."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from cases.feeders.result_network import result_network_json
from cases.feeders.whole_network import OWN_ELEMENTS, with_own_power
from gridclear.contents.figure_labels import count, envelope_extremes, numbers_of
from gridclear.contents.long_table import LongTable
from gridclear.contents.summary import OVERALL, Summary, further_verdicts, opening, with_headline, worst_verdict
from gridclear.contents.violations import PARTLY_IN_BALANCE
from gridclear.judging.assumptions import INVERTERS_FIRST, STAY_BALANCED, assumptions, has_three_phase_sites
from gridclear.judging.further_verdicts import judge_chances, with_chances, with_stage
from gridclear.judging.headlines import (
    comparison_headline,
    headline,
    notes_on_band,
    notes_on_comfort,
    notes_on_replay,
    phases_not_judged,
    refuted_claims,
)
from gridclear.judging.proofs import envelope_tables, refutation, weakest_proof, with_proved_envelopes
from gridclear.judging.volts import in_volts, low_voltage_levels
from gridclear.judging.worsening import Cause, notes_on_causes, worsened_limits
from gridclear.results.csip_aus import (
    CANNOT_CARRY,
    LENGTH_SETTING,
    csip_aus_tables,
    needs_of_commitments,
    needs_of_issue,
    needs_of_power,
)
from gridclear.results.result import Result
from markets.outcome import Outcome
from netsim.envelopes import Envelopes
from netsim.feeder import Feeder
from netsim.names import is_named
from netsim.schedule import BACKGROUND, Schedule, site_index
from netsim.uncertainty import Uncertainty
from validation.engines.choice import choose_engine, engine_for
from validation.engines.protocol import Engine
from validation.limits.converters import with_idle_terminals
from validation.replay import replay_on
from validation.search.envelopes import EnvelopeVerdict, sample_envelopes
from validation.verdict import Verdict

NO_ENVELOPES = "are for envelopes, and this result has none. Its verdict is on the forecast alone."

Progress = Callable[[str], None]


def silent(_: str) -> None:
    """Take the progress of a caller who asked for none."""


@dataclass(frozen=True, eq=False)
class Judge:
    """All that the results of one command share. `name` is the case's, or the feeder's where there is no case.

    `unjudged` is what the command leaves out, for the headline. `engine_name` is the user's choice for a balanced
    feeder, and `chosen` the engine if the command has made it already. `source` is where the schedule came from. With
    `proved_only`, envelopes are shrunk until they are proved. `causes` gives what may have to worsen a limit.
    """

    command: str
    name: str
    feeder: Feeder
    engine_name: str
    progress: Progress
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    uncertainty: Uncertainty | None = None
    unjudged: tuple[str, ...] = ()
    chosen: Engine | None = None
    source: str = "schedule"
    proved_only: bool = False
    causes: Callable[[], Iterable[Cause]] = tuple

    @cached_property
    def engine(self) -> Engine:
        return engine_for(self.feeder, self.chosen, self.engine_name)

    def result(self, outcome: Outcome, sampled: EnvelopeVerdict | None = None) -> Result:
        """Replay the schedule and sample the envelopes, unless `sampled` holds the verdict on them already."""
        limited = [outcome.envelopes.export_limit_mw.columns] if outcome.envelopes else []
        if (judge := self.of_sites(outcome.schedule.p_mw.columns, *limited)) is not self:
            return judge.result(outcome, sampled)
        if self.proved_only and sampled is None:
            outcome = self.proved(outcome)
        self.progress(f"Replaying {outcome.regime}: {count(len(outcome.schedule.p_mw), 'interval')} of AC power flow")
        schedule = outcome.schedule if self.command == "check" else with_idle_terminals(self.feeder, outcome.schedule)
        verdict = self.replay(schedule)
        summary = self._summary(outcome, verdict)
        # Margins are on each load and plant, which the background of a schedule no longer tells apart.
        keeps_elements = outcome.envelopes is not None and self.feeder.margins.on_power
        tables = _replay_tables(schedule if keeps_elements else schedule.joined(verdict.background), verdict)
        if (envelopes := outcome.envelopes) is not None:
            sampled = sampled or self.sample(outcome.regime, envelopes)
            summary |= {
                "envelope_verdict": sampled.status,
                "envelope_proof": weakest_proof(sampled.proofs.proof),
                "envelope_figures": sampled.figures,
                "worsened_violations": len(worsened_limits(verdict.violations, sampled.violations)),
            }
            if commitments := int(envelopes.committed.sum().sum()):
                summary["commitments"] = commitments
            tables |= envelope_tables(envelopes, sampled) | csip_aus_tables(
                envelopes, self.settings.get(LENGTH_SETTING)
            )
        uncertainty = outcome.exposure.uncertainty if outcome.exposure else self.uncertainty if sampled else None
        summary = self._in_words(summary, outcome, verdict, sampled, uncertainty)
        tables |= {name: LongTable.of(table) for name, table in outcome.tables.items() if name not in tables}
        if uncertainty is not None:
            self.progress(f"Replaying {outcome.regime}: forecast errors")
            chances = judge_chances(self.engine, outcome, uncertainty, sampled.worst if sampled else None)
            summary = with_chances(summary, chances, self.feeder)
            tables["violation_rates"] = LongTable.of(chances.rates)
            tables["error_fits"] = LongTable.of(uncertainty.fit_table())
        for name, schedule in outcome.stages.items():
            stage = self.on(self.feeder.on_intervals(schedule.p_mw.index)).result(Outcome(name, schedule, {}))
            tables |= {f"{name}_{key}": table for key, table in stage.tables.stored.items()}
            summary = with_stage(summary, stage.facts)
        return Result(summary, tables, self._documents(outcome.schedule.p_mw.index, keeps_elements), {})

    def replay(self, schedule: Schedule) -> Verdict:
        return replay_on(self.engine, schedule if self.engine.in_phases else schedule.balanced(), self.source)

    def on(self, feeder: Feeder) -> "Judge":
        """Return a judge of the same network on other intervals or taps."""
        return replace(self, feeder=feeder, chosen=self.engine.on(feeder))

    def of_sites(self, *sites: pd.Index) -> "Judge":
        """Return a judge in three phases if any of these sites name theirs, unless the user has asked for balance."""
        names_phases = any("phase" in each.names for each in sites)
        if names_phases and self.feeder.phases.mode != "balanced" and not self.engine.in_phases:
            return self._in_phases
        return self

    def starting_from(self, taps: np.ndarray) -> "Judge":
        engine = self.engine.starting_from(taps)
        return replace(self, feeder=engine.feeder, chosen=engine)

    def proved(self, outcome: Outcome) -> Outcome:
        if outcome.envelopes is not None:
            self.progress(f"Proving the envelopes of {outcome.regime}")
        return with_proved_envelopes(self.of_sites(outcome.schedule.p_mw.columns).engine, outcome)

    def sample(self, regime: str, envelopes: Envelopes) -> EnvelopeVerdict:
        self.progress(f"Replaying {regime}: points inside its envelopes")
        engine = self.of_sites(envelopes.export_limit_mw.columns).engine
        return sample_envelopes(self.feeder, envelopes, engine=engine, proved_in_full=self.proved_only)

    def comparison(self, results: list[Result], judged: list[Result]) -> Result:
        """Put results side by side. The verdict is the worst among `judged`; the others are there for contrast."""
        regimes = {result.facts["regime"]: result for result in results}
        summaries = {name: result.facts for name, result in regimes.items()}
        names = [result.facts["regime"] for result in judged]
        partly = list(dict.fromkeys(part for name in names for part in summaries[name].get("balanced_only", ())))
        summary: Summary = {
            **opening(self.command, self.name),
            "verdict": worst_verdict(result.verdict for result in judged),
            "judged": names,
            "worsened_violations": sum(summaries[name]["worsened_violations"] for name in names),
            "not_judged": [each for name in names for each in summaries[name]["not_judged"]],
            "assumptions": _merged({name: summaries[name]["assumptions"] for name in names}),
            "refuted": _merged({name: each["refuted"] for name, each in summaries.items()}),
            "notes": _merged({name: each["notes"] for name, each in summaries.items()}),
            "settings": summaries[names[0]]["settings"],
            "regimes": summaries,
        }
        summary = with_headline(summary, comparison_headline(summaries, names))
        if proofs := [summaries[name]["envelope_proof"] for name in names if "envelope_proof" in summaries[name]]:
            summary["envelope_proof"] = weakest_proof(proofs)
        if partly:
            summary["balanced_only"] = partly
        further = (key for each in summaries.values() for key in further_verdicts(each))
        verdicts = dict.fromkeys(["verdict", "envelope_verdict", *further, OVERALL])
        rows = [
            {"regime": name} | {key: each.get(key, "") for key in verdicts} | envelope_extremes(each) | numbers_of(each)
            for name, each in summaries.items()
        ]
        table = pd.DataFrame(
            [{key: float("nan") if value is None else value for key, value in r.items()} for r in rows]
        )
        return Result(summary, {"comparison": LongTable.of(table)}, {}, regimes)

    @cached_property
    def _in_phases(self) -> "Judge":
        return replace(self, chosen=choose_engine(self.feeder, names_phases=True))

    @cached_property
    def _network(self) -> str:
        if not self.engine.in_phases:
            return result_network_json(self.feeder)
        return result_network_json(replace(self.feeder, phases=replace(self.feeder.phases, mode="three-phase")))

    def _documents(self, times: pd.DatetimeIndex, keeps_elements: bool) -> dict[str, str]:
        in_phases = self.engine.in_phases
        if keeps_elements:
            return {"network": with_own_power(self._network, self.feeder, times, in_phases)}
        if is_named(self.feeder.net.bus) and not in_phases:
            return {"network": self._network, OWN_ELEMENTS: with_own_power(self._network, self.feeder, times, False)}
        return {"network": self._network}

    def _in_words(
        self,
        summary: Summary,
        outcome: Outcome,
        verdict: Verdict,
        sampled: EnvelopeVerdict | None,
        uncertainty: Uncertainty | None,
    ) -> Summary:
        """Add the headline, the notes, what the replay refutes, and what was not judged."""
        feeder = self.feeder
        obstacles = self.engine.obstacles
        searched = bool(sampled or uncertainty or self.command in ("region", "hosting"))
        omitted = self.engine.omissions(verdict.loading_percent, verdict.source_mva, searched)
        not_judged = [*self.unjudged, *omitted.not_judged, *verdict.not_judged]
        notes = [*feeder.notes, *self.notes, *outcome.notes, *notes_on_comfort(outcome.tables.get("devices"))]
        notes += [f"Not judged in three phases. {fault.place}: {fault.cause}." for fault in obstacles]
        worsened = worsened_limits(verdict.violations, *([sampled.violations] if sampled else []))
        notes += [
            *verdict.notes,
            *notes_on_band(verdict),
            *notes_on_replay(summary, feeder, verdict.violations, worsened),
        ]
        notes += self._notes_on_causes(worsened, outcome.schedule.p_mw.index)
        refuted = refuted_claims(summary, feeder, verdict.violations, verdict.figures, "for the schedule")
        if sampled:
            notes += sampled.notes
            inside = refuted_claims(summary, feeder, sampled.violations, sampled.figures, "inside the envelopes")
            refuted = inside | refuted
        if sampled and self.engine.in_phases and has_three_phase_sites(outcome):
            notes.append(STAY_BALANCED)
        assumed = assumptions(self.engine, outcome)
        notes += [INVERTERS_FIRST] * (INVERTERS_FIRST in assumed)
        notes += omitted.notes
        if feeder.margins and not sampled and not {"envelopes", "hosting"} & outcome.tables.keys():
            notes.append(f"The margins of {feeder.margins} {NO_ENVELOPES}")
        if outcome.envelopes:
            if needs := needs_of_power(outcome.envelopes, feeder):
                notes.append(
                    f"The CSIP-AUS records limit active power alone. They hold only if {', and if '.join(needs)}."
                )
            if commitments := needs_of_commitments(outcome.envelopes):
                notes.append(f"{CANNOT_CARRY} They hold only if {commitments[0]}.")
            summary["csip_aus_needs"] = commitments + needs + needs_of_issue(outcome.envelopes, self.engine.in_phases)
        if obstacles:
            judged = {"the schedule": True, "the envelopes": sampled, "forecast errors": uncertainty}
            summary["balanced_only"] = parts = [part for part, is_judged in judged.items() if is_judged]
            notes.append(f"{PARTLY_IN_BALANCE}: {' and '.join(parts)}.")
            not_judged.append(phases_not_judged(parts))
        said = headline(summary, verdict.violations, sampled)
        if outcome.envelopes and sampled:
            said += refutation(outcome.envelopes, sampled, said)
        summary |= {
            "refuted": list(refuted.values()),
            "notes": list(dict.fromkeys([*refuted.values(), *notes])),
            "not_judged": not_judged,
            "assumptions": assumed,
        }
        return with_headline(summary, said + in_volts(summary))

    def _notes_on_causes(self, worsened: pd.DataFrame, times: pd.Index) -> Iterable[str]:
        if worsened.empty:
            return ()
        quick = replace(self, chosen=self.engine.quick)
        # A region or a later stage has other intervals than the market, and its own notes.
        causes = (cause for cause in self.causes() if cause.schedule.p_mw.index.equals(times))
        return notes_on_causes(worsened, causes, lambda each: quick.replay(each).violations, self.feeder)

    def _summary(self, outcome: Outcome, verdict: Verdict) -> Summary:
        timeline = outcome.schedule.timeline
        most = self.feeder.phases.max_unbalance_percent
        settings = {
            "feeder": self.feeder.name,
            "buses": verdict.voltages.shape[1],
            "branches": verdict.loading_percent.shape[1],
            "start": timeline.label(0),
            "intervals": len(timeline),
            "step_hours": timeline.step_hours,
            **self.settings,
            "engine": verdict.engine,
            **({} if most is None else {"unbalance_limit_percent": most}),
            **({} if self.feeder.band_at == "all" else {"band_at": self.feeder.band_at}),
            **({"margins": str(self.feeder.margins)} if self.feeder.margins else {}),
            **{f"tolerance_{name}": value for name, value in asdict(self.feeder.tolerance).items()},
        }
        judged = {
            "regime": outcome.regime,
            "verdict": verdict.status,
            **verdict.figures,
            "violations_without_schedule": int(verdict.violations.without_schedule.sum()),
            "worsened_violations": int(verdict.violations.worsened.sum()),
        }
        if levels := low_voltage_levels(self.engine, verdict):
            judged["low_voltage"] = levels
        # A mechanism's figure never takes the place of the replay's.
        figures = {key: value for key, value in outcome.figures.items() if key not in judged}
        claimed = {"claimed": dict(outcome.claimed)} if outcome.claimed else {}
        return cast(Summary, {**opening(self.command, self.name), **judged, **figures, **claimed, "settings": settings})


def _replay_tables(whole: Schedule, verdict: Verdict) -> dict[str, LongTable]:
    """`whole` is the schedule as a result holds it."""
    loading = verdict.loading_percent
    by_phase = {}
    if (phases := verdict.phases) is not None:
        by_phase["phase_voltages"] = LongTable.from_wide(vm_pu=phases.voltages)
        by_phase["phase_branches"] = LongTable(phases.branch_table, len(phases.voltages), phases.conductors)
        if whole.p_mw.columns.empty:
            # schedule.csv needs a row to carry its times.
            bus, phase = next(place for place in phases.voltages.columns if place[0] in verdict.banded)
            idle = pd.DataFrame(0.0, whole.p_mw.index, site_index([BACKGROUND], [bus], [phase]))
            whole = Schedule.at_unity_power_factor(idle)
    return {
        "schedule": _as_it_flowed(whole, verdict.inverters),
        "voltages": LongTable.from_wide(vm_pu=verdict.voltages),
        "branches": LongTable(verdict.branch_table, len(loading), loading.shape[1], {"loading_percent": loading}),
        "violations": LongTable.of(verdict.violations),
        **({} if verdict.taps is None else {"taps": LongTable.of(verdict.taps)}),
        **by_phase,
    }


def _as_it_flowed(schedule: Schedule, inverters: Schedule | None) -> LongTable:
    """The power includes the inverters' part. That has its own columns too, so that a check can take it out."""
    if inverters is None:
        return LongTable.from_wide(p_mw=schedule.p_mw, q_mvar=schedule.q_mvar)
    whole = replace(schedule, plant_mw=None).joined(inverters)
    added = Schedule.at_unity_power_factor(0 * schedule.p_mw).joined(inverters)
    columns = {"plant_mw": added.plant_mw, "inverter_mvar": added.q_mvar + 0.0, "inverter_cut_mw": 0.0 - added.p_mw}
    return LongTable.from_wide(p_mw=whole.p_mw, q_mvar=whole.q_mvar, **columns)


def _merged(notes: Mapping[str, list[str]]) -> list[str]:
    """Give each note once, led by the regimes that it holds for unless that is all of them."""
    holders: dict[str, list[str]] = {}
    for regime, texts in notes.items():
        for text in texts:
            holders.setdefault(text, []).append(regime)
    return [text if len(names) == len(notes) else f"{', '.join(names)}: {text}" for text, names in holders.items()]
