"""The renewable outputs that a feeder can absorb, as a polytope."""
