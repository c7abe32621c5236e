"""A `Simulation` in other frameworks. Each module is public, and needs the extra of its name."""
