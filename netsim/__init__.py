"""Feeders, schedules, envelopes and the network models that markets clear on."""
