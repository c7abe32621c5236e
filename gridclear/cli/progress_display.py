"""Progress on standard error: a spinner and a bar in a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from gridclear.cli.terminal import console_on, printable, warn
from netsim.progress import Advice, Count, Display, News, Round, reporting_to

if TYPE_CHECKING:
    from rich.status import Status

SECONDS_BETWEEN_LOGGED_LINES = 2.0
BAR_WIDTH = 40
FIRST_STEP = "Starting"


@contextmanager
def showing_progress() -> Iterator[Display]:
    """Shows a command's steps, and the counts of the long loops under it."""
    with ExitStack() as stack:
        if sys.stderr.isatty():
            display: Display = Spinner(stack.enter_context(console_on(sys.stderr).status(FIRST_STEP)))
        else:
            display = Log()
        with reporting_to(display):
            yield display


class Spinner(Display):
    """The present step, with a bar where its size is known. Advice stays on the screen."""

    def __init__(self, status: "Status") -> None:
        self._status = status
        self._step = FIRST_STEP
        self._has_advised = False

    def __call__(self, news: str | News) -> None:
        from rich.console import Group
        from rich.progress_bar import ProgressBar
        from rich.text import Text

        line = printable(str(news))
        if isinstance(news, Advice):
            if not self._has_advised:  # each regime of a comparison would say it again
                self._status.console.print(Text(line))
            self._has_advised = True
        elif isinstance(news, Count):
            self._status.update(Group(Text(self._step), ProgressBar(news.total, news.done, BAR_WIDTH), "", Text(line)))
        elif isinstance(news, Round) and news.total:
            self._step = line
            self._status.update(Group(Text(line), ProgressBar(news.total, news.number, BAR_WIDTH), ""))
        else:
            self._step = line
            self._status.update(Text(line))


class Log(Display):
    """A line for each step. Those of one loop are thinned out."""

    def __init__(self) -> None:
        self._last_logged: dict[str, float] = {}

    def __call__(self, news: str | News) -> None:
        now = time.monotonic()
        kind = _kind_of(news)
        if kind not in self._last_logged or now - self._last_logged[kind] >= SECONDS_BETWEEN_LOGGED_LINES:
            self._last_logged[kind] = now
            warn(str(news))


def _kind_of(news: str | News) -> str:
    """The last count is a kind of its own, so that a log always shows the work finished."""
    if isinstance(news, Count) and news.done < news.total:
        return news.what
    return news.loop if isinstance(news, Round) else str(news)
