"""The errors a user can meet."""

from collections.abc import Iterable
from dataclasses import dataclass

MOST_FAULTS_SHOWN = 20


class GridclearError(Exception):
    """Root of every error that gridclear raises on purpose."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with an input: which file or table, where in it, and why."""

    source: str
    place: str
    cause: str

    def __str__(self) -> str:
        return f"{self.source}, {self.place}: {self.cause}" if self.place else f"{self.source}: {self.cause}"


class InputError(GridclearError):
    """A file, table or option cannot be used. `faults` holds all that were found."""

    def __init__(self, problem: str | Iterable[Fault]) -> None:
        self.faults = () if isinstance(problem, str) else tuple(problem)
        super().__init__(problem if isinstance(problem, str) else _list_faults(self.faults))


class InfeasibleError(GridclearError):
    """No schedule meets every limit."""


class ConvergenceError(GridclearError):
    """A solver, negotiation or power flow ended without a trustworthy answer."""


def _list_faults(faults: tuple[Fault, ...]) -> str:
    if len(faults) == 1:
        return str(faults[0])
    lines = [f"{len(faults)} faults in the input:", *(f"  {fault}" for fault in faults[:MOST_FAULTS_SHOWN])]
    if len(faults) > MOST_FAULTS_SHOWN:
        lines.append(f"  and {len(faults) - MOST_FAULTS_SHOWN} more")
    return "\n".join(lines)
