"""The phases that a site may be connected to, and how a feeder is judged by them."""

import re
from dataclasses import dataclass
from typing import Literal

ALL_PHASES = "abc"
SINGLE_PHASES = ("a", "b", "c")
PAIRS = ("ab", "bc", "ca")
PHASES = (*SINGLE_PHASES, *PAIRS, ALL_PHASES)
NEUTRAL = "n"
ASYMMETRIC_TABLES = ("asymmetric_load", "asymmetric_sgen")
_BY_LETTERS = {"".join(sorted(phase)): phase for phase in PHASES}


def as_phase(text: str) -> str | None:
    """One of `PHASES` for such as "A", "ac", "2", "L1" or "1.2.3"; None for anything else. Blank is all three."""
    letters = re.sub(r"l(?=[123])|[\s.,+/_-]", "", text.strip().lower().removesuffix(".0"))
    if not letters:
        return None if text.strip() else ALL_PHASES
    return _BY_LETTERS.get("".join(sorted(letters.translate(str.maketrans("123", "abc")))))


@dataclass(frozen=True)
class PhaseSettings:
    """With `mode` "auto", a feeder is judged in three phases if it or the schedule is unbalanced.

    The network of a result that "was-balanced" by choice is judged so again, unless the schedule names phases.
    `typical_zero_sequence` allows typical ratios where the network has no data. None is no limit on unbalance.
    """

    mode: Literal["auto", "balanced", "was-balanced", "three-phase"] = "auto"
    typical_zero_sequence: bool = False
    max_unbalance_percent: float | None = None
