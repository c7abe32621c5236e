"""Running a market through time against what really happened."""
