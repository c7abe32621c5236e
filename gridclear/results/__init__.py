"""Results in memory and as folders."""
