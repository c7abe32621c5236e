"""The baseline of a simulation: the same market, had it known what would happen."""

import math
from dataclasses import replace

from gridclear.contents.figure_labels import denoised, number
from markets.outcome import Outcome
from markets.own.market import OwnMarket
from markets.own.rule import Untrained
from markets.rolling.accounts import outcome_of
from markets.rolling.horizon import Horizon
from netsim.errors import GridclearError

# Perfect foresight keeps this much of each plan, and sees a day or the horizon beyond, so that memory stays flat.
FORESIGHT_HOURS = 48
DAY_HOURS = 24
# As a share of the cost. A smaller difference is the solvers' rounding.
SAME_COST = 1e-3
BELOW_FORESIGHT = (
    "The realised cost is below that with perfect foresight, which is no lower bound: breaking limits and emptying "
    "batteries can cost less, and a rule need not minimise it."
)
NO_COPY = (
    "There is no comparison with perfect foresight, which would train {} on the actual values: it keeps a state that "
    "a copy would share, or cannot be copied. Keep its state in the attributes of an object that can be pickled."
)


def with_foresight(outcome: Outcome, horizon: Horizon, untrained: Untrained | None) -> Outcome:
    """Add the costs of the same market, had its forecasts been what happened.

    A function is asked as a copy of how it started, so that the original learns nothing of the actual values.
    """
    real = horizon.actual
    if isinstance(real, OwnMarket):
        if (mechanism := untrained.for_baseline() if untrained else None) is None:
            figures = {**outcome.figures, "perfect_foresight_cost": None}
            return replace(outcome, figures=figures, notes=(*outcome.notes, NO_COPY.format(real.mechanism)))
        real = replace(real, mechanism=mechanism)
    stride = math.ceil(FORESIGHT_HOURS / real.step_hours)
    day = math.ceil(DAY_HOURS / real.step_hours)
    knowing = Horizon(real, real, horizon.method, stride + max(day, horizon.length), stride)
    figures = {name: outcome.figures[name] for name in ("participants_cost", "realised_cost")}
    notes = outcome.notes
    try:
        while knowing.done < knowing.total:
            knowing.step()
        best = outcome_of(knowing, "foresight").figures
        figures |= {
            "perfect_foresight_cost": best["cost"],
            "cost_of_forecast_errors": outcome.figures["cost"] - best["cost"],
            "perfect_foresight_participants_cost": best["participants_cost"],
        }
        if figures["cost_of_forecast_errors"] < -SAME_COST * abs(best["cost"]) - 1e-9:
            notes += (BELOW_FORESIGHT,)
    except GridclearError as error:
        figures["perfect_foresight_cost"] = None
        notes += (f"With perfect foresight there is no outcome to compare with: {error}",)
    return replace(outcome, figures=figures | dict(outcome.figures), notes=notes)


def against_foresight(outcome: Outcome) -> str:
    realised = outcome.figures["realised_cost"]
    best = outcome.figures.get("perfect_foresight_cost")
    if not math.isfinite(realised):
        return " The realised cost is unknown, since it needs the losses of every interval."
    if best is None:
        return ""
    # A difference has no sign to set against what the participants earn.
    (more,) = denoised("cost", [realised - best])
    amount = f"{number(abs(more))} {'more' if more > 0 else 'less'} than" if more else "the same as"
    return f" The total cost is {amount} with perfect foresight."
