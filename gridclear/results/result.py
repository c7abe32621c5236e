"""The result that users hold. Pickles name this module, for `Copies` too."""

from pathlib import Path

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

    def _repr_html_(self) -> str:
        from gridclear.report.page import notebook_html

        return notebook_html(self)
