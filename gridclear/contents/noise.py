"""What a solver leaves where the answer is zero. It is shown as zero, and stored as it is."""

from collections.abc import Iterable
from typing import Any

MONEY = "money"
# Half a watt or watt-hour, and about what that is worth.
FLOORS = {
    **dict.fromkeys(("MW", "MWh", "Mvar", "Mvarh", "MVA"), 5e-7),
    **dict.fromkeys(("kW", "kWh"), 5e-4),
    **dict.fromkeys((MONEY, "per MW", "per MWh"), 1e-5),
}
# Money has no unit in its key, so these words tell it.
MONEY_WORDS = {
    "cost", "objective", "gain", "saving", "profit", "payment", "payments", "refund", "refunds", "paid", "budget",
}  # fmt: skip
# Small by nature, or the evidence of how well something was solved.
EXACT_WORDS = {"loss", "gap", "residual", "imbalance", "excess"}


def without_noise(values: Iterable[Any], unit: str) -> list[Any]:
    floor = FLOORS.get(unit, 0)
    return [0.0 if isinstance(value, float) and abs(value) < floor else value for value in values]


def noisy_unit(key: str, unit: str) -> str:
    """The unit whose floor holds for a figure, or "" if it has none."""
    words = set(key.split("_"))
    if words & EXACT_WORDS and not words & {"payment", "payments"}:
        return ""
    return unit or MONEY * bool(words & MONEY_WORDS)
