"""How far a long loop is. Such loops lie deep under a command, so their listener is set around it, not handed down."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")
# Work that ends sooner than this is never mentioned.
SECONDS_BETWEEN_LINES = 1.0
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def reporting_to(progress: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(progress)
    try:
        yield
    finally:
        _listener.reset(token)


def tell(line: str) -> None:
    if listener := _listener.get():
        listener(line)


class Meter:
    """Tells lines such as "480 of 35,040 power flows done, about 3 min left"."""

    def __init__(self, total: int, what: str) -> None:
        self._total, self._what, self._done, self._spoke = total, what, 0, monotonic()
        self._first: tuple[int, float] | None = None
        # Taken now, as a library's own thread may do the adding.
        self._listener, self.seconds_left = _listener.get(), 0.0

    def add(self, amount: int) -> None:
        """The first step also loads libraries and builds models, so the pace is that of the later ones."""
        self._done, now = self._done + amount, monotonic()
        done, then = self._first = self._first or (self._done, now)
        if self._done > done:
            self.seconds_left = (now - then) / (self._done - done) * (self._total - self._done)
        if self._listener and self._done < self._total and now - self._spoke >= SECONDS_BETWEEN_LINES:
            self._spoke = now
            left = f", about {duration(self.seconds_left)} left" if self.seconds_left else ""
            self._listener(f"{self._done:,} of {self._total:,} {self._what}{left}")

    def counting(self, items: Iterable[Item]) -> Iterator[Item]:
        """Each is done when the next is asked for."""
        for item in items:
            yield item
            self.add(1)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
