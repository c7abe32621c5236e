"""Energy sharing in which some users' elastic demand stands for the output that they curtail."""

from dataclasses import dataclass, replace

import numpy as np

from markets.energy_sharing import EnergySharing
from markets.market import Method, RegionRequest, Regions
from markets.outcome import Outcome


@dataclass(frozen=True, eq=False)
class CurtailingSharing(EnergySharing):
    """`curtailing` marks those users."""

    curtailing: np.ndarray

    def clear(self, method: Method) -> Outcome:
        return self._counted(super().clear(method))

    def compare(self, method: Method) -> list[Outcome]:
        return [self._counted(outcome) for outcome in super().compare(method)]

    def regions(self, request: RegionRequest) -> Regions:
        """Output that is curtailed is not absorbed."""
        loads = replace(self.loads, max_mw=self.loads.max_mw * ~self.curtailing)
        return EnergySharing.regions(replace(self, users=replace(self.users, flexible=loads)), request)

    def _counted(self, outcome: Outcome) -> Outcome:
        curtailed_mw = (self.spare_mw - outcome.schedule.p_mw.to_numpy())[:, self.curtailing].clip(0)
        return replace(
            outcome, figures={**outcome.figures, "curtailed_mwh": self.step_hours * float(curtailed_mw.sum())}
        )
