"""Sensitivities as sparse constraint rows.

Every site affects every limit, and with hundreds of sites those dense rows take nearly all of the solver's time. Yet
most sites affect a limit only through the trunk, and so about equally.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

# As a share of a row: what summing along the tree leaves in place of a zero.
ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class SparseRows:
    """The true rows are `value + left_out @ vec(change)`, given the `constraints`."""

    value: cp.Expression
    constraints: list[cp.Constraint]
    left_out: sparse.csr_array


def sparse_rows(
    coefficients: np.ndarray, intervals: np.ndarray, change: cp.Expression, thinning: np.ndarray | float
) -> SparseRows:
    """Multiply each row of `coefficients` by the row of `change` of its interval.

    With `thinning`, a row's median goes on the total change, and of the rest the smallest entries are left out, up to
    that share of the row. It may differ from row to row.
    """
    share = np.broadcast_to(0.0 if change.is_constant() else thinning, len(coefficients))[:, None]
    common = np.median(coefficients, axis=1) * (share[:, 0] > 0)
    rest = coefficients - common[:, None]
    ordered = np.sort(abs(rest), axis=1)
    budget = np.maximum(share, ROUNDING) * abs(coefficients).sum(axis=1, keepdims=True)
    kept = abs(rest) >= np.where(ordered.cumsum(axis=1) > budget, ordered, np.inf).min(axis=1, keepdims=True)
    value = _by_interval(rest * kept, intervals, change.shape) @ cp.vec(change, order="C")
    left_out = _by_interval(rest * ~kept * (share > 0), intervals, change.shape)
    if not common.any():
        return SparseRows(value, [], left_out)
    scale = abs(common).max()
    total = cp.Variable(change.shape[0])
    return SparseRows(
        value + cp.multiply(common / scale, total[intervals]), [total == scale * cp.sum(change, axis=1)], left_out
    )


def _by_interval(coefficients: np.ndarray, intervals: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    row, site = np.nonzero(coefficients)
    places = (row, intervals[row] * shape[1] + site)
    return sparse.csr_array((coefficients[row, site], places), (len(intervals), shape[0] * shape[1]))
