"""The report's sections, in order. Each takes a `View` and returns its blocks, or none where it has nothing to show."""

from gridclear.report.sections import (
    envelopes,
    feeder,
    flexibility,
    forecast_errors,
    limits,
    money,
    nodal_prices,
    opening,
    overview,
    phases,
    region,
    settlements,
    sharing,
    soft_open_points,
)
from gridclear.report.view import Section

FIGURES, FEEDER = "Figures", "The feeder"
# Those before the figures answer a command's question. Where none has anything to show, the feeder takes their place.
SECTIONS: list[tuple[str, Section]] = [
    ("Absorbable region", region.absorbable),
    ("Side by side", opening.side_by_side),
    (FIGURES, overview.figures),
    ("Edges of the region", region.edges),
    (FEEDER, feeder.drawing),
    ("Voltage", limits.voltage),
    ("Loading", limits.loading),
    ("Phases", phases.by_phase),
    ("Tap positions", limits.taps),
    ("Soft open points", soft_open_points.flows),
    ("Violations", limits.violations),
    ("Forecast errors", forecast_errors.rates),
    ("Envelopes", envelopes.ranges),
    ("Binding limits", envelopes.binding),
    ("Prices", money.prices),
    ("Nodal prices", nodal_prices.prices),
    ("Sharing prices", sharing.user_prices),
    ("Who paid whom", money.payments),
    ("Ways to share the gain", settlements.side_by_side),
    ("Tariff and storage", flexibility.day_ahead),
    ("Intra-day calls", flexibility.intraday),
    ("Convergence", overview.convergence),
    ("Assumed and not checked", overview.assumptions),
]
