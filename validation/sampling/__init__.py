"""Judging sets of points: envelopes, regions and forecast errors."""
