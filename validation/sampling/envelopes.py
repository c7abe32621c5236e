"""Judge envelopes by AC power flow: every point of each interval's box must be safe, not only the cleared one."""

from functools import partial
from operator import call

import numpy as np
import pandas as pd

from netsim.cores import in_parallel
from netsim.envelopes import Envelopes
from netsim.errors import ConvergenceError, InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from netsim.progress import Meter
from netsim.schedule import Schedule
from netsim.timeline import format_time
from validation.circuit.grid import blocks
from validation.limits.connections import NOT_IN_ENVELOPES
from validation.limits.recheck import worst_points
from validation.limits.table import extremes, status_of
from validation.phases.choice import PhaseChoice
from validation.proof.box import NO_FLOW, PROVED, REFUTED, SAMPLED, TOO_CLOSE, Proof
from validation.sampling.box_search import BoxSearch
from validation.sampling.issued import Issued
from validation.verdict import EnvelopeVerdict

MIXED_CORNERS = 2000
HUNTS = "a tap controller hunts"


def sample_envelopes(
    feeder: Feeder,
    envelopes: Envelopes,
    mixed_corners: int = MIXED_CORNERS,
    seed: int = 0,
    phases: PhaseChoice | None = None,
) -> EnvelopeVerdict:
    """Search the box from -import_limit to +export_limit of every site for an unsafe point, and try to prove it.

    `mixed_corners` random corners, and a quarter as many interior points, are shared out over the intervals. The
    extreme corners and those that sensitivities point to are tried whatever it is. A second engine repeats the worst.
    By default, `phases` are judged if the feeder or the sites have them.
    """
    for name, value in (("mixed_corners", mixed_corners), ("seed", seed)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise InputError(f"{name} must be a whole number, zero or more; got {value!r}")
    return judge_envelopes(feeder, Issued.of(feeder, envelopes, phases), mixed_corners, seed)


def judge_envelopes(
    feeder: Feeder, issued: Issued, mixed_corners: int = MIXED_CORNERS, seed: int = 0
) -> EnvelopeVerdict:
    """Envelopes are not made to keep the limits of a microgrid's grid connection, so a note stands in for those."""
    bench, boxes, times, hunting = issued.bench, issued.boxes, issued.times, issued.hunting
    rng, random_count = np.random.default_rng(seed), -(-int(mixed_corners) // len(boxes))
    # An interval tries up to a few corners for each site, so blocks shrink with the square of the sites.
    width = bench.size + len(boxes.buses) * (len(boxes.buses) + random_count) // 10
    searches = [BoxSearch(bench, boxes[block]) for block in blocks(len(boxes), width)]
    # Drawn first and in order, so that the points do not depend on the number of threads.
    work = [partial(search.run, search.draw(random_count, rng)) for search in searches]
    meter = Meter(len(boxes), "envelopes searched")
    for search, _ in zip(searches, (in_parallel if bench.shares_cores else map)(call, work), strict=True):
        meter.add(len(search))
    meter = Meter(len(boxes), "proofs tried")
    proofs = [proof for search in searches for proof in search.prove(meter)]
    rechecked = _recheck(issued, searches)

    worst_mw, rank = (np.concatenate([getattr(each, name) for each in searches]) for name in ("worst_mw", "worst_rank"))
    worst = pd.Series(rank).groupby(issued.interval).idxmax().to_numpy()
    violations = bench.violations(times, boxes.points(worst, worst_mw[worst]))
    summary = pd.concat([each for search in searches for each in search.summaries], ignore_index=True)
    table = _proof_table(feeder, issued, searches, proofs, times.isin(violations.time))
    unresolved = np.concatenate([search.unresolved for search in searches])
    counts = {
        "points": len(summary),
        "unsafe_points": int(summary.failing.sum()),
        "unresolved_points": int((~summary.resolved).sum()),
        "rechecked_points": rechecked,
        "violation_count": len(violations),
        "intervals_in_violation": int(violations.time.nunique()),
        **{f"{each}_intervals": int((table.proof == each).sum()) for each in (PROVED, SAMPLED, REFUTED)},
    }
    notes = [note for search in searches for note in search.notes]
    for reason, rows in table[table.proof == SAMPLED].groupby("reason", sort=False):
        notes.append(
            f"The envelopes are sampled but not proved in {len(rows):,} of {len(times):,} intervals, first at "
            f"{format_time(rows.time.iloc[0])}: {reason}."
        )
    if counts["unresolved_points"]:
        notes.append(
            f"No trustworthy power flow was found at {counts['unresolved_points']} of {len(summary)} points inside the "
            "envelopes. The feeder may not carry that much power."
        )
    if hunting.any():
        counts["hunting_intervals"] = int(hunting.sum())
        notes.append(
            f"A tap controller hunts at some points inside the envelopes, first at "
            f"{format_time(times[hunting][0])}. Widen its band to more than one step."
        )
    if any(any(connection.sides()) for connection in connections_of(feeder.net, feeder.name)):
        notes.append(NOT_IN_ENVELOPES)
    status = "unresolved" if hunting.any() else status_of(summary)
    return EnvelopeVerdict(
        status="violations" if status == "safe" and len(violations) else status,
        figures=extremes(summary) | counts,
        violations=violations,
        worst=Schedule(*(pd.DataFrame(part[worst] + 0.0, times, issued.sites) for part in (worst_mw, boxes.q_mvar))),
        notes=tuple(dict.fromkeys(notes)),
        proofs=table,
        failing=(table.proof == REFUTED).to_numpy() | (np.bincount(issued.interval, unresolved) > 0),
    )


def _proof_table(
    feeder: Feeder, issued: Issued, searches: list[BoxSearch], proofs: list[Proof], violated: np.ndarray
) -> pd.DataFrame:
    """Only a violation that the engines have seen refutes an interval."""
    broken, unresolved = (
        np.concatenate([getattr(each, name) for each in searches]) for name in ("broken", "unresolved")
    )
    prover, rows = issued.bench.prover(), []
    for interval, time in enumerate(issued.times):
        at = issued.of_interval(interval)
        proof = prover.of_interval(issued.boxes[at], [proofs[box] for box in at])
        refuted = violated[interval] or broken[at].any()
        if (refuted and proof.status == PROVED) or any(broken[box] and proofs[box].status == PROVED for box in at):
            raise ConvergenceError(
                f"{feeder.name}, {format_time(time)}: a point breaks a limit inside envelopes that were proved safe, "
                "so there is no verdict. This is a fault in gridclear; please report it"
            )
        doubt = HUNTS if issued.hunting[interval] else NO_FLOW if unresolved[at].any() else proof.reason
        reason = "" if refuted else doubt or TOO_CLOSE * (proof.status == REFUTED)
        rows.append((time, REFUTED if refuted else SAMPLED if reason else PROVED, reason, proof.steps))
    return pd.DataFrame(rows, columns=["time", "proof", "reason", "steps"])


def _recheck(issued: Issued, searches: list[BoxSearch]) -> int:
    """Run the worst of all notable points in a second engine, and count them."""
    starts = np.cumsum([0, *map(len, searches)])
    notable = [
        (at + start, *rest) for search, start in zip(searches, starts, strict=False) for at, *rest in search.notable
    ]
    boxes, p_mw, summaries = zip(*notable, strict=True)
    worst = worst_points(pd.concat(summaries, ignore_index=True))
    chosen = np.concatenate(boxes)[worst]
    points = issued.boxes.points(chosen, np.vstack(p_mw)[worst])
    issued.bench.recheck(points, lambda row: format_time(issued.times[issued.interval[chosen[row]]]))
    return len(worst)
