"""Naming a few of many things in a message."""

from collections.abc import Iterable


def some(names: Iterable[object], most: int = 3, separator: str = ", ") -> str:
    """Such as "load.a, load.b, load.c and 40 more"."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + more
