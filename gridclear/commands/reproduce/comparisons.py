"""The comparisons that several papers make."""

import numpy as np
from numpy.typing import ArrayLike

from gridclear.commands.reproduce.rows import Row, listed, within
from gridclear.results.result import Result
from markets.settlement import bargain_freely

SAME_OPTIMUM_PERCENT = 0.1
# The papers' splits come from iterative solvers, so their last digits are not exact.
SAME_SPLIT = 0.01


def negotiation_gap(paper: str, central: Result, negotiated: Result) -> Row:
    gap = 100 * abs(negotiated.summary["objective"] / central.summary["objective"] - 1)
    return Row(
        "Negotiation against the central optimum",
        paper,
        f"{gap:.3f} % in {negotiated.summary['iterations']:,} rounds",
        f"The objectives are within {SAME_OPTIMUM_PERCENT} %. Rounds depend on the data, and do not count.",
        gap <= SAME_OPTIMUM_PERCENT,
        (central, negotiated),
    )


def bargained_savings(gain: ArrayLike, weights: ArrayLike) -> np.ndarray:
    own = np.asarray(gain, float)
    return np.asarray(own - bargain_freely(own, np.asarray(weights, float)).payment)


def printed_split(figure: str, printed: ArrayLike, savings: np.ndarray, cause: str = "") -> Row:
    return Row(
        figure,
        listed(np.asarray(printed)),
        listed(savings),
        f"No saving is off by more than {100 * SAME_SPLIT:g} % of the whole gain.",
        within(savings, printed, SAME_SPLIT * savings.sum()),
        papers_inputs=True,
        cause=cause,
    )
