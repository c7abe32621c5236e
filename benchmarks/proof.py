"""The proof of envelopes: what it proves, its time beside the sampling's and as a grid grows, and its soundness."""

import copy
import importlib.util
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import gridclear
from benchmarks.figures import Figure, show
from benchmarks.real_grids import BAND, LOAD_SCALE, rural_case, rural_grid
from cases.feeders import load_feeder
from gridclear.judging.judge import Judge
from tests.unbalanced import envelopes_kw
from tests.validation.inverters.random_inverters import past_the_sweeps
from tests.validation.proof.mutants import SOUND
from tests.validation.proof.random_boxes import broken_claims, proof_at, sampled, wrongly_proved
from tests.validation.proof.random_radials import broken_size_claims
from tests.validation.proof.random_steps import outside_the_relaxation
from tests.validation.proof.random_trees import broken_tree_claims, sampled_tree
from validation.engines.choice import choose_engine
from validation.proof import transfers
from validation.proof.prover import Prover
from validation.search.envelopes import BoxSeries, judge_boxes
from validation.search.scaling import provable_factors, safe_factors

CASES = ("rooftop15", "rooftop141", "street26", "european-lv")
SIMBENCH, DAY = "simbench:1-LV-rural1--0-sw", "2016-06-21"
# None of these was looked at while the proof or its tests were written.
SEEDS = range(10_000, 13_000)
TIGHTNESS_STRIDE = 10
TOO_MUCH_KW = 16.0
AS_PROVED = "the largest proved limit"


class OnGrid(NamedTuple):
    """`given_up_percent` is of the room to export or of that to import, whichever loses more.

    `seconds` has the CPU time of an interval's proof, for each size of envelopes.
    """

    is_proved: bool
    given_up_percent: float
    seconds: dict[str, float]


def timed(work: Callable[..., Any], seconds: Counter[str], name: str) -> Callable[..., Any]:
    def run(*arguments: Any) -> Any:
        start = time.process_time()
        found = work(*arguments)
        seconds[name] += time.process_time() - start
        return found

    return run


def of_case(name: str, case: Any) -> Iterator[Figure]:
    """Every regime of `compare` that has envelopes, and the equal envelopes."""
    seconds = Counter[str]()
    with (
        mock.patch.object(Judge, "sample", timed(Judge.sample, seconds, "both")),
        mock.patch.object(Prover, "of_series", timed(Prover.of_series, seconds, "proof")),
    ):
        results = [
            *gridclear.compare(case, engine="fast").regimes.values(),
            gridclear.envelopes(case, rule="equal", engine="fast"),
        ]
    proofs = [each.tables["envelope_proofs"] for each in results if each.summary.get("envelope_verdict") == "safe"]
    proved = np.concatenate([table.proof == "proved" for table in proofs])
    ratio = seconds["proof"] / (seconds["both"] - seconds["proof"])
    yield Figure(
        f"{name}: of {len(proved)} intervals with safe envelopes, not proved", (~proved).sum(), "0", proved.all()
    )
    yield Figure("  most enclosures in an interval", max(table.steps.max() for table in proofs))
    yield Figure("  CPU time of the proof, over that of the sampling", ratio, "<= 1", ratio <= 1)


def balanced(net: Any) -> OnGrid:
    """`envelopes --rule equal --proved` over 24 hours. Its last proof is that of the envelopes as they are issued."""
    seconds = Counter[str]()
    proof = timed(Prover.of_series, seconds, "proof")

    def last(*arguments: Any) -> Any:
        seconds.clear()
        return proof(*arguments)

    with mock.patch.object(Prover, "of_series", last):
        found = gridclear.envelopes(rural_case(net), rule="equal", proved=True, engine="fast").summary
    lost, kept = (
        np.array([found[f"{way}_{key}"] for way in ("export", "import")])
        for key in ("given_up_for_proof_mwh", "capacity_mwh")
    )
    share = (lost / (lost + kept)).max()
    return OnGrid(found["envelope_proof"] == "proved", 100 * share, {AS_PROVED: seconds["proof"] / 24})


