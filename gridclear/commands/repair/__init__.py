"""Mending a schedule that was made elsewhere."""
