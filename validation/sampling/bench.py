"""What every kind of sampling asks of a feeder, whether it is judged in balance or in three phases."""

from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np
import pandas as pd

from netsim.conditions import Conditions
from validation.circuit.boxes import Boxes
from validation.circuit.grid import Points
from validation.limits.screening import Screening
from validation.proof.prover import Prover
from validation.sampling.uphill import Tangent

Candidates = Iterable[tuple[int, np.ndarray]]
"""Pairs of a box and some points in it, by sites."""


class Bench(Protocol):
    """A feeder with its sites and limits. Points have a column of power for each of those sites."""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each limit."""

    @property
    def size(self) -> int:
        """About how many values a point takes to solve and read."""

    @property
    def shares_cores(self) -> bool:
        """Whether several threads may use it at once, and gain by that."""

    @property
    def has_exact_tangents(self) -> bool:
        """Whether they are those of the engine that judges the points."""

    def conditions_at(self, times: pd.DatetimeIndex) -> Conditions: ...

    def before_taps(self, series: Points) -> Points:
        """Consecutive intervals, each with the taps where the last one left them."""

    def screen(self, points: Points) -> Screening:
        """Each point before the controllers react and after, at the worse of the two. One that hunts is unresolved."""

    def screen_at_taps(self, points: Points) -> Screening:
        """With the taps held where the points have them."""

    def recheck(self, points: Points, label: Callable[[int], str]) -> None:
        """`ConvergenceError` unless a second engine agrees at these points, which have been screened."""

    def own_past(self, times: pd.DatetimeIndex, idle: Points) -> np.ndarray | None:
        """As `Points.own_past`, for every interval. None if the feeder and the background of `idle` break no limit."""

    def at_reachable_taps(self, boxes: Boxes) -> tuple[Boxes, np.ndarray, np.ndarray]:
        """Each box at each state of the taps that it must hold for, the interval of each, and which intervals hunt."""

    def first_corners(self, boxes: Boxes) -> Candidates:
        """The corners that the feeder's shape and its slopes point to, before any search."""

    def uphill(self, boxes: Boxes, intervals: np.ndarray, p_mw: np.ndarray) -> list[np.ndarray]:
        """From a point in each of these boxes, the corners that push its tightest limits further, the best first."""

    def tangent(self, boxes: Boxes, box: int, p_mw: np.ndarray) -> Tangent | None:
        """None with no power flow there."""

    def prover(self) -> Prover: ...

    def violations(self, times: pd.DatetimeIndex, points: Points) -> pd.DataFrame:
        """The table for one point in each interval, with its taps held."""
