"""Prices and payments."""

from gridclear.report.blocks import Block
from gridclear.report.view import View


def prices(view: View) -> list[Block]:
    return []


def payments(view: View) -> list[Block]:
    return []
