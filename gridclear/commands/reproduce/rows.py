"""One of a paper's figures beside ours, and the test that decides how they relate."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gridclear.results.result import Result

REPRODUCED, SAME_EFFECT, DIFFERS = "reproduced", "same effect", "differs"
NOT_COMPARABLE, NOT_COMPUTED = "not comparable", "not computed"
SAME_DIRECTION, THIN_EVIDENCE = "same direction", "thin evidence"
PASSED = (REPRODUCED, SAME_DIRECTION, SAME_EFFECT, THIN_EVIDENCE)
KINDS = (*PASSED, DIFFERS, NOT_COMPARABLE, NOT_COMPUTED)
# As a share: two costs nearer than this are the same but for the solvers' rounding.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Row:
    """`passed` is the result of `test`. `outcomes` are the judged results that `ours` is taken from.

    `cause` is why the test would fail, where we know. Give it only while the computed values bear it out, so that a
    new fault cannot hide behind an old explanation. `arranged` is what we chose so that the effect could show. It and
    `note` are shown whatever the result. With `direction_only`, the test compares with no value of the paper's.
    `thin` says why a pass shows less than the paper does, if it does.
    """

    figure: str
    paper: str
    ours: str
    test: str
    passed: bool | np.bool_
    outcomes: tuple[Result, ...] = ()
    papers_inputs: bool = False
    direction_only: bool = False
    thin: str = ""
    comparable: bool = True
    cause: str = ""
    arranged: str = ""
    note: str = ""

    @property
    def kind(self) -> str:
        if not self.comparable:
            return NOT_COMPARABLE
        if not self.passed:
            return DIFFERS
        if self.thin:
            return THIN_EVIDENCE
        if not self.papers_inputs:
            return SAME_EFFECT
        return SAME_DIRECTION if self.direction_only else REPRODUCED

    @property
    def unexplained(self) -> bool:
        return self.kind == DIFFERS and not self.cause

    @property
    def why(self) -> str:
        cause = "No cause is known." if self.unexplained else self.thin if self.kind in PASSED else self.cause
        return " ".join(filter(None, [self.arranged and f"Arranged: {self.arranged}", cause, self.note]))


def listed(values: Iterable[float], style: str = ".2f", between: str = ", ") -> str:
    return between.join(format(float(value), f"z{style}") for value in values)


def change(values: Iterable[float], style: str = ".2f") -> str:
    return listed(values, style, " to ")


def change_in_percent(values: Sequence[float], style: str) -> str:
    return f"{change(values, style)} ({100 * (values[1] / values[0] - 1):+.1f} %)"


def within(ours: ArrayLike, wanted: ArrayLike, tolerance: ArrayLike) -> bool:
    """False for a value that is not a number."""
    return bool(np.all(abs(np.asarray(ours) - np.asarray(wanted)) <= np.asarray(tolerance)))


def falls(*values: float) -> bool:
    """Each value is below the one before by more than rounding."""
    return bool((np.diff(values) < -ROUNDING * np.abs(values).max()).all())


def rises(*values: float) -> bool:
    return falls(*reversed(values))
