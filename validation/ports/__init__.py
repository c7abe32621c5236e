"""The judge's circuit, reduced to the ports at which power enters. It steers the search and carries the proof."""
