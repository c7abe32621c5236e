"""Squares of variables that a binary switches off.

Relaxed, a unit can be half on and pay only a quarter of its square. Dividing the square by its binary changes nothing
at 0 or 1, and charges the full half. This is the square's perspective, the tightest convex form that it has.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from netsim.mixed_integer.programme import Point, Programme, plain_bounds

UNSWITCHED = -1


def switches(programme: Programme) -> np.ndarray:
    """For each variable with a square, the column of a binary that holds it at zero when it is off."""
    switch = _through_equalities(programme, _between_zero_and_a_binary(programme))
    return np.where(programme.curvature > 0, switch, UNSWITCHED)


def in_perspective(programme: Programme) -> Programme:
    """The same at whole numbers, and tighter between them. The programme's own variables and rows come first."""
    switch, size = switches(programme), len(programme.linear)
    held = np.flatnonzero(switch != UNSWITCHED)
    pick = sparse.eye_array(size + len(held), format="csr")
    value, on, quotient = pick[held], pick[switch[held]], pick[size:]
    # value² <= quotient * on, with each cone's three rows together.
    cones = sparse.vstack([quotient + on, quotient - on, 2 * value], format="csr")
    cones = cones[np.arange(cones.shape[0]).reshape(3, -1).T.ravel()]
    return replace(
        programme,
        curvature=np.pad(programme.curvature * (switch == UNSWITCHED), (0, len(held))),
        linear=np.append(programme.linear, programme.curvature[held] / 2),
        rows=sparse.vstack([programme.rows @ pick[:size], -cones], format="csr"),
        limit=np.pad(programme.limit, (0, cones.shape[0])),
        cone_sizes=programme.cone_sizes + (3,) * len(held),
    )


def tightly_relaxed(programme: Programme) -> Point:
    """No choice of the integers costs less."""
    point = in_perspective(programme).solve()
    return Point(point.values[: len(programme.linear)], point.duals[: len(programme.limit)], point.cost)


def _between_zero_and_a_binary(programme: Programme) -> np.ndarray:
    """A binary switches itself, and every variable that lies between zero and a multiple of it."""
    inequalities = slice(programme.equalities, programme.linear_rows)
    rows, limit = programme.rows[inequalities], programme.limit[inequalities]
    lower, upper = plain_bounds(rows, limit)
    columns = np.arange(len(lower))
    binary = np.isin(columns, programme.integers) & (lower == 0) & (upper == 1)
    pairs = rows[(np.diff(rows.indptr) == 2) & (limit == 0)]
    order = np.argsort(pairs.data.reshape(-1, 2), axis=1)
    (top, held), (negative, positive) = (
        np.take_along_axis(each.reshape(-1, 2), order, axis=1).T for each in (pairs.indices, pairs.data)
    )
    found = (negative < 0) & (positive > 0) & binary[top] & (lower[held] >= 0)
    switch = np.full(len(lower), UNSWITCHED)
    switch[held[found]] = top[found]
    return np.where(binary, columns, switch)


def _through_equalities(programme: Programme, switch: np.ndarray) -> np.ndarray:
    """Also the variables that equal a sum of others, all with the same switch."""
    rows = programme.rows[: programme.equalities]
    rows = rows[(programme.limit[: programme.equalities] == 0) & (np.diff(rows.indptr) > 1)]
    if not rows.shape[0]:
        return switch
    known, starts = switch[rows.indices], rows.indptr[:-1]
    unknown = known == UNSWITCHED
    lowest, highest = (
        np.minimum.reduceat(np.where(unknown, len(switch), known), starts),
        np.maximum.reduceat(known, starts),
    )
    row = np.repeat(np.arange(len(starts)), np.diff(rows.indptr))
    found = unknown & ((np.add.reduceat(unknown, starts) == 1) & (lowest == highest))[row]
    wider = switch.copy()
    wider[rows.indices[found]] = highest[row[found]]
    return wider
