"""Naming some of a model's elements in a note."""

from collections.abc import Sequence

MOST_NAMED = 3


def some(names: Sequence[str]) -> str:
    """Such as "load.a, load.b, load.c and 40 more"."""
    more = f" and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more
