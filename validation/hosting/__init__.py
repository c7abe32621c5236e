"""Hosting capacity: how much one further connection at each bus can export or import, by the judge's own power flow."""
