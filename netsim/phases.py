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
_THREE_PHASE = re.compile(r"(3|three)(p|ph|phase|phases|~|φ|ø)n?")


def as_phase(text: str) -> str | None:
    """One of `PHASES` for such as "A", "ac", "2", "L1-N", "3ph" or "1.2.3", or else None. Blank is all three."""
    letters = re.sub(r"^ph(ase)?|l(?=[123])|[\s.,+/_-]", "", text.strip().lower().removesuffix(".0"))
    if not text.strip() or _THREE_PHASE.fullmatch(letters):
        return ALL_PHASES
    phase = _BY_LETTERS.get("".join(sorted(letters.removesuffix("n").translate(str.maketrans("123", "abc")))))
    # Two phases and a neutral do not say how the power is shared.
    return None if phase in PAIRS and letters.endswith("n") else phase


@dataclass(frozen=True)
class PhaseSettings:
    """With `mode` "auto", a feeder is judged in three phases if it or the schedule is unbalanced.

    The network of a result that "was-balanced" by choice is judged so again, unless the schedule names phases.
    `typical_zero_sequence` allows typical ratios where the network has no data. None is no limit on unbalance.
    """

    mode: Literal["auto", "balanced", "was-balanced", "three-phase"] = "auto"
    typical_zero_sequence: bool = False
    max_unbalance_percent: float | None = None
