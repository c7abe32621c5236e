"""The nominal voltage of each bus. A script's own bases may be missing or wrong, and OpenDSS solves all the same."""

import math
import statistics
from collections import defaultdict

from netsim.opendss.survey import End, Survey
from netsim.phases import NEUTRAL
from netsim.wording import some

# A nominal voltage over the rating of the winding that feeds it, which is often higher: 433 V feeds 400 V or 380 V.
CREDIBLE = (0.87, 1.06)
WORTH_A_NOTE = 0.02
ROOT_3 = math.sqrt(3)


def voltage_bases(
    survey: Survey, level: dict[str, int], letters: list[str]
) -> tuple[dict[str, float], tuple[str, ...]]:
    """Volts from phase to neutral by bus, and notes. `level` numbers the groups of buses that lines join."""
    rated, of_loads = _rated(survey, level, letters), defaultdict(list)
    for load in survey.of_kind("load"):
        of_loads[level[load.end.bus]].append(rated_volts(load.end, load.phases, letters))
    usual = {group: statistics.median_low(volts) for group, volts in of_loads.items()}
    declared_in = {level[bus]: volts for bus, volts in survey.declared_volts.items() if volts > 0}
    bases, remarks = {}, defaultdict(list)
    for bus, group in level.items():
        declared, rating = survey.declared_volts.get(bus, 0.0), rated.get(group)
        if rating is None:  # nothing feeds it
            bases[bus] = usual.get(group) or declared or 1000.0
            continue
        listed = min(survey.listed_volts, key=lambda volts: abs(volts - rating), default=0.0)
        choices = (
            (declared, ""),
            (declared_in.get(group, 0.0), "that of the buses joined to it"),
            (listed, "the nearest in the model's list"),
            (usual.get(group, 0.0), "the rated voltage of the loads"),
            (rating, "the rated voltage of the supply"),
        )
        bases[bus], origin = next(choice for choice in choices if CREDIBLE[0] <= choice[0] / rating <= CREDIBLE[1])
        if origin:
            fault = f"of {_kv(declared)} does not fit a supply of {_kv(rating)}" if declared else "is missing"
            remarks[f"the voltage base {fault}, so 1 pu is {_kv(bases[bus])}, {origin}"].append(bus)
        elif abs(declared / rating - 1) > WORTH_A_NOTE:
            remarks[f"1 pu is the model's base of {_kv(declared)}, under a supply rated {_kv(rating)}"].append(bus)
    return bases, tuple(f"Bus {some(buses, 1)}: {text}." for text, buses in remarks.items())


def source_volts(end: End, phases: int) -> float:
    """Phase to neutral at 1 pu of its own."""
    return 1000 * end.kv / (1 if phases == 1 else 2 * math.sin(math.pi / phases))


def _kv(volts: float) -> str:
    return f"{volts * ROOT_3 / 1000:.4g} kV"


def _has_neutral(end: End, phases: int, letters: list[str]) -> bool:
    return phases == 1 and any(letters[node] == NEUTRAL for node in end.nodes[:2])


def rated_volts(end: End, phases: int, letters: list[str]) -> float:
    """Phase to neutral. OpenDSS rates one phase by the voltage across it, and more by that between them."""
    return 1000 * end.kv / (1 if _has_neutral(end, phases, letters) else ROOT_3)


def _rated(survey: Survey, level: dict[str, int], letters: list[str]) -> dict[int, float]:
    """For each level, by the source or the windings that feed it. One with an end at the neutral counts first."""
    rated = {level[source.end.bus]: source_volts(source.end, source.phases) for source in survey.of_kind("vsource")}
    waiting = [branch for branch in survey.branches if branch.has_windings]
    while fed := [branch for branch in waiting if any(level[end.bus] in rated for end in branch.ends)]:
        waiting = [branch for branch in waiting if not any(level[end.bus] in rated for end in branch.ends)]
        ends = [(end, branch.phases) for branch in fed for end in branch.ends]
        for end, phases in sorted(ends, key=lambda each: not _has_neutral(each[0], each[1], letters)):
            rated.setdefault(level[end.bus], rated_volts(end, phases, letters))
    return rated
