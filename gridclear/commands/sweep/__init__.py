"""Sweeps: one case cleared for many days and values of its keys."""
