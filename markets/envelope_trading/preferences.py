"""How prosumers rank limits that cost them the same. Neither term is counted in any cost."""

import cvxpy as cp
import numpy as np

# As shares of the tariff.
SHORTFALL_RELUCTANCE = 1e-2
EXPORT_TIE_BREAK = 2e-5


def import_shortfall(limit_mw: cp.Expression, request_mw: np.ndarray, unit_mw: float) -> cp.Expression:
    """In MW. It spreads scarce room for import in proportion to the requests."""
    weight = 1 / np.sqrt(2 * unit_mw * np.maximum(request_mw, 1e-3 * unit_mw))
    return SHORTFALL_RELUCTANCE * unit_mw * cp.sum_squares(cp.multiply(weight, request_mw - limit_mw))


def export_distance(limit_mw: cp.Expression, usable_mw: np.ndarray, unit_mw: float) -> cp.Expression:
    """In MW. Where a limit is free, it comes to what the site could export."""
    return EXPORT_TIE_BREAK * unit_mw * cp.sum_squares((limit_mw - usable_mw) / unit_mw)
