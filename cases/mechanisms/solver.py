"""The [solver] section, for mechanisms with binaries."""

from typing import Annotated

from pydantic import Field

from cases.keys import Number, Section
from netsim.mixed_integer import Search


class SolverKeys(Section):
    gap: Annotated[Number, Field(ge=0, lt=1)] = 1e-4
    """A search of binaries ends when no schedule can be cheaper by more than this share of the cost."""
    time_limit_s: Annotated[Number, Field(gt=0)] = 60.0
    """For each search. A run makes several."""

    def search(self) -> Search:
        return Search(self.gap, self.time_limit_s)
