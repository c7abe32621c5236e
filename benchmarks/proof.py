"""The proof of envelopes: what it proves of the bundled cases, its time beside the sampling's, and its soundness."""

import importlib.util
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import gridclear
from benchmarks.figures import Figure, show
from gridclear.judging.judge import Judge
from tests.validation.proof.mutants import SOUND
from tests.validation.proof.random_boxes import broken_claims, proof_at, sampled, wrongly_proved
from validation.proof.prover import Prover

CASES = ("rooftop15", "rooftop141", "street26", "european-lv")
SIMBENCH, DAY = "simbench:1-LV-rural1--0-sw", "2016-06-21"
# None of these was looked at while the proof or its tests were written.
SEEDS = range(1000, 4000)
TIGHTNESS_STRIDE = 10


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


def soundness() -> Iterator[Figure]:
    counts = Counter[str]()
    for seed in SEEDS:
        claims = broken_claims(found := sampled(seed, general=seed % 3 == 0), SOUND)
        counts.update(enclosed=claims is not None, outside=bool(claims))
        if np.isfinite(found.values).all():
            counts.update(wrong=wrongly_proved(found, SOUND, seed))
        if np.isfinite(found.values).all() and seed % TIGHTNESS_STRIDE == 0:
            proof = proof_at(found, SOUND, np.arange(found.values.shape[1]), 0.001)
            counts.update(tried=1, proved=proof.status == "proved")
    yield Figure(f"of {len(SEEDS):,} random circuits and boxes, enclosed at once", counts["enclosed"])
    yield Figure(
        "  with a sampled value or derivative outside its bound", counts["outside"], "0", not counts["outside"]
    )
    yield Figure("  proved, with a limit 0.001 % short of a sample", counts["wrong"], "0", not counts["wrong"])
    yield Figure(
        "  of every tenth, proved with all limits 0.1 % beyond the samples, %", 100 * counts["proved"] / counts["tried"]
    )


def measure() -> Iterator[Figure]:
    for name in CASES:
        yield from of_case(name, name)
    if importlib.util.find_spec("simbench"):
        with tempfile.TemporaryDirectory() as folder:
            yield from of_case("a SimBench LV day", gridclear.init(SIMBENCH, Path(folder, "case"), day=DAY))
    yield from soundness()


if __name__ == "__main__":
    show(measure())
