"""The judge of unbalanced feeders: engines that solve phase by phase, and the limits they are held to."""
