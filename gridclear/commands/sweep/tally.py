"""How far a sweep or a simulation is, and how long it has to go."""

import time
from collections.abc import Callable

SECONDS_BETWEEN_REPEATS = 15


class Tally:
    """`kept` runs were finished earlier, and say nothing about the pace."""

    def __init__(
        self,
        total: int,
        kept: int,
        progress: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
        noun: str = "runs",
    ) -> None:
        self.total, self.done, self._progress, self._clock = total, kept, progress, clock
        self._start = self._spoke = clock()
        self._ends: list[float] = []
        self._threads = 1
        self._news, self._noun = "", noun

    def finish(self) -> None:
        self.done += 1
        self._ends.append(self._clock())
        self._say()

    def wait(self, threads: int) -> None:
        self._threads = threads
        self._say()

    def _say(self) -> None:
        news = f"{self.done:,} of {self.total:,} {self._noun} done" + (
            "" if self._threads else ", waiting for a worker"
        )
        if news != self._news or self._clock() - self._spoke >= SECONDS_BETWEEN_REPEATS:
            self._news, self._spoke = news, self._clock()
            timed = self._ends and self._threads and self.done < self.total
            self._progress(news + (f", about {_duration(self._seconds_left())} left" if timed else ""))

    def _seconds_left(self) -> float:
        """Each thread's first run also loads the libraries, so it counts only until there are later ones."""
        ends, first = self._ends, self._threads
        if len(ends) >= 2 * first:
            pace = (ends[-1] - ends[first - 1]) / (len(ends) - first)
        else:
            pace = (ends[-1] - self._start) / max(len(ends), first)
        return max(pace * (self.total - self.done) - (self._clock() - ends[-1]), 1)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
