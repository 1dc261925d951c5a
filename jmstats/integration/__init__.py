"""One subject's integral over the random effects: modes, nodes and rules."""