def in_three_phases(net: Any) -> OnGrid:
    """One interval, by the judge alone. The plants at low voltage take the phases in turn, and have equal limits."""
    net, buses = copy.deepcopy(net), net.sgen.bus[net.sgen.bus.map(net.bus.vn_kv) < 1].unique()
    net.sgen, net.load["scaling"] = net.sgen.iloc[:0], LOAD_SCALE
    feeder = load_feeder(net, v_min_pu=BAND[0], v_max_pu=BAND[1])
    feeder = replace(feeder, phases=replace(feeder.phases, typical_zero_sequence=True))
    engine, idle_mw = choose_engine(feeder, names_phases=True), np.zeros((1, len(buses)))

    def series(kw: float) -> BoxSeries:
        limits = {(bus, "abc"[at % 3]): (kw / 2, kw) for at, bus in enumerate(buses)}
        return BoxSeries.of_envelopes(engine, envelopes_kw(limits))

    safe_kw = TOO_MUCH_KW * safe_factors(too_much := series(TOO_MUCH_KW), judge_boxes(too_much, 0))[0]
    factor = provable_factors(series(safe_kw), idle_mw, idle_mw)[0]
    seconds = Counter[str]()
    proofs = [
        timed(series(share * safe_kw).proofs, seconds, name)().of_intervals[0].status
        for name, share in ((AS_PROVED, factor), ("two thirds of the safe limit", 2 / 3))
    ]
    return OnGrid(set(proofs) == {"proved"}, 100 * (1 - factor), dict(seconds))


def growth() -> Iterator[Figure]:
    nets = rural_grid(), rural_grid(0.1)
    buses = [len(net.bus) for net in nets]
    for name, work in (("balanced", balanced), ("in three phases", in_three_phases)):
        whole, tenth = map(work, nets)
        is_met = whole.is_proved and whole.given_up_percent <= 0.5
        yield Figure(f"{buses[0]:,} buses, {name}: given up to be proved, %", whole.given_up_percent, "<= 0.5", is_met)
        yield Figure(f"  the same on {buses[1]} buses", tenth.given_up_percent, "proved", tenth.is_proved)
        for size, took in whole.seconds.items():
            yield Figure(f"  proving an interval at {size} (CPU s)", took)
            ratio = took / tenth.seconds[size]
            yield Figure(f"    over that on {buses[1]} buses", ratio, "<= 15", ratio <= 15)


def none_of(name: str, count: int) -> Figure:
    return Figure(f"  {name}", count, "0", not count)


def enclosures(sparsely: bool) -> Iterator[Figure]:
    """Sparse enclosures take the bounds of a radial network's impedances, as on a large feeder."""
    counts = Counter[str]()
    for seed in SEEDS[: len(SEEDS) // 2] if sparsely else SEEDS[len(SEEDS) // 2 :]:
        with mock.patch.object(transfers, "MANY_CELLS", 0):
            claims = broken_claims(found := sampled(seed, general=seed % 3 == 0), SOUND, sparsely)
        counts.update(circuits=1, enclosed=claims is not None, outside=bool(claims))
        if np.isfinite(found.values).all():
            counts.update(wrong=wrongly_proved(found, SOUND, seed, sparsely=sparsely))
        if np.isfinite(found.values).all() and seed % TIGHTNESS_STRIDE == 0:
            proof = proof_at(found, SOUND, np.arange(found.values.shape[1]), 0.001, sparsely)
            counts.update(tried=1, proved=proof.status == "proved")
    kind = "sparse" if sparsely else "dense"
    yield Figure(f"of {counts['circuits']:,} random circuits and boxes, in one {kind} enclosure", counts["enclosed"])
    yield none_of("with a sampled value or derivative outside its bound", counts["outside"])
    yield none_of("proved, with a limit 0.001 % short of a sample", counts["wrong"])
    yield Figure(
        "  of every tenth, proved with all limits 0.1 % beyond the samples, %", 100 * counts["proved"] / counts["tried"]
    )


def outside_bounds(name: str, seeds: range, broken: Callable[[int], Any]) -> Iterator[Figure]:
    """`broken` gives None where no bound is claimed."""
    found = [each for each in map(broken, seeds) if each is not None]
    yield Figure(f"of {len(seeds):,} random {name}, bounded", len(found))
    yield none_of("with a value outside its bound", sum(map(bool, found)))


def past_the_narrowed_sweeps(seed: int) -> int | None:
    narrowings, broken = past_the_sweeps(seed)
    return broken if narrowings else None


def soundness() -> Iterator[Figure]:
    yield from outside_bounds("trees", SEEDS, lambda seed: broken_tree_claims(sampled_tree(seed), SOUND))
    yield from outside_bounds("trees with volt-var", SEEDS[:300], past_the_narrowed_sweeps)
    yield from outside_bounds("radial networks' impedances", SEEDS, lambda seed: broken_size_claims(seed, SOUND))
    yield from outside_bounds("circuits with steps", SEEDS[:1000], lambda seed: outside_the_relaxation(seed, SOUND))
    yield from enclosures(sparsely=False)
    yield from enclosures(sparsely=True)


def measure() -> Iterator[Figure]:
    for name in CASES:
        yield from of_case(name, name)
    if importlib.util.find_spec("simbench"):
        with tempfile.TemporaryDirectory() as folder:
            yield from of_case("a SimBench LV day", gridclear.init(SIMBENCH, Path(folder, "case"), day=DAY))
        yield from growth()
    yield from soundness()


if __name__ == "__main__":
    show(measure())
