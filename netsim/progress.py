"""How far a long loop is. Such loops lie deep under a command, so their listener is set around it, not handed down.

A `Display` is given the numbers. Any other listener, such as a user's `progress=print`, is given a line of text.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")
Listener = Callable[[str], None]
# Work that ends sooner than this is never mentioned.
SECONDS_BETWEEN_LINES = 1.0
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@dataclass(frozen=True)
class Count:
    """How much of the present step is done, as in "480 of 35,040 power flows done, about 3 min left"."""

    done: int
    total: int
    what: str
    seconds_left: float = 0.0

    def __str__(self) -> str:
        left = f", about {duration(self.seconds_left)} left" if self.seconds_left else ""
        return f"{self.done:,} of {self.total:,} {self.what}{left}"


@dataclass(frozen=True)
class Round:
    """A step that is one of many in its `loop`. `total` is zero where their number is not known."""

    loop: str
    text: str
    number: int = 0
    total: int = 0

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Advice:
    """Worth reading after the step has passed."""

    text: str

    def __str__(self) -> str:
        return f"Note: {self.text}"


News = Count | Round | Advice


class Display(ABC):
    """A listener that can do more with numbers than print them. A plain line of text is a new step."""

    @abstractmethod
    def __call__(self, news: str | News) -> None: ...


def report(listener: Listener, news: News) -> None:
    if isinstance(listener, Display):
        listener(news)
    else:
        listener(str(news))


@contextmanager
def reporting_to(progress: Listener) -> Iterator[None]:
    token = _listener.set(progress)
    try:
        yield
    finally:
        _listener.reset(token)


def advise(text: str) -> None:
    if listener := _listener.get():
        report(listener, Advice(text))


class Meter:
    """Counts the work of a loop, and reports it now and then."""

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
            report(self._listener, Count(self._done, self._total, self._what, self.seconds_left))

    def counting(self, items: Iterable[Item]) -> Iterator[Item]:
        """Each is done when the next is asked for."""
        for item in items:
            yield item
            self.add(1)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
