"""Judge envelopes by AC power flow: every point of each interval's box must be safe, not only the cleared one."""

import numpy as np
import pandas as pd

from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from netsim.schedule import Schedule
from netsim.timeline import format_time
from validation.circuit.grid import blocks
from validation.inputs import cell_faults, site_values, sites
from validation.limits.connections import NOT_IN_ENVELOPES
from validation.limits.recheck import worst_points
from validation.limits.table import extremes, status_of
from validation.phases.choice import PhaseChoice
from validation.sampling.bench import Bench
from validation.sampling.benches import bench_of
from validation.sampling.box_search import BoxSearch
from validation.sampling.boxes import Boxes
from validation.verdict import EnvelopeVerdict

MIXED_CORNERS = 2000
# A solver may return a limit of zero as slightly less.
ROUNDING_MW = 1e-9


def sample_envelopes(
    feeder: Feeder,
    envelopes: Envelopes,
    mixed_corners: int = MIXED_CORNERS,
    seed: int = 0,
    phases: PhaseChoice | None = None,
) -> EnvelopeVerdict:
    """Search the box from -import_limit to +export_limit of every site for an unsafe point, at any tap in reach.

    `mixed_corners` random corners, and a quarter as many interior points, are shared out over the intervals. The
    extreme corners and those that sensitivities point to are tried whatever it is. A second engine repeats the worst.
    By default, `phases` are judged if the feeder or the sites have them.

    Envelopes are not made to keep the limits of a microgrid's grid connection, so a note stands in for those.
    """
    for name, value in (("mixed_corners", mixed_corners), ("seed", seed)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise InputError(f"{name} must be a whole number, zero or more; got {value!r}")
    labels, ranges = envelopes.export_limit_mw, _ranges(feeder, envelopes)
    bench, rng = bench_of(feeder, labels.columns, phases, "envelopes"), np.random.default_rng(seed)
    boxes = Boxes(sites(labels)[1], bench.conditions_at(labels.index), *ranges, bench.own_past(labels.index))
    boxes, interval, hunting = bench.at_reachable_taps(boxes)
    random_count = -(-int(mixed_corners) // len(boxes))
    worst_mw, rank = np.empty_like(boxes.low_mw), np.empty(len(boxes))
    summaries, notable, notes = [], [], []
    # An interval tries up to a few corners for each site, so blocks shrink with the square of the sites.
    width = bench.size + len(boxes.buses) * (len(boxes.buses) + random_count) // 10
    for block in blocks(len(boxes), width):
        search = BoxSearch(bench, boxes[block])
        search.run(random_count, rng)
        worst_mw[block], rank[block] = search.worst_mw, search.worst_rank
        summaries += search.summaries
        notable += [(intervals + block.start, p_mw, summary) for intervals, p_mw, summary in search.notable]
        notes += search.notes
    rechecked = _recheck(bench, boxes, labels.index[interval], notable)

    worst = pd.Series(rank).groupby(interval).idxmax().to_numpy()
    violations = bench.violations(labels.index, boxes.points(worst, worst_mw[worst]))
    summary = pd.concat(summaries, ignore_index=True)
    counts = {
        "points": len(summary),
        "unsafe_points": int(summary.failing.sum()),
        "unresolved_points": int((~summary.resolved).sum()),
        "rechecked_points": rechecked,
        "violation_count": len(violations),
        "intervals_in_violation": int(violations.time.nunique()),
    }
    if counts["unresolved_points"]:
        notes.append(
            f"No trustworthy power flow was found at {counts['unresolved_points']} of {len(summary)} points inside the "
            "envelopes. The feeder may not carry that much power."
        )
    if hunting.any():
        counts["hunting_intervals"] = int(hunting.sum())
        notes.append(
            f"A tap controller hunts at some points inside the envelopes, first at "
            f"{format_time(labels.index[hunting][0])}. Widen its band to more than one step."
        )
    if any(any(connection.sides()) for connection in connections_of(feeder.net, feeder.name)):
        notes.append(NOT_IN_ENVELOPES)
    status = "unresolved" if hunting.any() else status_of(summary)
    return EnvelopeVerdict(
        status="violations" if status == "safe" and len(violations) else status,
        figures=extremes(summary) | counts,
        violations=violations,
        worst=Schedule(
            *(pd.DataFrame(part + 0.0, labels.index, labels.columns) for part in (worst_mw[worst], boxes.q_mvar[worst]))
        ),
        notes=tuple(dict.fromkeys(notes)),
    )


def _ranges(feeder: Feeder, envelopes: Envelopes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least and the most active power, and the reactive power."""
    tables = {"import_limit_mw": envelopes.import_limit_mw, "export_limit_mw": envelopes.export_limit_mw}
    labels, values = envelopes.export_limit_mw, site_values(feeder, "envelopes", True, **tables)
    faults = [
        fault
        for name, limit_mw in zip(tables, values, strict=True)
        for fault in cell_faults("envelopes", labels, limit_mw < -ROUNDING_MW, f"{name} is below zero")
    ]
    if faults:
        raise InputError(faults)
    import_mw, export_mw = np.maximum(values, 0)
    q_mvar = (
        np.zeros(labels.shape)
        if envelopes.q_mvar is None
        else site_values(feeder, "envelopes", True, q_mvar=envelopes.q_mvar)[0]
    )
    return -import_mw, export_mw, q_mvar


def _recheck(
    bench: Bench, boxes: Boxes, times: pd.DatetimeIndex, notable: list[tuple[np.ndarray, np.ndarray, pd.DataFrame]]
) -> int:
    """Run the worst of all notable points in a second engine, and count them."""
    intervals, p_mw, summaries = zip(*notable, strict=True)
    worst = worst_points(pd.concat(summaries, ignore_index=True))
    chosen = np.concatenate(intervals)[worst]
    points = boxes.points(chosen, np.vstack(p_mw)[worst])
    bench.recheck(points, lambda row: format_time(times[chosen[row]]))
    return len(worst)
