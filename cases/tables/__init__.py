"""The one reader of tables, whether they come as text, as a workbook or from memory."""

from cases.tables.columns import REQUIRED, Column
from cases.tables.sheet import TableSource
from cases.tables.table import Table, read_table
from cases.tables.text import protect_text, read_text, unprotect_text

__all__ = ["REQUIRED", "Column", "Table", "TableSource", "protect_text", "read_table", "read_text", "unprotect_text"]
