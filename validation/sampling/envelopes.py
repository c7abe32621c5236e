"""Judge envelopes by AC power flow: every point of each interval's box must be safe, not only the cleared one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from netsim.envelopes import Envelopes
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.microgrid_connections import connections_of
from netsim.schedule import Schedule
from netsim.timeline import format_time
from validation.circuit.grid import Grid, blocks
from validation.engines.fallback import solve_fast
from validation.inputs import cell_faults, site_values, sites
from validation.limits.baseline import Baseline
from validation.limits.connections import NOT_IN_ENVELOPES
from validation.limits.recheck import recheck, worst_points
from validation.limits.table import Limits, extremes, status_of
from validation.limits.violations import Solved
from validation.replay import judge
from validation.sampling.box_search import Boxes, BoxSearch
from validation.sampling.corners import BranchCorners
from validation.sampling.tap_reach import at_reachable_taps
from validation.verdict import EnvelopeVerdict

MIXED_CORNERS = 2000
# A solver may return a limit of zero as slightly less.
ROUNDING_MW = 1e-9


def sample_envelopes(
    feeder: Feeder, envelopes: Envelopes, mixed_corners: int = MIXED_CORNERS, seed: int = 0
) -> EnvelopeVerdict:
    """Search the box from -import_limit to +export_limit of every site for an unsafe point, at any tap in reach.

    `mixed_corners` random corners, and a quarter as many interior points, are shared out over the intervals. The
    extreme corners and those that sensitivities point to are tried whatever it is. All run on the fast engine, and
    the worst again in PyPSA; `ConvergenceError` if the two disagree.

    Envelopes are not made to keep the limits of a microgrid's grid connection, so a note stands in for those.
    """
    for name, value in (("mixed_corners", mixed_corners), ("seed", seed)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise InputError(f"{name} must be a whole number, zero or more; got {value!r}")
    limits, boxes = Limits(Grid.from_feeder(feeder), further=()), _boxes(feeder, envelopes)
    labels = envelopes.export_limit_mw
    idle = boxes.points(np.arange(len(boxes)), 0 * boxes.low_mw)
    boxes = replace(boxes, own_past=Baseline(limits, labels.index, idle, sites(labels)[0]).past())
    boxes, interval, hunting = at_reachable_taps(limits.grid, boxes)
    branch_corners, rng = BranchCorners(limits, boxes.buses), np.random.default_rng(seed)
    random_count = -(-int(mixed_corners) // len(boxes))
    worst_mw, rank = np.empty_like(boxes.low_mw), np.empty(len(boxes))
    summaries, notable, notes = [], [], []
    # An interval tries up to a few corners for each site, so blocks shrink with the square of the sites.
    width = limits.grid.circuit.size + len(boxes.buses) * (len(boxes.buses) + random_count) // 10
    for block in blocks(len(boxes), width):
        search = BoxSearch(limits, boxes[block])
        search.run(branch_corners, random_count, rng)
        worst_mw[block], rank[block] = search.worst_mw, search.worst_rank
        summaries += search.summaries
        notable += [(intervals + block.start, p_mw, summary) for intervals, p_mw, summary in search.notable]
        notes += search.notes
    rechecked = _recheck(limits, boxes, labels.index[interval], notable)

    worst = pd.Series(rank).groupby(interval).idxmax().to_numpy()
    points = boxes.points(worst, worst_mw[worst])
    voltage = solve_fast(limits.grid, points)[0]
    at_worst = judge(limits, Solved(labels.index, sites(labels)[0], points, interval[worst], voltage, True), "fast")
    summary = pd.concat(summaries, ignore_index=True)
    counts = {
        "points": len(summary),
        "unsafe_points": int(summary.failing.sum()),
        "unresolved_points": int((~summary.resolved).sum()),
        "rechecked_points": rechecked,
        **{name: at_worst.figures[name] for name in ("violation_count", "intervals_in_violation")},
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
    return EnvelopeVerdict(
        status="unresolved" if hunting.any() else status_of(summary),
        figures=extremes(summary) | counts,
        violations=at_worst.violations,
        worst=Schedule(
            *(pd.DataFrame(part + 0.0, labels.index, labels.columns) for part in (worst_mw[worst], boxes.q_mvar[worst]))
        ),
        notes=tuple(dict.fromkeys(notes)),
    )


def _boxes(feeder: Feeder, envelopes: Envelopes) -> Boxes:
    tables = {"import_limit_mw": envelopes.import_limit_mw, "export_limit_mw": envelopes.export_limit_mw}
    labels, values = envelopes.export_limit_mw, site_values(feeder, "envelopes", **tables)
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
        else site_values(feeder, "envelopes", q_mvar=envelopes.q_mvar)[0]
    )
    return Boxes(sites(labels)[1], feeder.conditions_at(labels.index), -import_mw, export_mw, q_mvar)


def _recheck(
    limits: Limits, boxes: Boxes, times: pd.DatetimeIndex, notable: list[tuple[np.ndarray, np.ndarray, pd.DataFrame]]
) -> int:
    """Run the worst of all notable points in PyPSA, and count them."""
    intervals, p_mw, summaries = zip(*notable, strict=True)
    worst = worst_points(pd.concat(summaries, ignore_index=True))
    chosen = np.concatenate(intervals)[worst]
    points = boxes.points(chosen, np.vstack(p_mw)[worst])
    recheck(limits, points, solve_fast(limits.grid, points)[0], lambda row: format_time(times[chosen[row]]))
    return len(worst)
