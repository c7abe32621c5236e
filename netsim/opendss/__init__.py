"""The OpenDSS engine in a process of its own. What runs there imports nothing heavier than NumPy."""
