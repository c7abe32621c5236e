"""The result that users hold. Pickles name this module, for `Copies` too."""

from pathlib import Path
from typing import Any

from gridclear.contents.contents import Contents, Copies  # noqa: F401
from gridclear.results.destination import Folder


class Result(Contents):
    """What every command that computes returns. It never changes, and hands out copies.

    A table is also an attribute: `result.violations` is `result.tables["violations"]`.
    """

    __slots__ = ()

    def save(self, folder: Folder, format: str = "csv") -> Path:
        """Write the result folder, in place of an earlier result or an empty folder, and return its path.

        `format` is that of the tables: "csv", or "parquet", which is smaller and faster for a long series.
        """
        from gridclear.results.saving import save_result

        return save_result(self, folder, format)

    def to_pypsa(self, time: Any = None) -> Any:
        """The feeder with the schedule on it as a `pypsa.Network`, ready for `pf()`.

        Its snapshots are all the intervals, or those that start at `time`, which may be a list. Taps, soft open points
        and inverters are as they were replayed. An OpenDSS model, three phases and taps that move are refused.
        """
        from gridclear.results.pypsa_network import pypsa_network
        from gridclear.results.replayed import replayed

        return pypsa_network(replayed(self, time, "a PyPSA network"))

    def to_pandapower(self, time: Any = None) -> Any:
        """The feeder in the interval that starts at `time` as a pandapower network, ready for `runpp`.

        A result of one interval needs no time. Taps, soft open points and inverters are as they were replayed.
        An OpenDSS model is refused.
        """
        from gridclear.results.pandapower_network import pandapower_network
        from gridclear.results.replayed import replayed

        return pandapower_network(replayed(self, time, "a pandapower network"))

    def _repr_html_(self) -> str:
        from gridclear.report.page import notebook_html

        return notebook_html(self)
