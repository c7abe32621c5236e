"""A feeder that is stepped from outside, one interval at a time."""
