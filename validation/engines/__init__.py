"""The AC power flows, and whether to believe them."""
