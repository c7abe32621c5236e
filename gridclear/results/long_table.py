"""Pickled results name these at this address."""

from gridclear.contents.long_table import LongTable, _intervals, _rows  # noqa: F401
