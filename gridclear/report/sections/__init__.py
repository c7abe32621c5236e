"""The report's sections, in order. Each takes a `View` and returns its blocks, or none where it has nothing to show."""

from collections.abc import Callable

from gridclear.report.blocks import Block
from gridclear.report.sections import envelopes, feeder, limits, money, overview
from gridclear.report.view import View

SECTIONS: list[tuple[str, Callable[[View], list[Block]]]] = [
    ("Figures", overview.figures),
    ("The feeder", feeder.drawing),
    ("Voltage", limits.voltage),
    ("Loading", limits.loading),
    ("Violations", limits.violations),
    ("Envelopes", envelopes.ranges),
    ("Binding limits", envelopes.binding),
    ("Prices", money.prices),
    ("Who paid whom", money.payments),
    ("Convergence", overview.convergence),
    ("Assumed and not checked", overview.assumptions),
]
