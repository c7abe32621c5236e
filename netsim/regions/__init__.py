"""What a feeder can absorb, make up for or exchange, as a polytope."""
