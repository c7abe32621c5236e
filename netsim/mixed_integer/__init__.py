"""Convex problems with binaries, as matrices: a search for the binaries, then an exact solve with them fixed."""

from netsim.mixed_integer.compiled import Compiled
from netsim.mixed_integer.programme import Point, Programme
from netsim.mixed_integer.search import Found, Search, search_binaries

__all__ = ["Compiled", "Found", "Point", "Programme", "Search", "search_binaries"]
