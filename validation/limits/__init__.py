"""Solved points held against the limits: which break, how far, and whose doing that is."""
